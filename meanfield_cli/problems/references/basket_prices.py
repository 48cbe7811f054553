"""Expected basket payoffs. Given the common factor the assets are independent log-normals."""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, integrate, special

from meanfield_cli.core.arrays import Array

FACTOR_POINTS = 801
LATTICE_POINTS = 2**20


class Market(NamedTuple):
    """N like assets that start at x0, and the strike K."""

    N: int
    x0: float
    K: float
    growth: float
    sigma: float
    correlation: float
    horizon: float


def _laws(market: Market) -> tuple[Array, Array, float]:
    """Quadrature weights of the common factor, log X_T's mean given it, and its deviation."""
    spread = market.sigma * math.sqrt(market.horizon)
    factor = np.linspace(-8, 8 + spread, FACTOR_POINTS) if market.correlation else np.zeros(1)
    weights = np.exp(-(factor**2) / 2)
    centre = math.log(market.x0) + market.growth * market.horizon - spread**2 / 2
    own = max(spread * math.sqrt(1 - market.correlation), 1e-9)
    return weights / weights.sum(), centre + spread * math.sqrt(market.correlation) * factor, own


def product_law(market: Market) -> tuple[float, float]:
    """The drift and the volatility of the logarithm of the product."""
    N, variance = market.N, market.sigma**2
    return N * (market.growth - variance / 2), math.sqrt(
        N * variance * (1 + (N - 1) * market.correlation)
    )


def product_put(market: Market) -> float:
    drift, volatility = product_law(market)
    centre = market.N * math.log(market.x0) + drift * market.horizon
    spread = volatility * math.sqrt(market.horizon)
    below = (math.log(max(market.K, 1e-300)) - centre) / spread
    paid = centre + spread**2 / 2 + special.log_ndtr(below - spread)
    return float(market.K * special.ndtr(below) - math.exp(paid))


def binary_sum(market: Market) -> float:
    spread = market.sigma * math.sqrt(market.horizon)
    moneyness = math.log(market.x0 / max(market.K, 1e-300)) + market.growth * market.horizon
    return market.N * float(special.ndtr(moneyness / spread - spread / 2))


def max_call(market: Market) -> float:
    """The integral of P(max > y) over y > K."""
    weights, centres, own = _laws(market)
    strikes = (math.log(max(market.K, 1e-300)) - centres) / own
    start = np.clip(strikes, -9, 10 + own)
    u = np.linspace(start, 10 + own, 2001)
    tail = -np.expm1(market.N * special.log_ndtr(u)) * np.exp(centres + own * u) * own
    certain = (np.exp(centres + own * start) - market.K).clip(0)
    return float(weights @ (integrate.simpson(tail, x=u, axis=0) + certain))


def sum_call(market: Market) -> float:
    """The law of the sum, by FFT of one asset's law on a lattice that keeps its mean."""
    weights, centres, own = _laws(market)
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
    # Put-call parity spares us the upper tail.
    below, weighted = (np.interp(strikes, sums, np.cumsum(v), left=0) for v in (law, law * sums))
    puts = strikes * below - weighted
    return float(weights @ (np.exp(centres) * (puts + N * mean - strikes).clip(0)))
