"""The check that a `step` of the user's own can be honoured."""

import torch
from torch import Tensor

from meanfield_cli.core.rng import Rng
from meanfield_cli.model.base import Problem
from meanfield_cli.model.checks import blame
from meanfield_cli.model.checks.probes import some_clouds
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.discontinuities import spread_of
from meanfield_cli.numerics.simulation.step import Dynamics, Transition

# The steps of a rough and of a fine comparison with Euler's step.
ROUGH, FINE = 32, 1024
# The least gap that counts: in the mean, as a share of the clouds' spread, and in the variance.
LEAST_DRIFT, LEAST_VARIANCE = 1e-3, 0.02


def check_own_step(problem: Problem, rng: Rng) -> None:
    """Where the solver chooses the drift or the volatility, it builds its steps from those two.
    So `step` may only be a better step of the same process, whose gap to Euler's vanishes with dt.
    """
    if not problem.has_own_step or not (
        isinstance(problem, ControlProblem) or problem.fully_nonlinear
    ):
        return
    rough, fine = (_gaps(problem, steps, rng) for steps in (ROUGH, FINE))
    if ((fine > rough / 2) & (fine > fine.new_tensor([LEAST_DRIFT, LEAST_VARIANCE]))).any():
        raise blame.fault(
            problem,
            "step",
            "moves particles otherwise than drift and volatility do, which only a SemilinearPDE "
            "may: put all of the motion into those two",
        )


def _gaps(problem: Problem, steps: int, rng: Rng) -> Tensor:
    """[2]: how far the summed means, and the summed variances, are from those of Euler's steps."""
    x = some_clouds(problem, rng)
    dynamics, sums = Dynamics(problem, x, rng), x.new_zeros(3, *x.shape)

    def step(k: int, t: float, dt: float, x: Tensor) -> Transition:
        draw = dynamics.draw(rng, x, dt)
        up, down = (dynamics.move(t, x, dt, side) for side in (draw, -draw))
        mean = (up + down) / 2 - x - dt * problem.forward_drift(t, x)
        noise = problem.noise(t, x, draw.own, draw.common)
        sums.add_(torch.stack([mean, (up - down).square() / 4, noise.square()]).detach())
        return Transition(up)

    end = dynamics.end(problem.probing_times(steps + 1), x, step)
    mean, own, euler = sums.abs().mean((1, 2))
    gaps = torch.stack([mean / spread_of(end), (own - euler).abs() / (own + euler)])
    return gaps.nan_to_num(0.0).amax(1)
