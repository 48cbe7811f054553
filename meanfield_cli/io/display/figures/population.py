"""This module gives figures the law and the moments of a solution, and says what its columns are.

The tables have the form of `Solution.law` and `Solution.moments`. On a grid they are those very
tables. For any other solver they come from one simulated sample, which all the figures share.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
import torch

from meanfield_cli.analysis import tables
from meanfield_cli.analysis.snapshots import Sampler, Snapshot
from meanfield_cli.core.arrays import Array
from meanfield_cli.core.values import one_of
from meanfield_cli.io.display.canvas import as_text
from meanfield_cli.model.control import ControlProblem, column_names
from meanfield_cli.model.coordinates import Line, Regime, free_lines, is_common, is_continuous
from meanfield_cli.solvers.outcome import Outcome

# A sample has about this many particles for print, and this many for a quick look.
PRINT_PARTICLES, PREVIEW_PARTICLES = 24_000, 4000
# These are divided by the number of coordinates, and by the first number below if walls or regimes
# make the simulation slower. The second is the least that is left.
CONFINED_COST, FEWEST_PARTICLES = 4, 3000
# A simulated law is drawn at this many times, and a grid's law at no more than this many.
SIMULATED_TIMES, MESH_TIMES = 41, 120
# A transition is over once this share is left of each moment's distance from its final value.
SETTLED = 0.01
# A regime or a type with at most this many values gets a curve for each.
MOST_GROUPS = 6


class Population:
    """This is the population of particles of a solution, at the times that a figure shows.

    `times` are those times in increasing order, and by default cover the horizon. `particles` is
    the size of the sample, if one has to be simulated.

    Attributes:
        kinds: The kind of each coordinate, by name.
        moving: The names of the coordinates along which a particle drifts or diffuses on its own.
        fixed: The names of the regimes and the types.
        controls: The names of the control's entries.
        mass: The name of the column of probabilities, which is `mass` unless a coordinate has that
            name.
    """

    def __init__(
        self,
        outcome: Outcome,
        times: Sequence[float] | None = None,
        particles: int = PRINT_PARTICLES,
    ) -> None:
        problem = outcome.problem
        self.outcome, self.sampler, self.particles = outcome, Sampler(outcome), particles
        self.on_mesh, self.is_stationary = outcome.model.law_on_mesh, False
        self.kinds, self.controls = free_lines(problem.d), list[str]()
        self._labels: dict[str, str] = {}
        if isinstance(problem, ControlProblem):
            self.kinds, self._labels = problem.named_coordinates, problem._figure_labels
            self.controls = column_names(problem)[problem.d :]
            self.is_stationary = problem.starts_stationary or len(outcome.model.times) == 1
        self.types = [list(self.kinds)[axis] for axis in problem.type_coordinates]
        self.fixed = [n for n, k in self.kinds.items() if isinstance(k, Regime) or n in self.types]
        self.moving = [n for n, k in self.kinds.items() if is_continuous(k) and n not in self.types]
        self.mass = unused_name("mass", self.kinds)
        self.times = self._default_times() if times is None else list(times)

    def _default_times(self) -> list[float]:
        """Return times that cover the horizon, or an infinite one until the law has settled."""
        problem, own = self.outcome.problem, list(self.outcome.model.times)
        if self.is_stationary:
            return own[:1]
        if self.on_mesh:
            if math.isinf(problem.T):
                own = own[: _settling_count(tables.moments(self.outcome, own, 0))]
            return thinned(own, MESH_TIMES)
        if not self.controls:
            return own
        return np.linspace(own[0], own[-1], SIMULATED_TIMES).tolist()

    def times_at(self, shares: Iterable[float]) -> list[float]:
        """Return the distinct times that lie about those shares of the way through `times`."""
        first, last = self.times[0], self.times[-1]
        wanted = [first + share * (last - first) for share in shares]
        if not self.on_mesh:
            return sorted({min(self.times, key=lambda own: abs(own - t)) for t in wanted})
        # A grid's law is known at any time, so round numbers are chosen.
        digits = 2 - math.floor(math.log10(last - first)) if last > first else 0
        return sorted({t if t in (first, last) else round(t, digits) for t in wanted})

    def coordinate(self, name: str | None) -> str:
        """Return `name` if it is a coordinate, or by default the first that moves."""
        default = [*self.moving, *self.fixed, *self.kinds][0]
        return one_of("coordinate", name or default, list(self.kinds))

    def label(self, name: str) -> str:
        """Return the text that stands for a column on an axis or in a legend."""
        return as_text(self._labels.get(name, name))

    def group_label(self, names: Sequence[str], values: Sequence[float]) -> str:
        """Return the text for the particles whose regimes or types `names` have those values."""
        texts = [f"{name} = {value:.4g}" for name, value in zip(names, values, strict=True)]
        return ", ".join(map(self.label, texts))

    @cached_property
    def snapshots(self) -> dict[float, Snapshot]:
        """The simulated clouds at each of the `times`."""
        problem, cost = self.outcome.problem, len(self.kinds)
        if isinstance(problem, ControlProblem) and not problem.is_finite_on_whole_space:
            cost *= CONFINED_COST if len(self.times) > 1 else 1
        particles = max(self.particles // cost, FEWEST_PARTICLES)
        return {now.t: now for now in self.sampler.snapshots(self.times, particles)}

    def law(self, t: float, drift: bool = False) -> pd.DataFrame:
        """Return the table of the law at the time t, with a row for each node or particle.

        With `drift` it has the further column `drift_of(name)` for each moving coordinate.
        """
        if self.on_mesh:
            ((points, masses),) = self.outcome.model.laws(self.outcome, [t], 0)
        else:
            points = torch.cat(self.snapshots[t][1:], 2).flatten(0, 1).double().cpu().numpy()
            masses = np.full(len(points), 1 / len(points))
        columns = dict(zip([*self.kinds, *self.controls], points.T, strict=True))
        columns[self.mass] = masses
        if drift:
            columns |= dict(zip(map(drift_of, self.moving), self._drifts(t), strict=True))
        law = pd.DataFrame(columns)
        return law if np.isfinite(points).all() else law[np.isfinite(points).all(1)]

    def _drifts(self, t: float) -> Array:
        """Return the drift along each moving coordinate, as [moving, rows of the law]."""
        if self.on_mesh:
            return np.nan_to_num(self.on_mesh.coefficients("drift", t))
        drift = self.sampler.drift(self.snapshots[t]).flatten(0, 1).double().cpu().numpy()
        return drift.T[[list(self.kinds).index(name) for name in self.moving]]

    @cached_property
    def moments(self) -> pd.DataFrame:
        """The table of the moments at the `times`. That of a sample has no columns of errors."""
        if self.on_mesh:
            return tables.moments(self.outcome, self.times, 0)
        rows = []
        for now in self.snapshots.values():
            spreads, means = torch.std_mean(torch.cat(now[1:], 2), (0, 1), correction=0)
            row: dict[str, float] = {}
            for n, name in enumerate([*self.kinds, *self.controls]):
                row |= {f"{name}_mean": float(means[n]), f"{name}_std": float(spreads[n])}
            observed = self.sampler.observables(now)
            rows.append(row | {name: float(each.mean()) for name, each in observed.items()})
        return pd.DataFrame(rows, pd.Index(self.times, name="t"))

    def values(self, name: str) -> list[float]:
        """Return the distinct values of a regime or a type, in increasing order."""
        kind = self.kinds[name]
        return sorted(kind.values) if isinstance(kind, Regime) else self._type_values[name]

    @cached_property
    def _type_values(self) -> dict[str, list[float]]:
        law = self.law(self.times[0])
        return {name: np.unique(law[name]).tolist() for name in self.types}

    def is_discrete(self, name: str) -> bool:
        """Return whether the coordinate is a regime, or a type with few values."""
        is_regime = isinstance(self.kinds[name], Regime)
        return is_regime or (name in self.types and len(self.values(name)) <= MOST_GROUPS)

    def few(self, names: Iterable[str]) -> list[str]:
        """Return the first of those regimes or types, as far as they form MOST_GROUPS groups."""
        chosen, groups = list[str](), 1
        for name in names:
            if groups * (count := len(self.values(name))) <= MOST_GROUPS:
                chosen, groups = [*chosen, name], groups * count
        return chosen

    @cached_property
    def species(self) -> list[str]:
        """The types and regimes that never change, which split the population into several."""
        return self.few(
            name
            for name, kind in self.kinds.items()
            if name in self.types
            or (isinstance(kind, Regime) and kind.rates is not None and not np.any(kind.rates))
        )

    @cached_property
    def own_groups(self) -> list[str]:
        """The types and regimes by which a density is split. A common regime is not among them."""
        others = [n for n in self.fixed if n not in self.species and not is_common(self.kinds[n])]
        return self.few([*self.species, *others])

    def groups(
        self, law: pd.DataFrame, names: Sequence[str]
    ) -> Iterator[tuple[tuple[float, ...], pd.DataFrame]]:
        """Yield each combination of values of the regimes or types `names`, and its rows."""
        # A simulation in single precision does not hold a regime's values exactly.
        exact = [_nearest(np.array(self.values(name)), law[name].to_numpy()) for name in names]
        yield from law.groupby(exact) if names else [((), law)]

    def walls(self, name: str, *kinds: str) -> list[float]:
        """Return the places of the coordinate's walls that are of one of those kinds."""
        line = self.kinds[name]
        if not isinstance(line, Line):
            return []
        ends: Sequence[float] = line.low, line.high
        for axis in self.on_mesh.mesh.moving if self.on_mesh else ():
            ends = axis.walls if axis.index == list(self.kinds).index(name) else ends
        return [end for side, end in enumerate(ends) if line.wall(side) in kinds]

    def bounds(self, name: str) -> tuple[float, float]:
        """Return the least and the largest value that a coordinate or a control can take."""
        problem, kind = self.outcome.problem, self.kinds.get(name)
        if isinstance(kind, Line):
            return kind.low, kind.high
        limits = problem.control_bounds() if isinstance(problem, ControlProblem) else None
        if kind is not None or limits is None:
            return -math.inf, math.inf
        entry, size = self.controls.index(name), len(self.controls)
        return np.broadcast_to(limits[0], size)[entry], np.broadcast_to(limits[1], size)[entry]

    def unabsorbed(self, law: pd.DataFrame) -> pd.DataFrame:
        """Return the rows of the law that do not lie on an absorbing wall."""
        for name in self.moving:
            for wall in self.walls(name, "absorb"):
                law = law[~is_on(law[name].to_numpy(), wall)]
        return law


def _settling_count(moments: pd.DataFrame) -> int:
    """Return how many rows of a transition's moments it takes for them to settle.

    The spread of the law can take far longer than its aggregates, so it counts only if they are
    constant within their errors.
    """
    counts = {}
    for name in (name for name in moments if f"{name}_ci95" in moments):
        gaps = abs(moments[name].to_numpy() - moments[name].iloc[-1])
        if gaps.max() > 1e-9 + 3 * np.nan_to_num(moments[f"{name}_ci95"].median(), posinf=0):
            counts[name] = int(np.flatnonzero(gaps >= SETTLED * gaps.max())[-1]) + 2
    aggregates = [count for name, count in counts.items() if not name.endswith("_std")]
    return max(aggregates or counts.values(), default=len(moments))


def thinned(values: Sequence[float], count: int) -> list[float]:
    """Return at most `count` of the values, evenly spaced from the first to the last."""
    places = np.linspace(0, len(values) - 1, min(count, len(values))).round()
    return [values[int(place)] for place in places]


def _nearest(values: Array, x: Array) -> Array:
    """Return for each entry of x the nearest of the increasing `values`."""
    return values[np.searchsorted((values[1:] + values[:-1]) / 2, x)]


def is_on(x: Array, wall: float) -> Array:
    """Return a mask of the entries of x that equal `wall`, in double or in single precision."""
    return (x == wall) | (x == float(np.float32(wall)))


def drift_of(name: str) -> str:
    """Return the name of the column that holds the drift of that coordinate."""
    return f"drift of {name}"


def unused_name(name: str, taken: Iterable[str]) -> str:
    """Return `name`, with as many underscores after it as make it differ from all those `taken`."""
    return unused_name(f"{name}_", taken) if name in taken else name


def table_of(*columns: tuple[str, object]) -> pd.DataFrame:
    """Return a table of plotted data from pairs of a heading and its values, or a single value."""
    table: dict[str, object] = {}
    for name, values in columns:
        table[unused_name(name, table)] = values
    return pd.DataFrame(table)
