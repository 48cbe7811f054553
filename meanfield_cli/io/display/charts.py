"""Figures for print: the policy, the law over time, and a mean. Each returns the data it drew."""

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
# Points of a simulated policy, cells of a heat map, and the most types that get a curve each.
POINTS, CELLS, MOST_TYPES = 60, 80, 6


def _names(outcome: Outcome) -> tuple[list[str], list[str], list[str]]:
    """The coordinates, with those that move first; the regimes and types; and the controls."""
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
    return np.quantile(law[name], levels, weights=law["mass"], method="inverted_cdf")


def draw_policy(
    outcome: Outcome, times: Sequence[float], name: str | None, along: str | None, ax: Axes
) -> pd.DataFrame:
    """Where more than `along` decides the control, the curve is its mean given that coordinate."""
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
    """The density of one coordinate; or of a regime, the mass of each value."""
    coordinates, fixed, _ = _names(outcome)
    name = one_of("coordinate", name or coordinates[0], coordinates)
    found = laws(outcome, times, outcome.settings.seed)
    masses = [law.groupby(name)["mass"].sum() for law in found]
    if name in fixed and len(masses[0]) <= CELLS:
        table, label = pd.DataFrame(masses, index=times).fillna(0.0), "mass"
    else:
        ends = np.array([_quantiles(law, name, [TAIL, 1 - TAIL]) for law in found])
        edges = np.histogram_bin_edges(ends, CELLS)
        # Each mass is spread to the midpoints between it and its neighbours.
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
        # A point mass must not leave all the rest dark.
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
    """The band is one standard deviation of the law; or of an observable, its interval."""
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
