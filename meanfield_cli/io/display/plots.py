"""This module draws the standard pictures of a solution.

`save_plots` writes each to a file in a run's folder, and `overview` puts them in one figure. A
cloud is one joint state of the N particles, and a batch of clouds has the shape [batch, N, d].
"""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from meanfield_cli.analysis.paths import simulated
from meanfield_cli.analysis.truth import exact_gradient
from meanfield_cli.core.forks import in_background
from meanfield_cli.errors import optional
from meanfield_cli.events import Step
from meanfield_cli.io.display.canvas import NotebookFigure, as_text, rendered
from meanfield_cli.io.display.exercise import draw_exercise
from meanfield_cli.io.files import write_atomically
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.resizing import LARGE_N
from meanfield_cli.numerics.simulation.step import Dynamics
from meanfield_cli.solvers.outcome import Outcome
from meanfield_cli.solvers.solved import LossCurve, for_problem

# Roughly how many particles a scatter plot shows.
PLOTTED_PARTICLES = 1000
# Roughly how many particles are simulated, over all the clouds.
LAW_PARTICLES = 4000
# How many particles get an arrow in the plane.
ARROWS = 40
# The median, and the edges of the three bands around it, in the picture of the law.
QUANTILES = (0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99)


class Picture(NamedTuple):
    """A picture is a row of `panels` axes, and the function `draw` that fills them."""

    panels: int
    draw: Callable[[list[Axes]], None]


def panels(rows: int, columns: int) -> tuple[Figure, list[Axes]]:
    """Return a new figure with that many rows and columns of axes, and its axes row by row."""
    figure = Figure(figsize=(max(4.0 * columns, 6), 3.4 * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for panel in axes:
        panel.grid(alpha=0.25)
    return figure, axes


def draw_against_particles(
    axes: Axes,
    x: Tensor,
    learned: Tensor,
    exact: Tensor | None,
    label: str,
    names: Sequence[str] = (),
) -> None:
    """Plot a quantity of each particle against that particle's first coordinate.

    x is [batch, N, d]. `learned` and the optional `exact` values are [batch, N, ...], and only
    their first components are drawn. Large batches are thinned. `label` names the quantity, and
    `names` holds the model's own names for its coordinates, if it has any.
    """

    def points(values: Tensor) -> list[float]:
        flat = values.detach().reshape(*x.shape[:2], -1)[..., 0].flatten()
        return flat[:: 1 + len(flat) // (2 * PLOTTED_PARTICLES)].tolist()

    if exact is not None:
        axes.plot(points(x), points(exact), "o", color="silver", markersize=6, label="exact")
    axes.plot(points(x), points(learned), ".", markersize=2.5, label="mfsolve")
    suffix = " (first coordinate)" if x.shape[2] > 1 else ""
    axes.set(xlabel=names[0] if names else f"particle $x_i${suffix}", ylabel=label)
    if exact is not None:
        axes.legend()


def save_plots(folder: Path, losses: list[Step], solution: Outcome | None) -> None:
    """Write losses.png into the folder, and a PNG file for each picture of the solution, if any.

    The pictures are drawn in forked processes where that is possible. One that cannot be drawn is
    left out with a warning.
    """

    def save_losses() -> None:
        with optional("losses.png"):
            write_atomically(folder / "losses.png", rendered(_losses(losses, solution), "png"))

    def save(name: str, picture: Picture) -> None:
        with optional(f"{name}.png"):
            figure, axes = panels(1, picture.panels)
            picture.draw(axes)
            write_atomically(folder / f"{name}.png", rendered(figure, "png"))

    with ExitStack() as stack:
        pending = [stack.enter_context(in_background(save_losses))]
        pictures: dict[str, Picture] = {}
        with optional("every other plot"):
            pictures = {} if solution is None else _pictures(solution)
        pending += [
            stack.enter_context(in_background(partial(save, *named))) for named in pictures.items()
        ]
        for finish in pending:
            finish()


def overview(solution: Outcome) -> Figure:
    """Return one figure with a row for each picture of the solution. Empty panels are hidden."""
    pictures = _pictures(solution)
    figure = NotebookFigure(figsize=(11, 3 * len(pictures)), layout="constrained")
    rows = figure.add_gridspec(len(pictures))
    for row, (name, (count, draw)) in enumerate(pictures.items()):
        cells = rows[row].subgridspec(1, count)
        axes = [figure.add_subplot(cells[n]) for n in range(count)]
        with optional(f"the {name} plot"):
            draw(axes)
        for panel in axes:
            panel.grid(alpha=0.25)
            panel.set_visible(panel.has_data())
    return figure


def _with_fewer_particles(solution: Outcome) -> Outcome:
    """Return the solution for at most LAW_PARTICLES particles, which is cheaper to simulate."""
    model = solution.model
    problem = model.with_fewer_particles(solution.problem, LAW_PARTICLES, model.stream("size"))
    return replace(solution, problem=problem, model=for_problem(model, problem))


def _controlled_states(solution: Outcome, count: int) -> Tensor:
    """Return `count` controlled paths from the initial law, as [time, count, N, d]."""
    model, rng = solution.model, solution.model.stream("plots")
    x = model.initial_clouds(solution.problem, rng, count)
    return x.new_tensor(simulated(solution, x, model.times[0], model.times, rng).states)


def _pictures(solution: Outcome) -> dict[str, Picture]:
    """Return the pictures that suit the solution, by name.

    A solution on a grid has those of `grid_pictures`. Any other has the gradient of its value on
    simulated clouds, at about 10%, 50% and 90% of the time steps. A control problem adds its law
    and its control, and a stopping problem its exercise region. If d is 2, the particles are also
    drawn in the plane, unless it is a control problem that lacks a finite horizon on the whole
    space.
    """
    if law := solution.model.law_on_mesh:
        # It needs pandas, which takes a quarter of a second to import.
        from meanfield_cli.io.display.grid_plots import grid_pictures

        return {name: Picture(*parts) for name, parts in grid_pictures(solution, law).items()}
    if solution.problem.N > LARGE_N and solution.settings.net.kind.symmetric:
        solution = _with_fewer_particles(solution)
    problem, model, pictures = solution.problem, solution.model, {}
    times, steps = model.times, len(model.times) - 1
    picks = sorted({steps // 10, steps // 2, min(9 * steps // 10, steps - 1)})
    names = [as_text(name) for name in problem.own_names]
    # In a mean-field problem, N times the gradient in one particle is the Lions derivative.
    factor = problem.N if problem.mean_field else 1

    def controls(t: float, x: Tensor) -> tuple[Tensor, None]:
        return model.action(t, x).control, None

    def gradients(t: float, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return the learned gradient, and the exact one if it is known, scaled for the plot."""
        if solution.settings.is_game:
            return model.player_gradients(t, x), None
        learned, exact = model.gradient(t, x), None
        with optional("the curve of exact_value"):
            exact = exact_gradient(problem, t, x)
        return factor * learned, None if exact is None else factor * exact

    if isinstance(problem, ControlProblem):
        paths = _controlled_states(solution, max(LAW_PARTICLES // problem.N, 1))
        clouds = {times[k]: paths[k, : max(PLOTTED_PARTICLES // problem.N, 1)] for k in picks}
        title = "law in equilibrium" if solution.settings.is_game else "optimally controlled law"
        pictures["law"] = Picture(2, partial(_law, title, names, list(times), paths))
        pictures["control"] = Picture(
            len(picks), partial(_by_time, clouds, controls, "control", names)
        )
    else:
        rng = model.stream("plots")
        dynamics = Dynamics.of(problem, rng)
        start = problem.sample_initial(rng, max(LAW_PARTICLES // problem.N, 1))
        paths = dynamics.paths(times[: picks[-1] + 1], start, dynamics.free(rng))
        clouds = {times[k]: paths[k] for k in picks}
    if problem.has_stopping:
        pictures["exercise"] = Picture(2, partial(draw_exercise, solution))
    label = "Lions derivative $N\\,D_{x_i}v$" if problem.mean_field else "gradient $D_{x_i}v$"
    label = "own gradient $D_{x_i}V_i$" if solution.settings.is_game else label
    pictures["derivative"] = Picture(len(picks), partial(_by_time, clouds, gradients, label, names))
    if problem.d == 2 and (
        not isinstance(problem, ControlProblem) or problem.is_finite_on_whole_space
    ):
        pictures["plane"] = Picture(len(picks), partial(_plane, solution, clouds))
    return pictures


def _plane(solution: Outcome, clouds: dict[float, Tensor], axes: list[Axes]) -> None:
    """Draw the particles of a problem with d = 2, with a panel for each time in `clouds`.

    Arrows show the controlled drift, or for a PDE the gradient of the value. The particles of all
    the times form a grey backdrop.
    """
    problem, model = solution.problem, solution.model
    everyone = torch.cat([x.flatten(0, 1) for x in clouds.values()])
    backdrop = everyone[:: 1 + len(everyone) // (3 * PLOTTED_PARTICLES)].T.tolist()
    for panel, (t, x) in zip(axes, clouds.items(), strict=True):
        if isinstance(problem, ControlProblem):
            what, field = "drift", problem.drift(t, x, model.action(t, x).control) + 0 * x
        else:
            what, field = "gradient", model.gradient(t, x)
        points, arrows = (part.detach().flatten(0, 1)[:PLOTTED_PARTICLES].T for part in (x, field))
        panel.plot(*backdrop, ".", color="0.88", markersize=2, zorder=0)
        panel.plot(*points.tolist(), ".", markersize=2.5, zorder=1)
        if arrows.any():
            panel.quiver(*points[:, :ARROWS].tolist(), *arrows[:, :ARROWS].tolist(), angles="xy")
        first, second = problem.own_names or ("first coordinate", "second coordinate")
        panel.set(xlabel=as_text(first), ylabel=as_text(second))
        panel.set_title(f"particles and {what}, t = {t:.3g}")


def _losses(losses: list[Step], solution: Outcome | None) -> Figure:
    """Return a figure of the training losses, on a logarithmic scale if all are positive."""
    figure, (axes,) = panels(1, 1)
    by_round = LossCurve.by_round(losses)._replace(y_label="mean squared error")
    points, x_label, y_label = solution.model.loss_curve(losses) if solution else by_round
    axes.plot([index for index, _ in points], [loss for _, loss in points], ".-")
    if all(loss > 0 for _, loss in points):
        axes.set_yscale("log")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel=x_label, ylabel=y_label)
    return figure


def _by_time(
    clouds: dict[float, Tensor],
    curves: Callable[[float, Tensor], tuple[Tensor, Tensor | None]],
    label: str,
    names: Sequence[str],
    axes: list[Axes],
) -> None:
    """Plot a quantity against the particles, with a panel for each time in `clouds`.

    `curves(t, x)` returns the learned values, and the exact ones or None.
    """
    for panel, (t, x) in zip(axes, clouds.items(), strict=True):
        draw_against_particles(panel, x, *curves(t, x), label, names)
        panel.set_title(f"t = {t:.3g}")


def _law(
    title: str, names: Sequence[str], times: list[float], paths: Tensor, axes: list[Axes]
) -> None:
    """Draw the law of the first coordinate from `paths` [time, batch, N, d], on two axes.

    The first shows its median and bands of quantiles over time. The second shows histograms at
    about a quarter, a half and the end of the time steps, except where the law is a single point.
    """
    fan, density = axes
    points = paths[..., 0].flatten(1)[:, : 10 * LAW_PARTICLES].nan_to_num(0.0, 0.0, 0.0).cpu()
    levels = points.quantile(points.new_tensor(QUANTILES), dim=1).tolist()
    for n in range(3):
        label = f"{100 * QUANTILES[n]:.0f}-{QUANTILES[-1 - n]:.0%}"
        fan.fill_between(
            times, levels[n], levels[-1 - n], color="C0", alpha=0.15 * (n + 1), lw=0, label=label
        )
    fan.plot(times, levels[3], color="black", label="median")
    state = "state (first coordinate)" if paths.shape[-1] > 1 else "state"
    state = names[0] if names else state
    fan.set(xlabel="time", ylabel=state, title=title)
    fan.margins(y=0.2)
    fan.legend(fontsize="small", loc="upper center", ncols=4, columnspacing=0.8, handlelength=1)
    for k in sorted({(len(times) + 1) // 4, len(times) // 2, len(times) - 1}):
        if points[k].std() > 1e-9 * points[k].abs().max():
            density.hist(
                points[k].tolist(),
                bins=40,
                density=True,
                histtype="step",
                label=f"t = {times[k]:.3g}",
            )
            density.legend(fontsize="small")
    density.set(xlabel=state, ylabel="density")
