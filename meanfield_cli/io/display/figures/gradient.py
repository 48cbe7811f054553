"""This module draws the gradient of the value at simulated particles, beside the exact one."""

from collections.abc import Sequence

import pandas as pd
from matplotlib.axes import Axes
from torch import Tensor

from meanfield_cli.analysis.truth import exact_gradient
from meanfield_cli.errors import optional
from meanfield_cli.io.display.figures import style
from meanfield_cli.io.display.figures.population import Population, table_of

# A scatter plot shows fewer than this many particles.
POINTS = 2000


def draw_against_particles(
    ax: Axes, x: Tensor, learned: Tensor, exact: Tensor | None, label: str
) -> pd.DataFrame:
    """Plot a quantity of each particle against that particle's state, and return the points.

    x, `learned` and the optional `exact` values have one entry for each particle. Large batches are
    thinned. `label` names the quantity.
    """
    given = {"x": x, "learned": learned, "exact": exact}
    every = 1 + x.numel() // POINTS
    points = pd.DataFrame(
        {name: each.flatten()[::every].tolist() for name, each in given.items() if each is not None}
    )
    if exact is not None:
        ax.plot(points["x"], points["exact"], "o", color="silver", markersize=6, label="exact")
    ax.plot(points["x"], points["learned"], ".", color=style.COLOURS[0], ms=2.5, label="mfsolve")
    ax.set(xlabel="particle $x_i$", ylabel=label)
    if exact is not None:
        ax.legend()
    return points


def draw_gradient(
    population: Population, panels: Sequence[tuple[float, str]], axes: list[Axes]
) -> pd.DataFrame:
    """Plot the gradient's entry for a coordinate against it, for each time and coordinate given."""
    outcome, parts = population.sampler.outcome, []
    label = (
        "Lions derivative $N\\,D_{x_i}v$" if outcome.problem.mean_field else "gradient $D_{x_i}v$"
    )
    label = "own gradient $D_{x_i}V_i$" if outcome.settings.is_game else label
    found = {t: _gradients(population, t) for t in {t for t, _ in panels}}
    for (t, name), ax in zip(panels, axes, strict=True):
        axis, (x, learned, exact) = list(population.kinds).index(name), found[t]
        exact = None if exact is None else exact[..., axis]
        points = draw_against_particles(ax, x[..., axis], learned[..., axis], exact, label)
        ax.set_xlabel(population.label(name))
        ax.set_title("" if population.is_stationary else f"t = {t:.3g}", fontsize="medium")
        style.hide_noise(ax)
        parts.append(table_of(("t", t), ("coordinate", name), *points.items()))
    return pd.concat(parts, ignore_index=True)


def _gradients(population: Population, t: float) -> tuple[Tensor, Tensor, Tensor | None]:
    """Return clouds at the time t, the learned gradient there, and the exact one if it is known."""
    outcome = population.sampler.outcome
    problem, model = outcome.problem, outcome.model
    x = population.snapshots[t].x[: max(population.particles // 2 // problem.N, 1)]
    if outcome.settings.is_game:
        return x, model.player_gradients(t, x), None
    # In a mean-field problem, N times the gradient in one particle is the Lions derivative.
    factor, learned, exact = problem.N if problem.mean_field else 1, model.gradient(t, x), None
    with optional("the curve of exact_value"):
        exact = exact_gradient(problem, t, x)
    return x, factor * learned, None if exact is None else factor * exact
