"""This module finds the stationary state from which a transition starts, on each of its meshes."""

from contextlib import suppress
from dataclasses import replace
from weakref import WeakKeyDictionary

from meanfield_cli.core.rng import Rng
from meanfield_cli.errors import InputError, SolveError
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.coordinates import Coordinate, Price, Regime
from meanfield_cli.model.stored_origin import origin_of
from meanfield_cli.numerics.journal import Journal
from meanfield_cli.solvers.grid.best_response import MeshFlow
from meanfield_cli.solvers.grid.guess import Guess
from meanfield_cli.solvers.grid.limit import MeanFieldLimit, MeshSolve
from meanfield_cli.solvers.grid.mesh import Mesh
from meanfield_cli.solvers.grid.preparation import prepared_limit
from meanfield_cli.solvers.grid.scope import limit_refusals

# The stationary state is sought to the first relative tolerance, and used if it meets the second.
TOLERANCE, LOOSEST = 1e-7, 1e-4


class StationaryStart:
    """The stationary state of a `limit`. Calling this solves it on a mesh, or returns None."""

    def __init__(self, limit: MeanFieldLimit, guess: Guess) -> None:
        self.limit = limit
        self.latest: MeshSolve | Guess = guess
        self.flows = WeakKeyDictionary[Mesh, MeshFlow | None]()

    def __call__(self, mesh: Mesh) -> MeshFlow | None:
        if mesh not in self.flows:
            self.flows[mesh], kinds = None, self.limit.functions.coordinates
            own = mesh.with_axes(
                [replace(axis, coordinate=kinds[axis.index]) for axis in mesh.shown]
            )
            with suppress(SolveError):
                solved = self.limit.solve(own, 0, self.latest, TOLERANCE, Journal())
                if solved.has_converged(LOOSEST):
                    self.latest = solved.without_factorisations()
                    self.flows[mesh] = self.latest.flow
        return self.flows[mesh]


def stationary_start(limit: MeanFieldLimit, rng: Rng) -> StationaryStart | None:
    """Return the state that the limit's `initial` stands for, if a grid can solve for it again."""
    problem = limit.functions.problem
    is_used = type(problem).sample_initial is ControlProblem.sample_initial
    if not (is_used and (origin := origin_of(problem))):
        return None
    is_game, earlier, _ = origin
    old, new = earlier.named_coordinates, problem.named_coordinates
    if (
        list(old) != list(new)
        or not all(map(_has_same_states, old.values(), new.values()))
        or limit.functions.may_stop
        or earlier.type_axes != problem.type_axes
        or any(limit_refusals(earlier, "nash" if is_game else "optimum"))
    ):
        return None
    try:
        before, _, guess = prepared_limit(earlier, not is_game, rng)
    except InputError:
        return None
    if before.functions.may_stop:
        return None
    # Starting from the sampled law selects its equilibrium, if there are several.
    points, mass = limit.initial.points, guess.mesh.deposit(limit.initial.points)
    population = guess.population._replace(mass=mass[None], final=mass)
    prices = points[:1, before.functions.priced]
    return StationaryStart(before, guess._replace(population=population, prices=prices))


def _has_same_states(old: Coordinate, new: Coordinate) -> bool:
    if isinstance(old, Regime) and isinstance(new, Regime):
        return old.values == new.values
    return old == new or (isinstance(old, Price) and isinstance(new, Price))
