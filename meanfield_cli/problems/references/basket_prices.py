"""This module computes the expected payoffs of European basket options, without discounting.

Given the common factor, which is the Brownian motion that all assets share, the prices at T are
independent and log-normal. A payoff whose law has no closed form is averaged given that factor, and
then integrated over it. `Basket.references` finds each function by the name of its payoff.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, integrate, special

from meanfield_cli.core.arrays import Array

# The quadrature over the common factor has this many nodes.
FACTOR_POINTS = 801
# The law of the sum of the prices is computed on a lattice with this many points.
LATTICE_POINTS = 2**20


class Market(NamedTuple):
    """This describes N exchangeable assets that start at x0, and an option with the strike K."""

    N: int
    x0: float
    K: float
    growth: float
    sigma: float
    correlation: float
    horizon: float


def _conditional_laws(market: Market) -> tuple[Array, Array, float]:
    """Return the law of one log-price at T, given each node of the common factor.

    The results are the quadrature weights of the nodes, the conditional mean at each node, and the
    conditional standard deviation, which is the same at all of them.
    """
    spread = market.sigma * math.sqrt(market.horizon)
    factor = np.linspace(-8, 8 + spread, FACTOR_POINTS) if market.correlation else np.zeros(1)
    weights = np.exp(-(factor**2) / 2)
    centre = math.log(market.x0) + market.growth * market.horizon - spread**2 / 2
    own = max(spread * math.sqrt(1 - market.correlation), 1e-9)
    return weights / weights.sum(), centre + spread * math.sqrt(market.correlation) * factor, own


def product_law(market: Market) -> tuple[float, float]:
    """Return the drift and the volatility of the logarithm of the product of the prices."""
    N, variance = market.N, market.sigma**2
    return N * (market.growth - variance / 2), math.sqrt(
        N * variance * (1 + (N - 1) * market.correlation)
    )


def product_put(market: Market) -> float:
    """Return E[(K - prod_i X_i)^+] in closed form, since the product is log-normal."""
    drift, volatility = product_law(market)
    centre = market.N * math.log(market.x0) + drift * market.horizon
    spread = volatility * math.sqrt(market.horizon)
    below = (math.log(max(market.K, 1e-300)) - centre) / spread
    paid = centre + spread**2 / 2 + special.log_ndtr(below - spread)
    return float(market.K * special.ndtr(below) - math.exp(paid))


def binary_sum(market: Market) -> float:
    """Return the expected number of assets that end at or above the strike."""
    spread = market.sigma * math.sqrt(market.horizon)
    moneyness = math.log(market.x0 / max(market.K, 1e-300)) + market.growth * market.horizon
    return market.N * float(special.ndtr(moneyness / spread - spread / 2))


def max_call(market: Market) -> float:
    """Return E[(max_i X_i - K)^+], as the integral of P(max_i X_i > y) over y > K."""
    weights, centres, own = _conditional_laws(market)
    strikes = (math.log(max(market.K, 1e-300)) - centres) / own
    start = np.clip(strikes, -9, 10 + own)
    u = np.linspace(start, 10 + own, 2001)
    tail = -np.expm1(market.N * special.log_ndtr(u)) * np.exp(centres + own * u) * own
    certain = (np.exp(centres + own * start) - market.K).clip(0)
    return float(weights @ (integrate.simpson(tail, x=u, axis=0) + certain))


def sum_call(market: Market) -> float:
    """Return E[(sum_i X_i - K)^+].

    The law of one price is put on a lattice in a way that keeps its mean. The law of the sum is its
    N-fold convolution, which is computed by FFT.
    """
    weights, centres, own = _conditional_laws(market)
    N, mean = market.N, math.exp(own**2 / 2)
    low = math.exp(-9 * own)
    spread = math.sqrt(N * math.expm1(own**2)) * mean
    # The lattice wraps around, so it only has to span the sum's range and one asset's tail.
    first = max(N * low, N * mean - 12 * spread)
    step = (N * mean + 12 * spread + math.exp((6 + own) * own) - first) / LATTICE_POINTS
    nodes = low + step * np.arange(-1, LATTICE_POINTS + 1)
    d = -np.log(nodes.clip(1e-300)) / own
    calls = mean * special.ndtr(d + own) - nodes * special.ndtr(d)
    masses = np.diff(calls, 2).clip(0) / step
    law = fft.irfft(fft.rfft(masses / masses.sum()) ** N, LATTICE_POINTS)
    skipped = int((first - N * low) / step)
    law = np.roll(law, -skipped)
    sums = N * low + step * (skipped + np.arange(LATTICE_POINTS))
    strikes = market.K * np.exp(-centres)
    # The call follows from the put by parity, so the upper tail of the sum is not needed.
    below, weighted = (np.interp(strikes, sums, np.cumsum(v), left=0) for v in (law, law * sums))
    puts = strikes * below - weighted
    return float(weights @ (np.exp(centres) * (puts + N * mean - strikes).clip(0)))
