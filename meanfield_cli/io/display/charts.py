"""This module draws single charts of a control problem's policy, law or mean.

Each function draws on the given axes, and returns the plotted data as a DataFrame.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from meanfield_cli.analysis.tables import laws, moments
from meanfield_cli.core.arrays import Array
from meanfield_cli.core.values import one_of
from meanfield_cli.io.display.canvas import as_text
from meanfield_cli.model.control import ControlProblem, column_names
from meanfield_cli.model.coordinates import Regime, is_continuous
from meanfield_cli.solvers.outcome import Outcome

# The share of the mass on each side that is left out of view.
TAIL = 1e-3
# The number of bins for a simulated policy, the number of bins for a density, and the most values
# that a regime or a type may have for each to get a curve.
POINTS, CELLS, MOST_TYPES = 60, 80, 6


def _names(outcome: Outcome) -> tuple[list[str], list[str], list[str]]:
    """Return the names of all coordinates, of the regimes and types, and of the controls.

    The first list starts with a particle's own continuous coordinates that are not types, so that
    its first entry is a good default to plot.
    """
    problem = outcome.problem
    assert isinstance(problem, ControlProblem)
    named = problem.named_coordinates
    types = [list(named)[axis] for axis in problem.type_coordinates]
    fixed = [name for name, kind in named.items() if isinstance(kind, Regime) or name in types]
    order = sorted(
        named, key=lambda name: (name not in fixed) * (1 - 2 * is_continuous(named[name]))
    )
    return order, fixed, column_names(problem)[problem.d :]


def _quantiles(law: pd.DataFrame, name: str, levels: Sequence[float] | Array) -> Array:
    """Return the quantiles of the column `name` at those levels, weighted by the column `mass`."""
    return np.quantile(law[name], levels, weights=law["mass"], method="inverted_cdf")


def draw_policy(
    outcome: Outcome, times: Sequence[float], name: str | None, along: str | None, ax: Axes
) -> pd.DataFrame:
    """Plot the control `name` against the coordinate `along`, and return the points of the curves.

    There is a curve for each time, and for each value of the regimes and types that have few
    values. It is the mean of the control under the law, conditional on those and on `along`.
    Simulated particles are first grouped into bins. None selects the first control or the first
    continuous coordinate.
    """
    coordinates, fixed, controls = _names(outcome)
    name = one_of("control", name or controls[0], controls)
    along, curves = one_of("coordinate", along or coordinates[0], coordinates), []
    for t, law in zip(times, laws(outcome, times, outcome.settings.seed), strict=True):
        law = law[law[along].between(*_quantiles(law, along, [TAIL, 1 - TAIL])) & (law["mass"] > 0)]
        groups = [each for each in fixed if each != along and law[each].nunique() <= MOST_TYPES]
        is_binned = not outcome.model.law_on_mesh and law[along].nunique() > POINTS
        cells = pd.cut(law[along], POINTS, labels=False) if is_binned else law[along]
        weighted = law[[along, name]].mul(law["mass"], axis=0).assign(mass=law["mass"])
        sums = weighted.groupby([*(law[each] for each in groups), cells.rename("cell")]).sum()
        curve = sums[[along, name]].div(sums["mass"], axis=0).reset_index().drop(columns="cell")
        for values, part in curve.groupby(groups) if groups else [((), curve)]:
            labels = [f"t = {t:.3g}"] * (len(times) > 1 or not groups)
            labels += [f"{each} = {value:.4g}" for each, value in zip(groups, values, strict=True)]
            style = "o-" if len(part) <= MOST_TYPES else "-"
            ax.plot(part[along], part[name], style, label=as_text(", ".join(labels)))
        curves.append(curve)
    ax.set(xlabel=as_text(along), ylabel=as_text(name))
    ax.legend(fontsize="small")
    return pd.concat(curves, keys=times, names=["t"]).reset_index("t", allow_duplicates=True)


def draw_law(outcome: Outcome, times: Sequence[float], name: str | None, ax: Axes) -> pd.DataFrame:
    """Plot the marginal law of the coordinate `name`, and return its value at each time and point.

    Several times give a heat map, and a single time gives a curve. The values are densities, or
    probabilities for a regime or a type with at most CELLS values. None selects the first
    continuous coordinate.
    """
    coordinates, fixed, _ = _names(outcome)
    name = one_of("coordinate", name or coordinates[0], coordinates)
    found = laws(outcome, times, outcome.settings.seed)
    masses = [law.groupby(name)["mass"].sum() for law in found]
    if name in fixed and len(masses[0]) <= CELLS:
        table, label = pd.DataFrame(masses, index=times).fillna(0.0), "mass"
    else:
        ends = np.array([_quantiles(law, name, [TAIL, 1 - TAIL]) for law in found])
        edges = np.histogram_bin_edges(ends, CELLS)
        # The distribution function is interpolated linearly through the middle of each jump.
        # Its differences then give a density without gaps between the points of the law.
        below = [
            np.interp(edges, mass.index, mass.cumsum() - mass / 2, left=0, right=1)
            for mass in masses
        ]
        densities = np.diff(below) / np.diff(edges)
        table, label = pd.DataFrame(densities, times, (edges[1:] + edges[:-1]) / 2), "density"
    if len(times) == 1:
        ax.plot(table.iloc[0], "o" if label == "mass" else "-")
        ax.set(xlabel=as_text(name), ylabel=label)
    else:
        # The colour scale is capped, so that a point mass at a few times does not darken the rest.
        top = float(np.quantile(table.max(axis=1), 0.9))
        image = ax.pcolormesh(times, table.columns, table.T, shading="nearest", vmin=0, vmax=top)
        image.set_rasterized(True)
        ax.figure.colorbar(image, ax=ax, label=label)
        ax.set(xlabel="time", ylabel=as_text(name), xlim=(min(times), max(times)))
        ax.set(**{"yticks": table.columns} if label == "mass" else {})
    return (
        table.rename_axis(index="t", columns=name)
        .stack()
        .rename(label)
        .reset_index(allow_duplicates=True)
    )


def draw_mean(outcome: Outcome, times: Sequence[float], name: str | None, ax: Axes) -> pd.DataFrame:
    """Plot the mean of `name` over time with a band, and return `t`, `mean`, `low` and `high`.

    For a coordinate or a control, the band is one standard deviation of its law on each side. For
    an observable, a price or another column of `moments`, it is that column's error. None selects
    the first continuous coordinate.
    """
    coordinates, _, controls = _names(outcome)
    table = moments(outcome, times, outcome.settings.seed)
    own = [column for column in table if not column.endswith("_ci95")]
    name = one_of("statistic", name or coordinates[0], [*coordinates, *controls, *own])
    is_column = name in table
    mean = table[name if is_column else f"{name}_mean"]
    width = table.get(f"{name}_ci95" if is_column else f"{name}_std", 0.0)
    (line,) = ax.plot(mean, label=as_text(name if is_column else f"mean of {name}"))
    ax.fill_between(times, mean - width, mean + width, color=line.get_color(), alpha=0.2, lw=0)
    ax.set(xlabel="time", ylabel=as_text(name))
    return pd.DataFrame({"mean": mean, "low": mean - width, "high": mean + width}).reset_index()
