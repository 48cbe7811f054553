"""This module solves the min/max linear-quadratic problem for N infinite, on a grid in x.

Given the paths of the mean m and of the mean adjoint p = E[u_x], the value u solves a
one-dimensional HJB equation. The Cole-Hopf transform w = exp(-u / theta), with theta = sigma^2 R /
B^2, makes that equation linear. Its solution gives new paths of m and p, and the two paths are
iterated to a fixed point. Each time step is a Strang splitting of the running cost around the exact
Gaussian kernel of the linear drift.
"""

from typing import Any, Protocol

import numpy as np

from meanfield_cli.core.arrays import Array

# This is the default number of time steps.
TIME_STEPS = 50
# The grid has this many points for each standard deviation of one step's noise.
POINTS_PER_DEVIATION = 4
# A problem that needs more grid points than this gets no reference.
MAX_POINTS = 6000
# Anderson's method takes over if this many plain iterations have not converged.
MAX_ITERATIONS = 150
# A problem gets no reference if g / theta exceeds this, because exp(-g / theta) would underflow.
MAX_EXPONENT = 650


class Parameters(Protocol):
    """These are the attributes of `MinLQ` that this module reads."""

    A: float
    A_bar: float
    B: float
    Q: float
    Q_bar: float
    R: float
    S: float
    sigma: float
    x0: float
    std0: float
    discount: float
    targets: tuple[float, ...]
    initial: Any

    @property
    def horizon(self) -> float: ...


def limit_value(problem: Parameters, steps: int = TIME_STEPS) -> float | None:
    """Return the optimal cost, or None if the method does not apply or does not converge."""
    if problem.discount or problem.B == 0 or callable(problem.initial):
        return None
    grid = _Grid(problem, steps)
    if len(grid.x) > MAX_POINTS or grid.terminal.max() > MAX_EXPONENT * grid.theta:
        return None
    # From a symmetric guess the iteration can stay on a saddle point, so it is also started toward
    # each target.
    ends = [grid.x @ grid.initial, *problem.targets]
    values = [value for end in ends if (value := grid.fixed_point(end)) is not None]
    return min(values, default=None)


class _Grid:
    """This is the problem on an evenly spaced grid `x`.

    `terminal` and `initial` hold the terminal cost and the initial probabilities at the nodes.
    `kernel` is the sparse transition matrix of dX = A X dt + sigma dW over one step, and `duration`
    is the integral of exp(A s) over that step.
    """

    def __init__(self, problem: Parameters, steps: int) -> None:
        from scipy import sparse

        self.problem, self.steps = problem, steps
        self.dt = dt = problem.horizon / steps
        self.theta = problem.sigma**2 * problem.R / problem.B**2
        self.duration = np.expm1(problem.A * dt) / problem.A if problem.A else dt
        growth = np.exp(problem.A * dt)
        deviation = problem.sigma * np.sqrt(self.duration * (1 + growth) / 2)
        samples = None if problem.initial is None else np.ravel(problem.initial)
        starts = problem.x0 + 6 * problem.std0 * np.array([-1, 1]) if samples is None else samples
        drifted = starts * np.exp((abs(problem.A) + abs(problem.A_bar)) * problem.horizon)
        span = np.concatenate([starts, drifted, problem.targets, [0.0] if problem.Q else []])
        margin = 5 * problem.sigma * np.sqrt(problem.horizon)
        self.dx = deviation / POINTS_PER_DEVIATION
        low, high = (np.array([span.min() - margin, span.max() + margin]) - problem.x0) / self.dx
        count = min(int(high - low), MAX_POINTS + 1)
        self.x = x = problem.x0 + self.dx * (int(low) + np.arange(count))
        self.terminal = ((x[:, None] - np.array(problem.targets)) ** 2).min(1)
        self.initial = self._initial_weights(samples)
        band = np.arange(-12 * POINTS_PER_DEVIATION, 12 * POINTS_PER_DEVIATION + 1)
        columns = (np.rint((growth * x - x[0]) / self.dx)[:, None] + band).astype(int)
        weights = np.exp(-(((x[0] + self.dx * columns - growth * x[:, None]) / deviation) ** 2) / 2)
        weights /= weights.sum(1, keepdims=True)
        rows = np.repeat(np.arange(count), len(band))
        self.kernel = sparse.csr_array(
            (weights.ravel(), (rows, columns.clip(0, count - 1).ravel())), shape=(count, count)
        )
        self.transposed = self.kernel.T.tocsr()

    def _initial_weights(self, samples: Array | None) -> Array:
        """Return the initial probability of each node, from the `samples` or the Gaussian law."""
        problem = self.problem
        if samples is None:
            weights = np.exp(-(((self.x - problem.x0) / max(problem.std0, 1e-9)) ** 2) / 2)
        else:
            position = ((samples - self.x[0]) / self.dx).clip(0, len(self.x) - 2)
            left = position.astype(int)
            weights = np.bincount(left, 1 - (position - left), len(self.x))
            weights += np.bincount(left + 1, position - left, len(self.x))
        return weights / weights.sum()

    def fixed_point(self, end: float) -> float | None:
        """Return the cost at a fixed point of `_sweep`, or None if none is found.

        The first guess for the mean is a straight line from the initial mean to `end`.
        """
        from scipy.optimize import NoConvergence, anderson

        mean = np.linspace(self.x @ self.initial, end, self.steps + 1)
        paths = np.stack([mean, np.zeros_like(mean)])
        with np.errstate(all="ignore"):
            for _ in range(MAX_ITERATIONS):
                updated, value = self._sweep(paths)
                if not np.isfinite(value):
                    return None
                if np.abs(updated - paths).max() < 1e-6:
                    return value
                paths = (paths + updated) / 2 if self.problem.A_bar else updated
            try:
                paths = anderson(lambda p: self._sweep(p)[0] - p, paths, f_tol=1e-6, maxiter=100)
            except (NoConvergence, ValueError):
                return None
            return self._sweep(paths)[1]

    def _translated_value(self, u: Array, distance: float) -> Array:
        """Return u(x + distance) on the grid, by Taylor's formula of second order."""
        if distance == 0:
            return u
        slope = np.gradient(u, self.dx)
        return u + distance * slope + distance**2 / 2 * np.gradient(slope, self.dx)

    def _sweep(self, paths: Array) -> tuple[Array, float]:
        """Solve backward for u given the `paths`, and then carry the law forward.

        `paths` [2, steps + 1] holds the mean and the mean adjoint. Return their new paths, and the
        cost.
        """
        problem, x, dt, theta = self.problem, self.x, self.dt, self.theta
        mean, adjoint = paths
        # This is the marginal cost of moving the mean, which a planner counts and a player ignores.
        price = problem.A_bar * adjoint - problem.Q_bar * problem.S * (1 - problem.S) * mean
        running = (problem.Q * x**2 + problem.Q_bar * (x - problem.S * mean[:, None]) ** 2) / 2
        half = dt / 2 * (running + price[:, None] * x)
        shifts = problem.A_bar * (mean[1:] + mean[:-1]) / 2 * self.duration
        shifts = shifts * np.exp(-problem.A * dt)
        u, stages = self.terminal, []
        for k in reversed(range(self.steps)):
            ahead = u + half[k + 1]
            w = np.exp(-(ahead - ahead.min()) / theta) + 1e-300
            smoothed = self.kernel @ w
            stages.append((w, smoothed, u))
            u = self._translated_value(ahead.min() - theta * np.log(smoothed), shifts[k]) + half[k]
        cost = u @ self.initial - np.trapezoid(price * mean, dx=dt)
        law = self.initial
        updated = [(x @ law, np.gradient(u, self.dx) @ law)]
        for shift, (w, smoothed, u) in zip(shifts, reversed(stages), strict=True):
            law = w * (self.transposed @ (self._translated_law(law, shift) / smoothed))
            updated.append((x @ law, np.gradient(u, self.dx) @ law))
        return np.array(updated).T, float(cost)

    def _translated_law(self, law: Array, distance: float) -> Array:
        """Return the law moved to the right by `distance`, by linear interpolation."""
        return np.interp(self.x - distance, self.x, law, 0, 0) if distance else law
