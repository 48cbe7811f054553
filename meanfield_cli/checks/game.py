"""What a game asks of a model, beyond what a planner does."""

import torch

from meanfield_cli.checks import blame
from meanfield_cli.checks.probes import forward_path, some_control
from meanfield_cli.checks.resized import stand_in
from meanfield_cli.core.calculus import derivative, tracked
from meanfield_cli.core.rng import Rng
from meanfield_cli.core.values import require
from meanfield_cli.model.base import covariance
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.response import control_form

# Up to this many players, each one's effect on the law of the controls is differentiated exactly.
EXACT_PLAYERS = 12


@torch.enable_grad()
def check_game(problem: ControlProblem, rng: Rng) -> None:
    if problem.has_shared_terminal:
        raise blame.fault(problem, "terminal", "is one cost for all: a game needs terminal_cost")
    for t, x in forward_path(problem, rng)[::5]:
        a = tracked(some_control(problem, t, x, rng, vary=1.0))
        variances = covariance(problem.volatility(t, x, a), x) + x.new_zeros(*x.shape, 1)
        if derivative(variances[:, 0], a, graph=False)[:, 1:].any():
            reason = "depends on other players' controls, which goal=nash does not support"
            raise blame.fault(problem, "volatility", reason)
    x = problem.sample_initial(rng, 1)
    if control_form(problem, x).coupled and problem.N > EXACT_PLAYERS:
        require(
            stand_in(problem, 2 * problem.N, rng) is not problem,
            f"{type(problem).__name__} depends on the law of the controls, and goal=nash then "
            "calls it on clouds of another size too: take that size from x.shape[1]",
        )
