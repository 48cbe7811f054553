"""This module prices the put on the product of the assets, with early exercise.

A product of geometric Brownian motions is itself one, so the problem is one-dimensional.
"""

import math

import numpy as np
from scipy import signal

from meanfield_cli.problems.references.basket_prices import Market, product_law

# The American price is extrapolated from Bermudan prices with this many dates and half as many.
AMERICAN_DATES = 1024
# The grid has this many points for each standard deviation of the Brownian motion at T.
POINTS_PER_DEVIATION = 600


def early_product_put(market: Market, r: float, dates: int) -> float:
    """Return the put's price at the interest rate r, by dynamic programming on a grid.

    The put may be exercised on `dates` evenly spaced dates, the last of which is T. If `dates` is
    0, it may be exercised at any time.
    """
    if not dates:
        fine, coarse = (early_product_put(market, r, AMERICAN_DATES // n) for n in (1, 2))
        return max(2 * fine - coarse, market.K - market.x0**market.N)
    (drift, volatility), dt = product_law(market), market.horizon / dates
    # The grid is in the Brownian motion, so that the drift only moves the payoff.
    motion = np.linspace(-8, 8, 16 * POINTS_PER_DEVIATION + 1) * math.sqrt(market.horizon)
    middle, half_width = len(motion) // 2, int(8 * POINTS_PER_DEVIATION / math.sqrt(dates))
    kernel = np.exp(-(motion[middle - half_width : middle + half_width + 1] ** 2) / (2 * dt))
    kernel, value = kernel / kernel.sum(), np.zeros_like(motion)
    for date in range(dates, 0, -1):
        logarithm = market.N * math.log(market.x0) + drift * date * dt + volatility * motion
        value = np.maximum(value, market.K - np.exp(logarithm.clip(max=700)))
        value = math.exp(-r * dt) * signal.fftconvolve(value, kernel, "same")
    return float(value[middle])
