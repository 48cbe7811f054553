"""This module checks that a user's own `step` method agrees with the model's coefficients."""

import torch
from torch import Tensor

from meanfield_cli.core.rng import Rng
from meanfield_cli.model.base import Problem
from meanfield_cli.model.checks import blame
from meanfield_cli.model.checks.probes import some_clouds
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.discontinuities import spread_of
from meanfield_cli.numerics.simulation.step import Dynamics, Transition

# The comparison with Euler's step is made with these two numbers of time steps.
COARSE_STEPS, FINE_STEPS = 32, 1024
# Relative differences from Euler's step below these are ignored, in the mean and in the variance.
LEAST_DRIFT, LEAST_VARIANCE = 1e-3, 0.02


def check_own_step(problem: Problem, rng: Rng) -> None:
    """Raise `InputError` if the problem overrides `step` with one that follows other dynamics.

    For a control problem or a fully nonlinear PDE, the solver builds its steps from the drift and
    the volatility. So `step` may only be a better discretisation of the same process, whose
    difference from Euler's step vanishes with dt. It is refused if that difference is significant
    on the fine time grid, and is more than half of that on the coarse one. A semilinear PDE may
    have any step.
    """
    if not problem.has_own_step or not (
        isinstance(problem, ControlProblem) or problem.fully_nonlinear
    ):
        return
    coarse, fine = (
        _differences_from_euler(problem, steps, rng) for steps in (COARSE_STEPS, FINE_STEPS)
    )
    if ((fine > coarse / 2) & (fine > fine.new_tensor([LEAST_DRIFT, LEAST_VARIANCE]))).any():
        raise blame.fault(
            problem,
            "step",
            "does not follow the model's drift and volatility. Only a SemilinearPDE may have such "
            "a step, so describe all of the motion in drift and volatility",
        )


def _differences_from_euler(problem: Problem, steps: int, rng: Rng) -> Tensor:
    """Return how far the problem's step is from Euler's in the mean and in the variance, as [2].

    Both are summed along paths of that many `steps`. An antithetic pair of increments separates
    each step's mean from its noise. The first entry is relative to the clouds' final spread, and
    the second to the sum of the two variances. Each is the largest over the coordinates.
    """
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
