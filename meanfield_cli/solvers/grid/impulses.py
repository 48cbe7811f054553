"""This module chooses the impulses, by a penalty that vanishes as the mesh is refined.

The value solves the variational inequality v <= c + v(y). It is replaced by a rate q >= 0 of taking
the impulse, at the further cost p q^2 / 2 for each unit of time. The best rate is the gain
v - c - v(y) over the penalty p (Bensoussan and Lions, 1984). That rate is continuous in the value,
so Newton's method applies, and particles that are indifferent can mix.

The free boundary becomes a layer. The penalty is chosen so that this layer is a cell or two wide on
every mesh. Its error is then regular in the mesh size, and is extrapolated away with the mesh's
own.

The control's array carries these choices: after the model's own entries come the rate of each
impulse, and then the size if there is one.
"""

from typing import TYPE_CHECKING

import numpy as np

from meanfield_cli.core.arrays import Array
from meanfield_cli.model.coordinates import Line
from meanfield_cli.model.events import IMPULSES
from meanfield_cli.solvers.grid.functions import MeanField, ModelFunctions
from meanfield_cli.solvers.grid.transfers import Transfers

if TYPE_CHECKING:
    from meanfield_cli.solvers.grid.hamiltonian import Hamiltonian

# The penalty is LAYER times a usual running cost, over the square of the chain's own rate.
LAYER = 100.0
# Without a moving axis, a stationary problem counts as if it had this many cells.
STATIONARY_CELLS = 1e4
# Where there is noise, that least rate grows as the square of the number of cells, as the noise's
# own does. Otherwise the penalty's error would be of a lower order wherever the noise is weak. The
# two least rates agree on a mesh of this many cells.
USUAL_CELLS = 48
# The search tries SIZES even sizes. It then refines the best in REFINEMENTS steps, each of which
# looks NARROWING times nearer.
SIZES, REFINEMENTS, NARROWING = 25, 4, 5.0
# In one step of policy iteration, a rate rises by at most about this factor.
GROWTH = 6.0
# A particle may be indifferent if its gain is within this share of the value's spread.
INDIFFERENT = 0.03
# It counts as still if its penalty is at least this share of the largest.
STILL = 0.1
# Sizes are tried in batches of at most about this many numbers.
BATCH = 100_000


def penalty_on(
    functions: ModelFunctions, mean_field: MeanField, steps: int, usual_cost: float
) -> Array:
    """Return the penalty [1, nodes] for that mean field, with that many time `steps` or none.

    A particle that does not move at all gets the rate of one cell for each share of the duration.
    """
    mesh = mean_field.mesh
    cells = max((len(axis.nodes) for axis in mesh.moving), default=steps or STATIONARY_CELLS)
    least = cells / duration_of(functions)
    rate = np.full(mesh.size, least)
    for n, axis in enumerate(mesh.moving):
        b, D = (functions.evaluate(name, mean_field)[0][n, 0] for name in ("drift", "volatility"))
        gaps = mesh.spread(axis, np.maximum(*axis.gaps))
        rate += np.nan_to_num(D / gaps**2 + abs(b) / gaps, posinf=0)
        rate += (D > 0) * least * (cells / USUAL_CELLS - 1)
    return LAYER * usual_cost / rate[None] ** 2


def duration_of(functions: ModelFunctions) -> float:
    """Return the time over which the costs matter, or 1 for a long-run mean."""
    problem = functions.problem
    length = min(problem.horizon, 1 / problem.discount if problem.discount > 0 else np.inf)
    return length if length < np.inf else 1.0


def gains(hamiltonian: "Hamiltonian", a: Array, value: Array, sizes: Array | None) -> Array:
    """Return what each impulse would save, as [impulses, tries, steps, nodes].

    `sizes` [tries, steps, nodes] are those to try. The gain is minus infinity where an impulse is
    not open. Nor is it open if its size leads out of the box, or if it earns something by leaving
    the box, which would be free money on a mesh.
    """
    functions, mesh = hamiltonian.functions, hamiltonian.mesh
    tries = 1 if sizes is None else len(sizes)
    if sizes is not None and tries > 1 and sizes.size > BATCH:
        return np.hstack([gains(hamiltonian, a, value, each) for each in np.array_split(sizes, 2)])
    # The tries are evaluated at once, as if they were further time steps.
    mean_field, tried = hamiltonian.mean_field.repeated(tries), np.tile(a, (1, tries, 1))
    tried[functions.impulse_entries] = 1
    if sizes is not None:
        tried[-1] = sizes.reshape(-1, mesh.size)
    rows = functions.evaluate(IMPULSES, mean_field, tried)[0]
    found = Transfers(mesh, functions.events[IMPULSES], rows, hamiltonian.planner)
    is_open = (found.rate > 0) & mesh.alive
    for axis, to in zip(mesh.shown, found.to.swapaxes(0, 1), strict=True):
        if axis.moves and isinstance(axis.coordinate, Line):
            is_open &= (to == to.clip(*axis.nodes[[0, -1]])) | (sizes is None) & (found.cost >= 0)
    changes = found.changes(np.tile(value, (tries, 1)))
    return np.where(is_open, -changes, -np.inf).reshape(-1, tries, *value.shape)


def wanted_rates(hamiltonian: "Hamiltonian", a: Array, value: Array) -> tuple[Array, Array]:
    """Return the controls a with the best size, and each impulse's gain over the penalty."""
    best, sizes = a.copy(), None
    if bounds := hamiltonian.functions.problem.impulse_bounds():
        best[-1] = _best_size(hamiltonian, a, value, *bounds)
        sizes = best[-1:]
    return best, gains(hamiltonian, a, value, sizes)[:, 0] / hamiltonian.smoothing.penalty


def _cautious(hamiltonian: "Hamiltonian", old: Array, wanted: Array) -> Array:
    """Return the `wanted` rates within their bounds, and not far above the `old` ones.

    An iteration would only halve a rate that is far too high. So a rate rises by a bounded factor,
    or to the one that suits a gain which has built up over the whole duration.
    """
    functions, wanted = hamiltonian.functions, wanted.clip(0)
    most = GROWTH * old + np.sqrt(2 * wanted / duration_of(functions))
    return np.minimum(wanted, most).clip(hamiltonian.smoothing.least_rate)


def with_best_impulses(hamiltonian: "Hamiltonian", a: Array, value: Array) -> Array:
    """Return the controls a with the rates and the size of the impulses that suit the `value`."""
    best, wanted = wanted_rates(hamiltonian, a, value)
    own = hamiltonian.functions.impulse_entries
    best[own] = _cautious(hamiltonian, a[own], wanted)
    return best


def with_held_impulses(hamiltonian: "Hamiltonian", a: Array, value: Array) -> tuple[Array, Array]:
    """Return the controls a with some of their rates held, and by how much all rates are off.

    Where still particles are indifferent, a tiny error of the value would change their rate a lot,
    or end it. So Newton's method keeps such a rate as an unknown, with the linear equation that it
    equal the gain over the penalty. This is the primal-dual active set method of Hintermüller, Ito
    and Kunisch (2002).
    """
    held, wanted = wanted_rates(hamiltonian, a, value)
    own = hamiltonian.functions.impulse_entries
    least, defects = hamiltonian.smoothing.least_rate, np.zeros_like(a)
    penalty, mass = hamiltonian.smoothing.penalty, hamiltonian.population.mass
    assert penalty is not None
    spread = (abs(value - (value * mass).sum(1, keepdims=True)) * mass).sum(1).mean()
    is_held = (a[own] > least) & (abs(wanted) * penalty < INDIFFERENT * spread)
    is_held &= penalty > STILL * penalty.max()
    held[own] = np.where(is_held, a[own], _cautious(hamiltonian, a[own], wanted))
    defects[own] = np.where(held[own] > least, wanted - held[own], 0)
    return held, defects


def acting_shares(hamiltonian: "Hamiltonian", a: Array, value: Array) -> Array:
    """Return the share [impulses, steps, nodes] of each node's cell in which an impulse gains."""
    mesh, wanted = hamiltonian.mesh, wanted_rates(hamiltonian, a, value)[1]
    table = wanted.reshape(-1, *mesh.shape)
    rises = [abs(np.gradient(table, axis=n)) for n, axis in enumerate(mesh.axes, 1) if axis.moves]
    shares = 0.5 + wanted / sum(rises, 0 * table).reshape(wanted.shape)
    return np.where(np.isfinite(shares), shares.clip(0, 1), wanted > 0)


def _best_size(
    hamiltonian: "Hamiltonian", a: Array, value: Array, low: float, high: float
) -> Array:
    """Return the size [steps, nodes] with the largest gain of any impulse, by a global search.

    Each refinement tries the vertex of the last parabola, and the two sides of the best size.
    """
    even = np.linspace(low, high, SIZES)[:, None, None] + 0 * value
    tried, step = np.concatenate([a[-1:], even]), (high - low) / (SIZES - 1) / 2
    for count in range(REFINEMENTS + 1):
        found = gains(hamiltonian, a, value, tried).max(0)
        size = np.take_along_axis(tried, found.argmax(0)[None], 0)[0]
        if count < REFINEMENTS:
            sides = (size + step * np.array([-1, 1])[:, None, None]).clip(low, high)
            (left, right), middle = gains(hamiltonian, a, value, sides).max(0), found.max(0)
            vertex = np.nan_to_num(
                (right - left) / (2 * middle - left - right) / 2, posinf=0, neginf=0
            )
            better = np.where(
                np.maximum(left, right) > middle, np.where(left > right, *sides), size
            )
            tried = np.array([better, (size + step * vertex.clip(-2, 2)).clip(low, high)])
            step /= NARROWING
    return size
