"""This module checks what a game requires of a model, beyond what a planner's problem does."""

from meanfield_cli.core.rng import Rng
from meanfield_cli.core.values import require
from meanfield_cli.model.checks.checker import check_game_rules
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.response import control_form
from meanfield_cli.model.stand_in import stand_in

# Up to this many players, each one's effect on the law of the controls is differentiated exactly.
EXACT_PLAYERS = 12


def check_game(problem: ControlProblem, rng: Rng) -> None:
    """Raise `InputError` if the problem cannot be solved as a game.

    Besides the general rules, a model with coupled controls and over `EXACT_PLAYERS` players must
    work on clouds of twice its size, which `CoupledGame` uses to differentiate the Hamiltonians.
    """
    check_game_rules(problem, rng)
    x = problem.sample_initial(rng, 1)
    if control_form(problem, x).coupled and problem.N > EXACT_PLAYERS:
        require(
            stand_in(problem, 2 * problem.N, rng) is not problem,
            f"{type(problem).__name__} depends on the law of the controls, and goal=nash then "
            "calls it on clouds of another size too: read the number of players from x.shape[1]",
        )
