"""This module draws the standard pictures of a solution on a grid.

An axis of the mesh is moving if particles drift or diffuse along it. The other axes are those of
regimes and types. Labels use the model's own names for its coordinates.
"""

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
# The most curves in one panel, and the most panels in the picture of paths over time.
MOST_CURVES, MOST_PATHS = 6, 4


def grid_pictures(
    outcome: Outcome, model: LawOnMesh
) -> dict[str, tuple[int, Callable[[list[Axes]], None]]]:
    """Return each picture by name, as its number of panels and the function that draws on them.

    One moving axis gives curves of the density, the control and the drift, and two give a heat map
    of the density. These have panels at about 10%, 50% and 90% of the times. A solution that
    depends on time also gets the paths of its prices, observables and means. A stationary one
    without a moving axis gets a bar chart of its masses.
    """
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
    """Return the model's name for the coordinate of that axis."""
    return list(model.problem.named_coordinates)[axis.index]


def _density(model: LawOnMesh, t: float) -> tuple[str, Array]:
    """Return a label, and the density of the law at the time t, as [nodes]."""
    return "density", model.at(t, model.masses) / model.mesh.volumes


def _control(model: LawOnMesh, t: float) -> tuple[str, Array]:
    """Return the name of the control's first component, and its values at time t, as [nodes]."""
    controls = model.at(t, model.controls)
    return column_names(model.problem)[model.problem.d], controls[:, 0]


def _drift(model: LawOnMesh, t: float) -> tuple[str, Array]:
    """Return a label, and the drift along the first moving axis at the time t, as [nodes]."""
    return f"drift of {_name(model, model.mesh.moving[0])}", model.coefficients("drift", t)[0]


def _visible_nodes(model: LawOnMesh, axis: "Axis") -> Array:
    """Return a mask of the nodes of that axis that are worth showing.

    It leaves out each end that holds at most the share TAIL of the mass at all times.
    """
    below = (marginals := model.mesh.marginal(axis, model.masses)).cumsum(1)
    return (below.max(0) > TAIL) & ((below - marginals).min(0) < 1 - TAIL)


def _groups(model: LawOnMesh) -> Iterator[tuple[str, Array]]:
    """Yield a label and a mask of the mesh's nodes for each combination of regimes and types.

    If there are more than MOST_CURVES combinations, an evenly spaced selection is taken. Nodes at
    which a particle has been absorbed are left out.
    """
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
    """Plot a field along the only moving axis, with a panel for each of the times `picks`.

    `field(model, t)` returns a label and the values at the nodes. Each combination of regimes and
    types gets a curve. The law can have a point mass at a state constraint, so a density leaves out
    that node and gives its mass in the legend.
    """
    (axis,) = model.mesh.moving
    seen, x = model.mesh.spread(axis, _visible_nodes(model, axis)), model.mesh.points[:, axis.index]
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
            # The density can grow without bound towards a constraint, so the axis is cut off.
            usual = np.quantile(
                values[~atoms], 0.9, weights=mass[~atoms] + 1e-300, method="inverted_cdf"
            )
            panel.set_ylim(0, min(2 * usual, panel.get_ylim()[1]))
        panel.set(xlabel=as_text(_name(model, axis)), ylabel=as_text(name), title=_title(model, t))
        if panel.get_legend_handles_labels()[1]:
            panel.legend(fontsize="small")


def _plane(model: LawOnMesh, picks: list[float], axes: list[Axes]) -> None:
    """Draw the density over the two moving axes, with a panel for each of the times `picks`.

    The density is summed over regimes and types. Arrows show the drift, averaged over those with
    the density as the weight.
    """
    mesh, (first, second) = model.mesh, model.mesh.moving
    others = tuple(n - len(mesh.axes) for n, axis in enumerate(mesh.axes) if not axis.moves)
    view = np.ix_(_visible_nodes(model, first), _visible_nodes(model, second))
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
    """Plot each column against time on a panel of its own, for as many as there are panels."""
    for panel, (name, column) in zip(axes, columns.items(), strict=False):
        panel.plot(column)
        panel.set(xlabel="time", ylabel=as_text(name))


def _bars(model: LawOnMesh, axes: list[Axes]) -> None:
    """Draw the stationary mass of each combination of regimes and types as a bar."""
    labels, groups = zip(*_groups(model), strict=True)
    axes[0].barh(
        [as_text(label) for label in labels], [model.masses[0][nodes].sum() for nodes in groups]
    )
    axes[0].set(xlabel="mass", title="stationary")
