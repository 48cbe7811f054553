"""This module estimates how long an economy takes to return to its stationary state."""

import numpy as np

from meanfield_cli.core.arrays import Array
from meanfield_cli.solvers.grid.limit import MeanFieldLimit, MeshSolve
from meanfield_cli.solvers.grid.markets import is_predetermined

# A law has relaxed once it is within this L1 distance of the stationary law.
STATIONARY_DISTANCE = 1e-3
# With a discount, a relaxation lasts between 1 and this many times 1 / discount.
MOST_DISCOUNT_TIMES = 10
# A disturbed law has its density multiplied by exp(TILT z), for the standard score z.
TILT = 0.3


def transition_length(limit: MeanFieldLimit, stationary: MeshSolve) -> float:
    """Return the length of the transition to that `stationary` state.

    That is the time which the coefficients need to settle, plus that of the law's relaxation. A
    transition that starts near the stationary law is measured by a disturbed one.
    """
    starts = [stationary.discrete.start]
    starts += disturbed_laws(stationary) if limit.settling or limit.origin else []
    length, discount = relaxation_time(stationary, starts), stationary.discrete.steps.discount
    if discount:
        # A common line may relax far more slowly than the law.
        least = MOST_DISCOUNT_TIMES if is_predetermined(limit.functions).any() else 1
        length = float(np.clip(length, least / discount, MOST_DISCOUNT_TIMES / discount))
    last = max(limit.settling.end, limit.knots[-2]) if limit.settling else limit.knots[0]
    return length + last - limit.knots[0]


def disturbed_laws(stationary: MeshSolve) -> list[Array]:
    """Return the stationary law, tilted along each axis in turn."""
    mesh, mass, laws = stationary.discrete.mesh, stationary.flow.induced.final, []
    for axis in mesh.shown:
        gaps = mesh.points[:, axis.index] - mass @ mesh.points[:, axis.index]
        tilted = mass * np.exp(TILT * (gaps / np.sqrt(mass @ gaps**2 + 1e-300)).clip(-3, 3))
        laws.append(tilted / tilted.sum())
    return laws


def relaxation_time(stationary: MeshSolve, starts: list[Array]) -> float:
    """Return how long the stationary control takes to bring all the `starts` near their limits.

    The Fokker-Planck equation is followed by implicit steps whose length doubles every fourth step.
    """
    discrete, flow = stationary.discrete, stationary.flow
    chain, mass = (
        discrete.hamiltonian(flow.induced, flow.prices).chain(flow.rows),
        np.transpose(starts),
    )
    end = np.transpose([discrete.steps.solve_forward(chain, each).at[0] for each in starts])
    elapsed = dt = 1 / (abs(chain.generator(True).diagonal()).max() or 1.0)
    for count in range(160):
        mass, elapsed = chain.resolvent(0, 1 / dt, mass / dt, transposed=True), elapsed + dt
        if abs(mass - end).sum(0).max() < STATIONARY_DISTANCE:
            break
        dt *= 1 + (count % 4 == 3)
    return float(elapsed)
