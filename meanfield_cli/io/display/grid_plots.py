"""The law and the control of a grid, under the model's own names."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from meanfield_cli.analysis.tables import moments
from meanfield_cli.core.arrays import Array
from meanfield_cli.io.display.canvas import as_text
from meanfield_cli.model.control import column_names
from meanfield_cli.solvers.outcome import Outcome
from meanfield_cli.solvers.solved import LawOnMesh

if TYPE_CHECKING:
    from meanfield_cli.solvers.grid.mesh import Axis

# The share of the mass on each side that is left out of view.
TAIL = 1e-3
MOST_CURVES, MOST_PATHS = 6, 4


def grid_pictures(
    outcome: Outcome, model: LawOnMesh
) -> dict[str, tuple[int, Callable[[list[Axes]], None]]]:
    """By name: how many panels, and what draws on them."""
    times, moving = model.times, model.mesh.moving
    picks = sorted({times[round(share * (len(times) - 1))] for share in (0.1, 0.5, 0.9)})
    pictures: dict[str, tuple[int, Callable[[list[Axes]], None]]] = {}
    if len(moving) == 1:
        fields = {"law": _density, "control": _control, "drift": _drift}
        pictures = {
            name: (len(picks), partial(_curves, model, picks, f)) for name, f in fields.items()
        }
    elif moving:
        pictures["law"] = len(picks), partial(_plane, model, picks)
    if len(times) > 1:
        table = moments(outcome, times, outcome.settings.seed)
        own = [
            name for name in model.problem.named_coordinates if name not in model.statistic_names
        ]
        paths = [
            *model.statistic_names,
            *(f"{name}_mean" for name in [*own, *column_names(model.problem)[model.problem.d :]]),
        ]
        pictures["paths"] = (
            len(paths[:MOST_PATHS]),
            partial(_paths, {name: table[name] for name in paths}),
        )
    elif not moving:
        pictures["law"] = 1, partial(_bars, model)
    return pictures


def _name(model: LawOnMesh, axis: "Axis") -> str:
    return list(model.problem.named_coordinates)[axis.index]


def _density(model: LawOnMesh, t: float) -> tuple[str, Array]:
    return "density", model.at(t, model.masses) / model.mesh.volumes


def _control(model: LawOnMesh, t: float) -> tuple[str, Array]:
    controls = model.at(t, model.controls)
    return column_names(model.problem)[model.problem.d], controls[:, 0]


def _drift(model: LawOnMesh, t: float) -> tuple[str, Array]:
    return f"drift of {_name(model, model.mesh.moving[0])}", model.coefficients("drift", t)[0]


def _view(model: LawOnMesh, axis: "Axis") -> Array:
    """The nodes of that axis where the law ever is."""
    below = (marginals := model.mesh.marginal(axis, model.masses)).cumsum(1)
    return (below.max(0) > TAIL) & ((below - marginals).min(0) < 1 - TAIL)


def _groups(model: LawOnMesh) -> Iterator[tuple[str, Array]]:
    """A label and the nodes of each combination of regimes and types, or of some."""
    mesh = model.mesh
    fixed = [axis for axis in mesh.axes if not axis.moves]
    combinations = list(product(*(axis.nodes for axis in fixed)))
    for values in combinations[:: 1 + (len(combinations) - 1) // MOST_CURVES]:
        pairs = list(zip(fixed, values, strict=True))
        label = ", ".join(f"{_name(model, axis)} = {value:.4g}" for axis, value in pairs)
        yield (
            label,
            np.all([mesh.alive, *(mesh.points[:, axis.index] == v for axis, v in pairs)], 0),
        )


def _title(model: LawOnMesh, t: float) -> str:
    return "stationary" if len(model.times) == 1 else f"t = {t:.3g}"


def _curves(
    model: LawOnMesh,
    picks: list[float],
    field: Callable[[LawOnMesh, float], tuple[str, Array]],
    axes: list[Axes],
) -> None:
    (axis,) = model.mesh.moving
    seen, x = model.mesh.spread(axis, _view(model, axis)), model.mesh.points[:, axis.index]
    atoms = (field is _density) & (model.mesh.spread(axis, axis.at("constrain")) != 0)
    for panel, t in zip(axes, picks, strict=True):
        (name, values), mass = field(model, t), model.at(t, model.masses)
        for label, nodes in _groups(model):
            if (held := mass[nodes & atoms].sum()) > TAIL:
                label = f"{label} ({held:.1%} at the constraint)"
            panel.plot(
                x[nodes & seen & ~atoms], values[nodes & seen & ~atoms], label=as_text(label)
            )
        if atoms.any():
            # Towards a constraint the density grows without bound.
            usual = np.quantile(
                values[~atoms], 0.9, weights=mass[~atoms] + 1e-300, method="inverted_cdf"
            )
            panel.set_ylim(0, min(2 * usual, panel.get_ylim()[1]))
        panel.set(xlabel=as_text(_name(model, axis)), ylabel=as_text(name), title=_title(model, t))
        if panel.get_legend_handles_labels()[1]:
            panel.legend(fontsize="small")


def _plane(model: LawOnMesh, picks: list[float], axes: list[Axes]) -> None:
    """The density, with arrows for the mean drift."""
    mesh, (first, second) = model.mesh, model.mesh.moving
    others = tuple(n - len(mesh.axes) for n, axis in enumerate(mesh.axes) if not axis.moves)
    view = np.ix_(_view(model, first), _view(model, second))
    x, y = (places[view] for places in np.meshgrid(first.nodes, second.nodes, indexing="ij"))
    for panel, t in zip(axes, picks, strict=True):
        density = _density(model, t)[1] * mesh.alive + 1e-300
        rows = np.vstack([density, density * np.nan_to_num(model.coefficients("drift", t))])
        total, *flux = (row[view] for row in rows.reshape(3, *mesh.shape).sum(others))
        panel.figure.colorbar(
            panel.pcolormesh(x, y, total, shading="gouraud"), ax=panel, label="density"
        )
        some = np.s_[1 :: len(x) // 10 + 1, 1 :: x.shape[1] // 10 + 1]
        arrows = [(part / total * (total > TAIL * total.max()))[some] for part in flux]
        if np.any(arrows):
            panel.quiver(x[some], y[some], *arrows, color="white", angles="xy")
        panel.set(
            xlabel=as_text(_name(model, first)),
            ylabel=as_text(_name(model, second)),
            title=_title(model, t),
        )


def _paths(columns: dict[str, Array], axes: list[Axes]) -> None:
    for panel, (name, column) in zip(axes, columns.items(), strict=False):
        panel.plot(column)
        panel.set(xlabel="time", ylabel=as_text(name))


def _bars(model: LawOnMesh, axes: list[Axes]) -> None:
    labels, groups = zip(*_groups(model), strict=True)
    axes[0].barh(
        [as_text(label) for label in labels], [model.masses[0][nodes].sum() for nodes in groups]
    )
    axes[0].set(xlabel="mass", title="stationary")
