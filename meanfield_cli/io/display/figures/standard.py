"""This module chooses the figures that suit a solution.

A run's own plots, `mfsolve plot` and `Solution.plot` all draw the charts of `standard_charts`, and
the methods of `Solution` draw single panels of them.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import repeat

import pandas as pd
from matplotlib.axes import Axes

from meanfield_cli.core.values import one_of
from meanfield_cli.io.display.canvas import Chart
from meanfield_cli.io.display.figures import impulses, law, policy, series
from meanfield_cli.io.display.figures.aggregate import draw_aggregate
from meanfield_cli.io.display.figures.exercise import draw_exercise
from meanfield_cli.io.display.figures.gradient import draw_gradient
from meanfield_cli.io.display.figures.plane import Plane, plane_coordinates, telling_times
from meanfield_cli.io.display.figures.population import Population, drift_of
from meanfield_cli.model.coordinates import Circle, is_common

# A chart has at most this many panels. Further coordinates or observables have to be named.
MOST_PANELS = 12

Panel = Callable[[Axes], pd.DataFrame]


def standard_charts(population: Population, x: str | None = None) -> dict[str, Chart]:
    """Return the charts that suit the solution, by name. Nothing is drawn yet.

    By default they show every coordinate. `x` selects the one along which the control and the law
    are drawn.
    """
    problem, charts = population.outcome.problem, dict[str, Chart]()
    if population.controls:
        charts |= _control_charts(population, x)
    if len(population.moving) > 1 and (population.controls or problem.d == 2):
        charts["plane"] = plane_chart(population, x if x in population.moving else None, None, None)
    if not population.on_mesh and population.moving:
        times, names = population.times_at(policy.SHARES), population.moving[:MOST_PANELS]
        # The networks of a PDE have no gradient at the last time.
        times = [t for t in times if t < problem.T]
        times = times if len(names) == 1 else [times[len(times) // 2]]
        panels = [(t, name) for t in times for name in names]
        charts["derivative"] = Chart(len(panels), partial(draw_gradient, population, panels))
    if problem.has_stopping:
        charts["exercise"] = Chart(2, partial(draw_exercise, population.outcome))
    return charts


def _control_charts(population: Population, x: str | None) -> dict[str, Chart]:
    """Return the charts that only a control problem has."""
    names = [population.coordinate(x)] if x else population.moving or population.fixed
    moving, controls = [name for name in names if name in population.moving], population.controls
    # A control with an entry for each coordinate usually steers that coordinate with that entry.
    pairs = zip(controls, names if len(names) == len(controls) else repeat(names[0]), strict=False)
    panels = [policy_panel(population, None, *pair) for pair in pairs]
    if impulses.are_the_only_choice(population):
        times, controls = population.times_at(policy.SHARES), []
        panels = [partial(policy.draw_policy, population, times, policy.VALUE, names[0])]
    charts = {
        "control": side_by_side(panels),
        "law": side_by_side([partial(law.draw_law, population, name) for name in names]),
    }
    if len(population.moving) + (not population.is_stationary) > 1 and impulses.impulse_names(
        population
    ):
        groups = population.groups(population.law(population.times[0]), population.own_groups)
        charts["impulses"] = side_by_side(
            [partial(impulses.draw_regions, population, group) for group, _ in groups]
        )
    if len(names) == 1 and moving and not population.is_stationary:
        times = population.times_at((0, 0.5, 1) if population.species else (0, 0.25, 0.5, 1))
        curves = partial(law.draw_densities, population, times, names[0])
        charts["law"] = _with_second_view(charts["law"], curves)
    if moving and (population.on_mesh or population.outcome.problem.own_names):
        times = population.times_at(policy.SHARES)
        charts["drift"] = side_by_side(
            [partial(policy.draw_policy, population, times, drift_of(n), n) for n in moving]
        )
    if not population.is_stationary:
        shared = [name for name, kind in population.kinds.items() if is_common(kind)]
        columns = [*series.statistics_of(population), *shared, *controls]
        # The mean of an angle has no meaning.
        if lines := [name for name in names if not isinstance(population.kinds[name], Circle)]:
            charts["mean"] = mean_chart(population, lines)
        charts["paths"] = mean_chart(population, columns)
    if moving and not population.on_mesh and population.sampler.has_common_noise:
        charts["aggregate"] = Chart(2, partial(draw_aggregate, population, moving[0]))
    return charts


def policy_panel(
    population: Population, times: Sequence[float] | None, name: str | None, along: str | None
) -> Panel:
    """Return the panel of the control `name` against the coordinate `along`.

    Each argument may be None for its default. If no `times` are given and `along` is a regime, the
    control in each of its states is drawn against time.
    """
    name = one_of("control", name or population.controls[0], population.controls)
    along = population.coordinate(along)
    if times is None and population.is_discrete(along) and len(population.times) > 1:
        return partial(policy.draw_policy_over_time, population, name, along)
    times = population.times_at(policy.SHARES) if times is None else times
    return partial(policy.draw_policy, population, times, name, along)


def plane_chart(
    population: Population, first: str | None, second: str | None, times: Sequence[float] | None
) -> Chart:
    """Return the chart of the law in two coordinates. Each argument may be None for its default."""
    names = plane_coordinates(population, first, second)
    times = telling_times(population, names) if times is None else times
    return Chart(len(times), Plane(population, names, times).draw)


def mean_chart(population: Population, names: Sequence[str]) -> Chart:
    """Return the chart of the means over time of those coordinates, controls or statistics."""
    moments = population.moments
    names = [series.known_statistic(population, moments, name) for name in names]
    return side_by_side([partial(series.draw_mean, population, moments, name) for name in names])


def side_by_side(panels: Sequence[Panel]) -> Chart:
    """Return a chart of the first MOST_PANELS panels. Its data numbers them if need be."""
    panels = panels[:MOST_PANELS]

    def draw(axes: list[Axes]) -> pd.DataFrame:
        tables = [panel(ax) for panel, ax in zip(panels, axes, strict=True)]
        if len(tables) == 1:
            return tables[0]
        numbered = pd.concat(tables, keys=range(1, len(tables) + 1), names=["panel"])
        return numbered.reset_index("panel", allow_duplicates=True)

    return Chart(len(panels), draw)


def _with_second_view(chart: Chart, panel: Panel) -> Chart:
    """Return the chart after one more panel, which shows some of the same data in another way."""

    def draw(axes: list[Axes]) -> pd.DataFrame:
        panel(axes[0])
        return chart.draw(axes[1:])

    return Chart(chart.panels + 1, draw)
