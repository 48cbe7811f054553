"""This script computes the reference prices of `cva` and `different_rates`, with no network.

    python benchmarks/independent_prices.py

Both nonlinear terms are small, so each price is expanded around the price of a linear problem. At
any (t, x), that linear price is a formula or a one-dimensional integral. Only the integrals over
time in the corrections are simulated. The script prints the terms, and writes no file.
"""

import math

import numpy as np
from scipy import integrate, special

from meanfield_cli.problems.cva import CVA
from meanfield_cli.problems.different_rates import DifferentRates

RNG = np.random.default_rng(0)
# This is the number of clouds in one Monte Carlo batch.
BATCH = 2000


def log_below(x, level, growth, sigma, left):
    """Return the log-probabilities that each asset ends below `level`, and that it ends above it.

    The assets have the prices x now, and `left` is the time to maturity.
    """
    score = (np.log(level / x) - (growth - sigma**2 / 2) * left) / (sigma * np.sqrt(left))
    return special.log_ndtr(score), special.log_ndtr(-score)


def clouds_at_random_times(problem, growth):
    """Draw stratified times [BATCH, 1] in [0, T], and the prices [BATCH, N] at those times."""
    t = problem.T * (np.arange(BATCH)[:, None] + RNG.random((BATCH, 1))) / BATCH
    shock = problem.sigma * np.sqrt(t) * RNG.standard_normal((BATCH, problem.N))
    return t, problem.x0 * np.exp((growth - problem.sigma**2 / 2) * t + shock)


def mean_and_half_width(sample, batches):
    """Return the mean of `batches` calls of `sample`, and its 95% half-width."""
    means = np.array([sample() for _ in range(batches)])
    return means.mean(), 1.96 * means.std(ddof=1) / math.sqrt(batches)


def cva(problem, batches=40):
    """Return the linear price, the first-order term, its half-width, and a bound on the remainder.

    With y the linear price, v = y + beta E int (y^-) dt + terms of second order. The correction v -
    y lies in [0, beta (T - t) E G^-], and feeds back only through y^-. So the second-order term is
    negative, and smaller than beta T / 2 times the first.
    """
    nodes, weights = np.polynomial.legendre.leggauss(48)
    low, high = problem.strikes

    def linear(t, x):
        total = 0.0
        for node, weight in zip(nodes, weights, strict=True):
            level = low + (high - low) * (node + 1) / 2
            above = log_below(x, level, 0.0, problem.sigma, problem.T - t)[1].sum(1)
            total = total + weight * (high - low) / 2 * np.exp(above)
        return total - problem.shift

    def sample():
        return (
            problem.beta * problem.T * (-linear(*clouds_at_random_times(problem, 0))).clip(0).mean()
        )

    base = float(linear(0.0, np.full((1, problem.N), problem.x0))[0])
    first, half_width = mean_and_half_width(sample, batches)
    return base, first, half_width, problem.beta * problem.T / 2 * first


def different_rates(problem, batches=400):
    """Return the linear price, the first-order term, its half-width, and the second-order term.

    Let y be the price for a hedger who always pays the rate R, and let q = sum x_i z_i - y be the
    amount that this hedger borrows. Then

        v = y + (R - r) E int e^{-Rt} (q^-) dt + terms of second order.

    For calls on the maximum, q = e^{-R(T-t)} sum weight * strike * P(max > strike). The
    second-order term is estimated by simulating the strategy that lends wherever q < 0. The price
    under that strategy is also a lower bound on v.
    """
    R, sigma, T = problem.R, problem.sigma, problem.T
    calls = list(zip(problem.weights, problem.strikes, strict=True))

    def exceeds(t, x, level):
        return -np.expm1(log_below(x, level, R, sigma, T - t)[0].sum(-1))

    def lent(t, x):
        return -math.exp(-R * T) * sum(weight * K * exceeds(t, x, K) for weight, K in calls)

    def first_order():
        return (R - problem.r) * T * lent(*clouds_at_random_times(problem, R)).clip(0).mean()

    def second_order(steps=50):
        """Return the integral along the strategy's own process, minus that along the linear one."""
        dt, x = T / steps, np.full((BATCH // 4, problem.N), problem.x0)
        lending, total = np.zeros(len(x)), 0.0
        for k in range(steps):
            h = dt / 2 if k == 0 else dt
            x = x * np.exp((R - sigma**2 / 2) * h + sigma * math.sqrt(h) * RNG.normal(size=x.shape))
            t, gap = (k + 0.5) * dt, np.exp((R - problem.r) * lending)
            own = lent(t, x / gap[:, None]).clip(0)
            total += (R - problem.r) * dt * (gap * own - lent(t, x).clip(0)).mean()
            lending += dt * (own > 0)
        return total

    start = np.full(problem.N, problem.x0)
    prices = [
        w * integrate.quad(lambda y: exceeds(0.0, start, y), K, 20 * K, points=[2 * K])[0]
        for w, K in calls
    ]
    first, half_width = mean_and_half_width(first_order, batches)
    return (
        math.exp(-R * T) * sum(prices),
        first,
        half_width,
        mean_and_half_width(second_order, 8)[0],
    )


if __name__ == "__main__":
    base, first, half_width, bound = cva(CVA())
    print(f"cva: linear {base:.5f} + first order {first:.5f} +- {half_width:.5f}")
    print(f"  = {base + first:.4f}; the rest is in [{-bound:.5f}, 0]; published 2.626")
    base, first, half_width, second = different_rates(DifferentRates())
    print(f"different_rates: linear {base:.5f} + first order {first:.5f} +- {half_width:.5f}")
    print(f"  + second order {second:.5f} = {base + first + second:.4f}; published 21.299")
