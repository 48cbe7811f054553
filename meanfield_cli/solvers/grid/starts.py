"""This module starts a coarse solve from other laws, to find other optima or other equilibria."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from meanfield_cli.core.deadline import expired
from meanfield_cli.core.values import require
from meanfield_cli.errors import SolveError
from meanfield_cli.numerics.journal import Journal
from meanfield_cli.solvers.grid.best_response import MeshFlow
from meanfield_cli.solvers.grid.equilibrium import is_equilibrium
from meanfield_cli.solvers.grid.guess import Guess
from meanfield_cli.solvers.grid.limit import MeanFieldLimit, MeshSolve
from meanfield_cli.solvers.grid.tactics import MOST_FAILURES

# This is the relative tolerance of a coarse solve's fixed point. The error of its mesh is larger
# anyway.
COARSE_TOLERANCE = 2e-3
# Two flows are the same solution if their laws always differ by less than this in total variation.
SAME_BASIN = 0.1
# From another start, a game takes at most this many best responses.
MOST_RESPONSES = 25


def other_starts(limit: MeanFieldLimit, guess: Guess) -> Iterator[Guess]:
    """Yield further starting laws, unless neither the costs nor the dynamics depend on the law.

    Along each moving axis there are two, concentrated on either side of the guess's final law. With
    no moving axis, a planner gets the uniform law, and a game the first and the last state.
    """
    if not limit.functions.uses_law:
        return
    mesh, mass = guess.mesh, guess.population.final
    numbers = np.arange(mesh.size)
    laws = (
        []
        if mesh.moving
        else [numbers >= 0]
        if limit.planner
        else [numbers == 0, numbers == numbers[-1]]
    )
    for axis in mesh.moving:
        places = mesh.spread(axis, np.linspace(0, 1, len(axis.nodes)))
        laws += [np.exp(-((10 * (places - places @ mass) - side) ** 2)) for side in (-2, 2)]
    for law in laws:
        law = 0.98 * law / law.sum() + 0.02 * mass
        yield guess._replace(
            population=guess.population._replace(
                mass=np.tile(law, (len(guess.times), 1)), final=law
            )
        )


def is_among(found: Sequence[MeshSolve], flow: MeshFlow) -> bool:
    """Return whether the flow's law is near that of one of the `found` solutions."""
    mass = flow.induced.mass
    laws = [each.flow.induced.mass for each in found if each.flow.induced.mass.shape == mass.shape]
    return any(abs(law - mass).sum(1).max() < 2 * SAME_BASIN for law in laws)


def chosen_equilibrium(
    limit: MeanFieldLimit, first: MeshSolve, guess: Guess, journal: Journal
) -> MeshSolve:
    """Search for other equilibria than the `first`, on its mesh, and return the one to solve.

    The values of the others are recorded in the `limit`. This search is made once for each problem.
    An `InputError` is raised if the user has asked for an equilibrium that is not found.
    """
    if limit.other_equilibria is not None:
        return first
    found = [first]
    # The other starts keep the solved control and prices, and lie around the first guess's law.
    population = first.flow.induced._replace(final=guess.population.final)
    near = Guess(first.discrete.mesh, first.discrete.steps.middles, population, first.flow.prices)
    for n, start in enumerate(other_starts(limit, near), 2):
        if not expired() and _has_converged(first):
            with suppress(SolveError):
                found += _new_equilibrium(limit, found, start, journal.variant(f"from start {n}"))
    require(
        limit.equilibrium <= len(found),
        f"scheme.equilibrium={limit.equilibrium}, but the grid finds only {len(found)}",
    )
    costs = enumerate((each.for_value.flow.cost for each in found), 1)
    limit.other_equilibria = {number: cost for number, cost in costs if number != limit.equilibrium}
    return found[limit.equilibrium - 1]


def _has_converged(solved: MeshSolve) -> bool:
    return solved.clears and is_equilibrium(solved.discrete, solved.flow, COARSE_TOLERANCE)


def _new_equilibrium(
    limit: MeanFieldLimit, found: list[MeshSolve], start: Guess, journal: Journal
) -> list[MeshSolve]:
    """Return a list with the equilibrium that best responses reach from the `start`, if it is new.

    Several stable equilibria arise where particles follow each other. So the search ends as soon as
    the best response moves against the population, as it does under congestion.
    """
    discrete, known = found[0].discrete, found[0].flow.induced.mass
    points = discrete.mesh.points / (discrete.mesh.points.std(0) + 1e-300)

    def is_fruitless(flow: MeshFlow, count: int) -> bool:
        assumed, induced = (
            (each.mass - known).mean(0) @ points for each in (flow.assumed, flow.induced)
        )
        return is_among(found, flow) or count >= MOST_RESPONSES or assumed @ induced < 0

    tactics = replace(limit.tactics, prefers_newton=False, newton_failures=MOST_FAILURES)
    steps = 0 if discrete.is_stationary else discrete.steps.count
    solved = replace(limit, tactics=tactics).solve(
        discrete.mesh, steps, start, COARSE_TOLERANCE / 10, journal, is_fruitless
    )
    is_new = not is_among(found, solved.flow) and _has_converged(solved)
    return [solved.without_factorisations()] if is_new else []
