"""This module computes the derivative of a game's value in a field of its problem.

The envelope theorem does not hold in a game, because the other players respond to the change. So
each side of a finite difference is solved again, with one pass from the known equilibrium.

A field is a numeric parameter of the problem, and a side is the problem with that parameter changed
a little. A pass fits the players' values at each time step, backward in time.
"""

from dataclasses import replace

from meanfield_cli.model.breaks import breaks_of
from meanfield_cli.model.resizing import with_size
from meanfield_cli.model.stand_in import resized
from meanfield_cli.numerics.sampling import Estimate
from meanfield_cli.solvers.backward.networks.timeline import Timeline, retimed
from meanfield_cli.solvers.backward.sizes import PLAYERS
from meanfield_cli.solvers.backward.survey import surveyed
from meanfield_cli.solvers.differences import LARGE_STEP, difference_sides
from meanfield_cli.solvers.games.method import Game
from meanfield_cli.solvers.lagrangian.sensitivities import cost_difference, difference_steps
from meanfield_cli.solvers.outcome import Outcome


def equilibrium_derivative(outcome: Outcome, field: str, seed: int) -> Estimate:
    """Return the derivative of the players' mean cost in that field, by a finite difference.

    Each side is solved on two time grids, which shows the error of the time step. The costs of the
    sides' equilibria are simulated on the same noise.
    """
    model, settings = outcome.model, outcome.settings
    assert isinstance(model, Timeline)
    sides = difference_sides(outcome, field, LARGE_STEP)
    rng = model.stream(seed).child("sensitivity")
    grid = surveyed(resized(outcome.problem, PLAYERS[0], rng), settings, rng)
    equilibria: list[list[Timeline]] = []
    for _, side in sides:
        sized = grid.with_problem(with_size(side, grid.problem.N))
        sized = replace(sized, breaks=breaks_of(side, rng))
        steps = max(difference_steps(outcome), 2 * sized.least_steps)
        games = [Game(sized.with_steps(steps // n), settings, rng) for n in (1, 2)]
        equilibria.append([game.solve_near(retimed(model, side)) for game in games])
    return cost_difference(outcome, sides, equilibria, rng)
