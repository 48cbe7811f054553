"""The put on a product, exercised early. The product of geometric motions is one such motion."""

import math

import numpy as np
from scipy import signal

from meanfield_cli.problems.references.basket_prices import Market, product_law

# Dates that stand for continuous exercise, beside half as many.
MANY_DATES = 1024
POINTS_PER_DEVIATION = 600


def early_product_put(market: Market, r: float, dates: int) -> float:
    """On that many dates; with none, at any time."""
    if not dates:
        fine, coarse = (early_product_put(market, r, MANY_DATES // n) for n in (1, 2))
        return max(2 * fine - coarse, market.K - market.x0**market.N)
    (drift, volatility), dt = product_law(market), market.horizon / dates
    # The grid is in the Brownian motion, so that the drift only moves the payoff.
    motion = np.linspace(-8, 8, 16 * POINTS_PER_DEVIATION + 1) * math.sqrt(market.horizon)
    middle, reach = len(motion) // 2, int(8 * POINTS_PER_DEVIATION / math.sqrt(dates))
    kernel = np.exp(-(motion[middle - reach : middle + reach + 1] ** 2) / (2 * dt))
    kernel, value = kernel / kernel.sum(), np.zeros_like(motion)
    for date in range(dates, 0, -1):
        logarithm = market.N * math.log(market.x0) + drift * date * dt + volatility * motion
        value = np.maximum(value, market.K - np.exp(logarithm.clip(max=700)))
        value = math.exp(-r * dt) * signal.fftconvolve(value, kernel, "same")
    return float(value[middle])
