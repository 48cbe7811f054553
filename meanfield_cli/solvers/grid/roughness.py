"""What the model's functions do between the nodes and the time steps, where a solve does not look.

With D(h) the mean of f(x + h) and f(x - h), the residual

    R = (4 D(h) - D(2 h)) / 3 - f(x)

is of fourth order in h for a smooth f, and of the size of the jump beside a jump. Summed over the
law, it is that error of taking f at the nodes which no extrapolation in the mesh size removes.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from meanfield_cli.core.arrays import Array
from meanfield_cli.solvers.grid.flows import MeshFlow, MeshProblem
from meanfield_cli.solvers.grid.functions import Functions, Scene
from meanfield_cli.solvers.grid.hamiltonian import COST, EXIT, FINAL, control_limits
from meanfield_cli.solvers.grid.mesh import Mesh
from meanfield_cli.solvers.grid.sample import Sample
from meanfield_cli.solvers.grid.subcells import Subcells, hat_rule, mirrored
from meanfield_cli.solvers.grid.weights import FrozenSorts

# The values of h for the whole mesh, and the fewest and the most for one node.
PROBES, PROBES_OF_A_NODE = 2048, (2, 32)
# A function of pairs of particles is probed on no more nodes than this, which are drawn by mass.
MOST_PAIRED = 800
# The time steps that are probed: usually, for pairs, at most, and to find where a function jumps.
STEPS, PAIRED_STEPS, MOST_STEPS, FLAGGING_STEPS = 8, 2, 32, 256
# The nodes that make up this share of the residual are averaged.
FLAGGED = 0.99
# Averaging may add this many points for each node of the mesh, and so many in any case.
POINTS_PER_NODE, SPARE_POINTS = 8, 4096
# The fewest and the most points for one averaged node.
POINTS_OF_A_NODE = (4, 1024)
# The margin for an error that one sample of signed residuals or a second rule has shown.
MARGIN = 3.0
# Averaging takes the density to be linear. This share of its curvature counts as error.
CURVATURE_SHARE = 0.25


class Roughness(NamedTuple):
    """The errors that the functions' detail causes.

    `in_space` and `in_time` have the error of the cost for each function. `by_node` is where that
    lies, and `rows` has the error of each row of the observables and of the excess demand.
    """

    in_space: dict[str, float]
    in_time: dict[str, float]
    by_node: Array
    rows: dict[str, Array]

    @property
    def total(self) -> float:
        return sum(self.in_space.values()) + sum(self.in_time.values())


def roughness(
    stage: MeshProblem, flow: MeshFlow, pieces: int, random: np.random.Generator
) -> Roughness:
    """Return the errors that R causes along a flow, whose horizon has so many smooth `pieces`."""
    functions, mesh = stage.functions, stage.mesh
    found = Roughness({}, {}, np.zeros(mesh.size), {})
    count = min(max(STEPS, 2 * pieces), MOST_STEPS, stage.steps.count)
    last = stage.scene(flow.caused, flow.prices).at_the_end(
        stage.steps.times[-1], flow.caused.final
    )
    samples = {count: Sample(stage, flow, count, random)}
    for name, form in functions.forms.items():
        steps = min(PAIRED_STEPS, count) if form.has_pairs else count
        if steps not in samples:
            samples[steps] = Sample(stage, flow, steps, random)
        sample = samples[steps]
        scene = last if name == FINAL else sample.scene
        if form.timed:
            lengths = stage.steps.lengths[sample.steps]
            in_time = _residual_in_time(functions, name, scene, lengths, random)
        bound, noise = _spatial_residuals(functions, name, scene, random)
        if name in ("observables", "excess_demand"):
            each = [part * scene.mass / len(scene.mass) for part in (abs(bound), noise)]
            errors = each[0].sum((1, 2)) + _size_of_sum(each[1].sum(1))
            timed = abs((in_time * scene.mass).sum(2)).mean(1) if form.timed else 0.0
            found.rows[name] = errors + timed
            continue
        effect = partial(_effect, sample, name)
        if name == FINAL:
            effect = partial(np.multiply, stage.steps.last * scene.mass * mesh.alive)
            bound, noise = bound[0], noise[0]
        largest, signed = abs(effect(bound)).sum(0), effect(noise).sum(0)
        found.in_space[name] = float(largest.sum() + _size_of_sum(signed))
        found.by_node[:] += largest + abs(signed)
        if form.timed:
            found.in_time[name] = float(abs(effect(in_time).sum(1)).sum())
    return found


def _size_of_sum(terms: Array) -> Array:
    """Return a bound for the sum over the last axis of errors like these, which may cancel."""
    return MARGIN * abs(terms.sum(-1)) + np.sqrt((terms**2).sum(-1))


def probes_per_cell(mesh: Mesh) -> int:
    """Return the number of points around each node at which a function is probed."""
    return 4 * int(np.clip(PROBES // mesh.size, *PROBES_OF_A_NODE))


def _effect(sample: Sample, name: str, residual: Array) -> Array:
    """Return what it would cost at each step and node to add the `residual` to that function."""
    hamiltonian, alive = sample.hamiltonian, sample.scene.mesh.alive
    residual = residual * (alive != (name == EXIT))
    if name == COST or not residual.any():
        change = residual[0] + 0 * sample.height
    else:
        changed = sample.rows[name] + residual
        changed = changed.clip(0) if name == "switching_rates" else changed
        rows = sample.rows | {name: changed}
        change = hamiltonian.height(rows, hamiltonian.gains(rows, sample.value)) - sample.height
    return sample.cost_of(change)


def _fourth_order(mean_at: Callable[[float], Array], centre: Array) -> Array:
    residual = (4 * mean_at(0.5) - mean_at(1.0)) / 3 - centre
    return np.nan_to_num(
        np.where(abs(residual) > 1e-14 * abs(centre), residual, 0), posinf=0, neginf=0
    )


def _residual_in_time(
    functions: Functions, name: str, scene: Scene, lengths: Array, random: np.random.Generator
) -> Array:
    """Return R [rows, steps, nodes], for times within the steps of those `lengths`."""
    offsets = random.uniform(0, lengths / 2)

    def at(reach: float) -> Array:
        return functions.evaluate(name, scene._replace(times=scene.times + reach * offsets))[0]

    return _fourth_order(lambda reach: (at(reach) + at(-reach)) / 2, at(0))


def _residual_at_nodes(
    functions: Functions, name: str, scene: Scene, random: np.random.Generator
) -> Array:
    """Return R [rows, steps, nodes], for points within the cells."""
    mesh, nodes = scene.mesh, np.arange(scene.mesh.size)
    is_costly = functions.forms[name].has_pairs or functions.forms[name].sorts
    count = 1 if is_costly else probes_per_cell(mesh) // 4
    emphasis = np.ones(mesh.size)
    if functions.forms[name].has_pairs and mesh.size > MOST_PAIRED:
        usual = scene.mass.mean(0)
        levels = (np.arange(MOST_PAIRED) + random.uniform()) / MOST_PAIRED
        drawn = np.searchsorted(usual.cumsum()[:-1], levels)
        emphasis = np.bincount(drawn, minlength=mesh.size) / (MOST_PAIRED * usual + 1e-300)
        nodes, mass = np.unique(drawn), scene.mass * emphasis
        scene = scene._replace(mass=mass / mass.sum(1, keepdims=True))
    shifts = random.uniform(size=len(nodes))
    # A sort already spreads each node's mass over its cell, so it must not see the points move.
    frozen = FrozenSorts() if functions.forms[name].sorts else None

    def mean_at(reach: float) -> Array:
        cells = mirrored(mesh, nodes, shifts, count, reach)._replace(frozen=frozen)
        if frozen and reach:
            frozen.rewind()
        if functions.forms[name].degree > 2:
            cells = cells._replace(controls=_continued_control(functions, scene, cells))
        return cells.averaged(functions.sampled(name, scene, cells)[0])

    at_nodes = Subcells(nodes, mesh.points[nodes], np.ones(len(nodes)))
    centre = mean_at(0.0) if frozen else functions.sampled(name, scene, at_nodes)[0]
    residual = np.zeros((*centre.shape[:2], mesh.size))
    if mesh.continuous:
        residual[..., nodes] = _fourth_order(mean_at, centre)
    return residual * emphasis


def _continued_control(functions: Functions, scene: Scene, cells: Subcells) -> Array:
    """Return the control at the points of `cells`, along the smaller of its two slopes at the node.

    A best control may lie on a kink that moves with the state. Held fixed, it would leave the kink.
    """
    mesh, a = scene.mesh, scene.control
    controls = a[..., cells.nodes]
    for n, axis in enumerate(mesh.moving):
        below, above = (mesh.spread(axis, gap) + 1e-300 for gap in axis.gaps)
        down, up = (
            (a - a[..., mesh.targets[2 * n]]) / below,
            (a[..., mesh.targets[2 * n + 1]] - a) / above,
        )
        slope = np.where(abs(down) < abs(up), down, up) * (down * up > 0)
        offsets = (cells.points - mesh.points[cells.nodes])[:, axis.index]
        offsets -= axis.period * np.round(offsets / (axis.period or 1))
        controls = controls + slope[..., cells.nodes] * offsets
    return controls.clip(*control_limits(functions))


def _spatial_residuals(
    functions: Functions, name: str, scene: Scene, random: np.random.Generator
) -> tuple[Array, Array]:
    """Return errors [rows, steps, nodes] that add up, and others that may cancel.

    A plain node has R. Between pairs, most of that is noise. An averaged node has
    the difference to a finer rule, and a term for the curvature of the density.
    """
    mesh, residual = scene.mesh, _residual_at_nodes(functions, name, scene, random)
    is_noise = functions.forms[name].has_pairs
    bound, noise = residual * (not is_noise), residual * is_noise
    if (cells := functions.averaged.get(mesh, {}).get(name)) is None:
        return bound, noise
    counts = np.bincount(cells.nodes)
    finer = hat_rule(mesh, counts > 1, 2 * counts.max() + 1)
    values = functions.sampled(name, scene, cells)[0]
    used = functions.average(name, cells, values)
    missed = functions.average(name, finer, functions.sampled(name, scene, finer)[0]) - used
    deviation = cells.averaged(abs(values - used[..., cells.nodes]))
    # The harmonic mean already allows for the jump of the density.
    is_harmonic = name == "volatility" and not functions.forms[name].degree
    curved = CURVATURE_SHARE * deviation * _curvature(mesh, scene.mass) * (not is_harmonic)
    return np.where(counts > 1, np.nan_to_num(curved), bound), np.where(
        counts > 1, np.nan_to_num(missed), noise
    )


def _curvature(mesh: Mesh, mass: Array) -> Array:
    """Return the second difference of the density as a share of itself, but no more than 1."""
    density, largest = mass / mesh.volumes, 0 * mass
    for n in range(len(mesh.moving)):
        sides = density[:, mesh.targets[2 * n : 2 * n + 2]].sum(1)
        largest = np.maximum(largest, abs(sides - 2 * density) / (density + 1e-300))
    return largest.clip(None, 1)


def set_averaging(stage: MeshProblem, scene: Scene, final: Array) -> None:
    """Choose the nodes of the stage's mesh at which each rough function is averaged.

    The `scene` and the `final` law are a guess of the solution.
    """
    functions, mesh, random = stage.functions, stage.mesh, np.random.default_rng(0)
    k = np.unique(np.linspace(0, len(scene.times) - 1, FLAGGING_STEPS).round().astype(int))
    some = Scene(mesh, scene.times[k], scene.prices[k], scene.mass[k], scene.control[:, k])
    last = scene.at_the_end(stage.steps.times[-1], final)
    chosen = {}
    for name in sorted(functions.rough):
        own = last if name == FINAL else some
        weights = own.mass + 1e-3 / mesh.size
        residuals = (abs(_residual_at_nodes(functions, name, own, random)) * weights).sum(1)
        sizes = (np.nan_to_num(abs(functions.evaluate(name, own)[0]), posinf=0) * weights).sum(
            (1, 2)
        )
        rough = np.zeros(mesh.size, bool)
        for row in residuals[residuals.sum(1) > 1e-9 * sizes]:
            order = np.argsort(-row)
            rough[order[: np.searchsorted(row[order].cumsum(), FLAGGED * row.sum()) + 1]] = True
        rough |= rough[mesh.targets[: 2 * len(mesh.moving)]].any(0)
        budget = POINTS_PER_NODE * mesh.size + SPARE_POINTS
        if functions.forms[name].has_pairs:
            budget = MOST_PAIRED * (mesh.size <= MOST_PAIRED)
        count = min(budget // max(rough.sum(), 1), functions.rough[name], POINTS_OF_A_NODE[1])
        if rough.any() and count >= POINTS_OF_A_NODE[0]:
            chosen[name] = hat_rule(mesh, rough, count)
    functions.averaged[mesh] = chosen
