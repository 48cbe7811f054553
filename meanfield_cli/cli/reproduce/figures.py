"""The paper's result figures. Each function solves what it needs, and draws it."""

import math
from collections.abc import Callable
from typing import Any, Protocol

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from meanfield_cli.core.rng import Rng
from meanfield_cli.io.display.plots import draw_against_particles, exact_gradient, panels
from meanfield_cli.problems.mean_variance import MeanVariance
from meanfield_cli.problems.systemic import Systemic
from meanfield_cli.solution import Solution
from meanfield_cli.solvers.dbdp.algorithm3 import mixture_clouds

LIONS = "Lions derivative"
SAMPLES = 50


class SolveFigure(Protocol):
    def __call__(
        self, words: str, start: Callable[[Any], dict[str, Any]] | None = None
    ) -> Solution:
        """Solve the config `words`; `start` gives changed fields for the problem they describe."""


def _lions(axes: Axes, solution: Solution, t: float, x: Tensor, title: str) -> None:
    exact = exact_gradient(solution.problem, t, x)
    assert exact is not None
    learned, exact = solution.lions_derivative(t, x), x.shape[1] * exact
    draw_against_particles(axes, x, learned, exact, LIONS)
    axes.set_title(
        f"{title}: $L^2$ error {100 * float((learned - exact).norm() / exact.norm()):.2f}%"
    )


def _values(axes: Axes, solution: Solution, t: float, x: Tensor, title: str) -> None:
    learned, exact = solution.value(t, x), solution.problem.exact_value(t, x)
    assert exact is not None
    axes.plot(exact.tolist(), "o", color="silver", label="exact")
    axes.plot(learned.tolist(), ".", label="mfsolve")
    worst = float((learned / exact - 1).abs().max())
    axes.set(xlabel="sample", ylabel="value", title=f"{title}: worst error {100 * worst:.2f}%")
    axes.legend()


def _systemic_at_half_time(problem: Systemic) -> dict[str, Any]:
    from scipy.integrate import solve_ivp

    def growth(t: float, variance: Any) -> Any:
        pull = problem.kappa + problem.q + 2 * problem.riccati(t)[0]
        return problem.sigma**2 * (1 - problem.rho**2) - 2 * pull * variance

    variance = solve_ivp(growth, (0, problem.T / 2), [problem.std0**2], rtol=1e-8).y[0, -1]
    return {"t0": problem.T / 2, "std0": math.sqrt(variance)}


def lions_derivative(solve: SolveFigure) -> Figure:
    """Systemic risk on [T/2, T]: the Lions derivative for N_T = 10, 20 and 40."""
    figure, axes = panels(1, 3)
    for panel, steps in zip(axes, (10, 20, 40), strict=True):
        solution = solve(
            f"problem=systemic activation=relu N=500 N_T={steps}", _systemic_at_half_time
        )
        x = solution.problem.sample_initial(Rng("figure"), 1)
        _lions(panel, solution, solution.problem.t0, x, f"$N_T$ = {solution.settings.N_T}")
    return figure


def gaussian_laws(solve: SolveFigure) -> Figure:
    """Systemic risk: one training, evaluated on three Gaussian laws."""
    solution = solve("problem=systemic explore=gaussian scheme=second_order N=500 N_T=30")
    figure, axes = panels(2, 3)
    for n, (mean, std) in enumerate(((-0.8, 0.3), (0.0, 0.6), (0.8, 0.9))):
        x = mean + std * Rng(n).normal(SAMPLES, solution.problem.N, 1)
        _values(axes[n], solution, 0.0, x, f"N({mean:g}, {std**2:g})")
        _lions(axes[3 + n], solution, 0.0, x[:1], f"N({mean:g}, {std**2:g})")
    return figure


def mixtures(solve: SolveFigure) -> Figure:
    """Systemic risk: one training on Gaussian mixtures, evaluated at three times."""
    solution = solve("problem=systemic explore=mixture scheme=second_order N=300 N_T=30")
    figure, axes = panels(2, 3)
    for n, share in enumerate((0.2, 0.5, 0.7)):
        t = share * solution.problem.T
        x = mixture_clouds(solution.settings.explore, Rng(n), SAMPLES, solution.problem.N, 1)
        _values(axes[n], solution, t, x, f"t = {t:g}")
        _lions(axes[3 + n], solution, t, x[:3], f"t = {t:g}")
    return figure


def _wealth_at_half_time(problem: MeanVariance) -> dict[str, Any]:
    half = problem.T / 2
    return {"t0": half, "initial": lambda rng, shape: problem.optimal_wealth(half, rng, shape)}


def mean_variance(solve: SolveFigure) -> Figure:
    """Mean-variance at T/2: value, control and both derivatives, for N = 100 and 300."""
    figure, axes = panels(2, 4)
    for row, size in enumerate((100, 300)):
        words = f"problem=mean_variance activation=relu activation.z=tanh N={size} N_T=20"
        solution = solve(words, _wealth_at_half_time)
        problem, (value, control, first, second) = solution.problem, axes[4 * row : 4 * row + 4]
        assert isinstance(problem, MeanVariance)
        t, N, x = problem.t0, problem.N, problem.sample_initial(Rng("figure"), SAMPLES)
        _values(value, solution, t, x, f"N = {N}")
        _lions(first, solution, t, x, f"N = {N}")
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
    """Min/max LQ: the control at t = 0 in four cases, beside the global method's."""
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
