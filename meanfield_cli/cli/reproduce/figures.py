"""This module defines the paper's figures of results.

Each function in `FIGURES` solves what it needs and draws it. Its docstring is the description that
`mfsolve figure` lists, so it must fit on one line. A cloud holds the states of all N particles, and
`x` is a batch of clouds [batch, N, 1]. The Lions derivative at particle i is N times the gradient
of the value with respect to x_i.
"""

import math
from collections.abc import Callable
from typing import Any, Protocol

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from meanfield_cli.analysis.truth import exact_gradient
from meanfield_cli.core.rng import Rng
from meanfield_cli.io.display.figures.gradient import draw_against_particles
from meanfield_cli.problems.mean_variance import MeanVariance
from meanfield_cli.problems.systemic import Systemic
from meanfield_cli.solution import Solution
from meanfield_cli.solvers.dbdp.algorithm3 import mixture_clouds

LIONS = "Lions derivative"
# The learned value is compared with the exact one on this many clouds.
SAMPLES = 50


class SolveFigure(Protocol):
    """This is the function through which a figure solves each of its problems."""

    def __call__(
        self, words: str, start: Callable[[Any], dict[str, Any]] | None = None
    ) -> Solution:
        """Solve the problem that the key=value arguments in `words` describe.

        If `start` is given, it takes that problem and returns the fields to replace before solving.
        """


def panels(rows: int, columns: int) -> tuple[Figure, list[Axes]]:
    """Return a new figure with that many rows and columns of axes, and its axes row by row."""
    figure = Figure(figsize=(max(4.0 * columns, 6), 3.4 * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for panel in axes:
        panel.grid(alpha=0.25)
    return figure, axes


def _draw_lions_derivative(axes: Axes, solution: Solution, t: float, x: Tensor, title: str) -> None:
    """Draw the learned and the exact Lions derivative at time `t`, with their relative L2 error."""
    exact = exact_gradient(solution.problem, t, x)
    assert exact is not None
    learned, exact = solution.lions_derivative(t, x), x.shape[1] * exact
    draw_against_particles(axes, x, learned, exact, LIONS)
    axes.set_title(
        f"{title}: $L^2$ error {100 * float((learned - exact).norm() / exact.norm()):.2f}%"
    )


def _draw_values(axes: Axes, solution: Solution, t: float, x: Tensor, title: str) -> None:
    """Draw the learned and the exact value of each cloud, with their largest relative error."""
    learned, exact = solution.value(t, x), solution.problem.exact_value(t, x)
    assert exact is not None
    axes.plot(exact.tolist(), "o", color="silver", label="exact")
    axes.plot(learned.tolist(), ".", label="mfsolve")
    worst = float((learned / exact - 1).abs().max())
    axes.set(xlabel="sample", ylabel="value", title=f"{title}: worst error {100 * worst:.2f}%")
    axes.legend()


def _systemic_at_half_time(problem: Systemic) -> dict[str, Any]:
    """Return the fields that start the problem at T/2 from the optimally controlled law.

    That law is Gaussian, and its variance V solves

        V' = sigma^2 (1 - rho^2) - 2 (kappa + q + 2 K(t)) V,

    where K solves the problem's Riccati equation.
    """
    from scipy.integrate import solve_ivp

    def growth(t: float, variance: Any) -> Any:
        reversion = problem.kappa + problem.q + 2 * problem.riccati(t)[0]
        return problem.sigma**2 * (1 - problem.rho**2) - 2 * reversion * variance

    variance = solve_ivp(growth, (0, problem.T / 2), [problem.std0**2], rtol=1e-8).y[0, -1]
    return {"t0": problem.T / 2, "std0": math.sqrt(variance)}


def lions_derivative(solve: SolveFigure) -> Figure:
    """Draw the Lions derivative of systemic risk at T/2, for N_T = 10, 20 and 40."""
    figure, axes = panels(1, 3)
    for panel, steps in zip(axes, (10, 20, 40), strict=True):
        solution = solve(
            f"problem=systemic activation=relu N=500 N_T={steps}", _systemic_at_half_time
        )
        x = solution.problem.sample_initial(Rng("figure"), 1)
        _draw_lions_derivative(
            panel, solution, solution.problem.t0, x, f"$N_T$ = {solution.settings.N_T}"
        )
    return figure


def gaussian_laws(solve: SolveFigure) -> Figure:
    """Train once on systemic risk, and evaluate on three Gaussian laws."""
    solution = solve("problem=systemic explore=gaussian scheme=second_order N=500 N_T=30")
    figure, axes = panels(2, 3)
    for n, (mean, std) in enumerate(((-0.8, 0.3), (0.0, 0.6), (0.8, 0.9))):
        x = mean + std * Rng(n).normal(SAMPLES, solution.problem.N, 1)
        _draw_values(axes[n], solution, 0.0, x, f"N({mean:g}, {std**2:g})")
        _draw_lions_derivative(axes[3 + n], solution, 0.0, x[:1], f"N({mean:g}, {std**2:g})")
    return figure


def mixtures(solve: SolveFigure) -> Figure:
    """Train on systemic risk with Gaussian mixtures, and evaluate at three times."""
    solution = solve("problem=systemic explore=mixture scheme=second_order N=300 N_T=30")
    figure, axes = panels(2, 3)
    for n, share in enumerate((0.2, 0.5, 0.7)):
        t = share * solution.problem.T
        x = mixture_clouds(solution.settings.explore, Rng(n), SAMPLES, solution.problem.N, 1)
        _draw_values(axes[n], solution, t, x, f"t = {t:g}")
        _draw_lions_derivative(axes[3 + n], solution, t, x[:3], f"t = {t:g}")
    return figure


def _wealth_at_half_time(problem: MeanVariance) -> dict[str, Any]:
    """Return the fields that start the problem at T/2 from the law of the optimal wealth."""
    half = problem.T / 2
    return {"t0": half, "initial": lambda rng, shape: problem.optimal_wealth(half, rng, shape)}


def mean_variance(solve: SolveFigure) -> Figure:
    """Draw the mean-variance value, control and derivatives at T/2, N = 100 and 300."""
    figure, axes = panels(2, 4)
    for row, size in enumerate((100, 300)):
        words = f"problem=mean_variance activation=relu activation.z=tanh N={size} N_T=20"
        solution = solve(words, _wealth_at_half_time)
        problem, (value, control, first, second) = solution.problem, axes[4 * row : 4 * row + 4]
        assert isinstance(problem, MeanVariance)
        t, N, x = problem.t0, problem.N, problem.sample_initial(Rng("figure"), SAMPLES)
        _draw_values(value, solution, t, x, f"N = {N}")
        _draw_lions_derivative(first, solution, t, x, f"N = {N}")
        z = exact_gradient(problem, t, x)
        assert z is not None
        gamma = x.new_full((*x.shape, 1), 2 * problem.coefficients(t, N)[0] * (1 - 1 / N))
        exact = problem.feedback(t, x, N * z, gamma)
        draw_against_particles(control, x, solution.control(t, x), exact, "control")
        draw_against_particles(
            second, x, N * solution.hessian_diagonal(t, x), gamma, "$N\\,D^2_{x_i x_i}v$"
        )
    return figure


def min_lq_controls(solve: SolveFigure) -> Figure:
    """Compare the min/max LQ control at t = 0 with global_policy's, in four cases."""
    figure, axes = panels(2, 2)
    methods = {
        "DBDP": "activation=relu derivative=shared N=500",
        "global": "scheme=global_policy scheme.iterations=175 scheme.rate=0.03 activation=tanh "
        "N=10000",
    }
    for case, panel in enumerate(axes, 1):
        for label, words in methods.items():
            solution = solve(f"problem=min_lq problem.case={case} N_T=50 {words}")
            x = solution.problem.sample_initial(Rng("figure"), 1).flatten().sort().values
            inner = slice(len(x) // 200, len(x) - len(x) // 200)
            panel.plot(x[inner].tolist(), solution.control(0.0, x)[inner].tolist(), label=label)
        panel.set(xlabel="state $x$", ylabel="control at t = 0", title=f"case {case}")
        panel.legend()
    return figure


FIGURES: dict[str, Callable[[SolveFigure], Figure]] = {
    function.__name__: function
    for function in (lions_derivative, gaussian_laws, mixtures, mean_variance, min_lq_controls)
}
