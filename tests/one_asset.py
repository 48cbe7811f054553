"""Reference prices for nonlinear PDEs in one asset, by explicit finite differences."""

import numpy as np
import torch


def price_on_a_grid(problem, generator):
    """Return the price and delta at x0, for the PDE with the driver `generator(x, y, delta)`."""
    logs, step = np.linspace(-2, 2, 401, retstep=True)
    x, variance = problem.x0 * np.exp(logs), problem.sigma**2
    y = problem.terminal(torch.tensor(x)[:, None, None]).numpy()
    count = int(3 * problem.T * variance / step**2)
    for _ in range(count):
        slope, curvature = np.gradient(y, step), np.pad(np.diff(y, 2), 1, "edge") / step**2
        drift = (problem.growth - variance / 2) * slope + variance / 2 * curvature
        y = y + problem.T / count * (drift + generator(x, y, slope / x))
    return y[200], np.gradient(y, step)[200] / problem.x0
