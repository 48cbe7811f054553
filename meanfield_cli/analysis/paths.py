"""Simulation of a solved control problem, from its initial law or from the user's clouds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from meanfield_cli.approx.timeline import Timeline, for_problem
from meanfield_cli.checks.knots import divided
from meanfield_cli.core.rng import Rng
from meanfield_cli.dynamics.feedback import Feedback, followed
from meanfield_cli.dynamics.step import Dynamics, Increment
from meanfield_cli.estimate.outcome import Outcome
from meanfield_cli.galerkin.solution import GalerkinSolution
from meanfield_cli.grid.mesh import Array
from meanfield_cli.grid.particles import MeanField
from meanfield_cli.grid.solution import GridSolution
from meanfield_cli.model.base import Problem
from meanfield_cli.model.breaks import breaks_of
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.resizing import with_size

if TYPE_CHECKING:
    from pandas import DataFrame

# The fewest steps of a simulation. Walls and regimes leave it of first order, and take more;
# most on a grid, where they are cheap.
STEPS, CONFINED_STEPS, GRID_STEPS = 40, 120, 400


@dataclass(frozen=True)
class Paths:
    """Clouds under the solved control, as NumPy arrays with a row for each of `times`.

    `states` are `[time, path, N, d]`, and `controls` `[time, path, N, control_size]`. `costs`
    `[time, path, N]` are what each particle has paid so far, discounted to the start. At T they
    include the terminal cost, so that their mean estimates the value.
    """

    times: Array
    states: Array
    controls: Array
    costs: Array
    names: Sequence[str]

    def to_frame(self) -> "DataFrame":
        """One row for each `t`, `path` and `particle`: the coordinates, control and `cost`."""
        import pandas as pd

        counts = [range(count) for count in self.costs.shape[1:]]
        index = pd.MultiIndex.from_product([self.times, *counts], names=["t", "path", "particle"])
        values = np.concatenate([self.states, self.controls, self.costs[..., None]], 3)
        table = pd.DataFrame(values.reshape(len(index), -1), index, [*self.names, "cost"])
        return table.reset_index(allow_duplicates=True)


def column_names(problem: ControlProblem) -> list[str]:
    """Of the coordinates, and then of the control's components."""
    size = problem.control_size
    controls = ["control"] if size == 1 else [f"control{n + 1}" for n in range(size)]
    return [*problem.named_coordinates, *controls]


def feedback_of(outcome: Outcome, N: int) -> Feedback:
    """For clouds of N particles."""
    model, problem = outcome.model, outcome.problem
    assert isinstance(problem, ControlProblem)
    if isinstance(model, GridSolution):
        return MeanField(problem, lambda t, x: model.action(t, x).control, model)
    sized = for_problem(model, problem := with_size(problem, N))
    action = partial(sized.action, variates=False) if isinstance(sized, Timeline) else sized.action
    control = torch.enable_grad()(lambda t, x: action(t, x).control)
    return Feedback(problem, control, population=outcome.problem.N)


def initial_clouds(outcome: Outcome, problem: Problem, rng: Rng, batch: int) -> Tensor:
    """For the solved problem with any number of particles."""
    if isinstance(outcome.model, GalerkinSolution):
        return outcome.model.starting_clouds(problem, rng, batch)
    return problem.sample_initial(rng, batch)


def step_times(outcome: Outcome, start: float, wanted: Sequence[float]) -> list[float]:
    """From `start` through the `wanted` times and the solver's, with an even count between two."""
    assert isinstance(outcome.problem, ControlProblem)
    end, rounding = max(wanted), 1e-9 * (max(wanted) - start)
    own = [t for t in outcome.model.times if min(abs(t - s) for s in wanted) > rounding]
    knots = sorted({start, *wanted, *(t for t in own if start < t < end)})
    if not isinstance(outcome.model, GridSolution):
        like = outcome.model.span(outcome.model.times[0])
        knots = breaks_of(outcome.problem, Rng(0, like.device, like.dtype)).added_to(knots)
    least: float = STEPS if outcome.problem.roams_freely else GRID_STEPS
    if isinstance(outcome.model, GalerkinSolution):
        least = max(CONFINED_STEPS, (end - start) / outcome.model.longest_step)
    return divided(
        knots, [2 * math.ceil(least / 2 * (b - a) / (end - start)) for a, b in pairwise(knots)]
    )


def factors_of(feedback: Feedback, x: Tensor, rng: Rng) -> int:
    """The number of common noises, if there are any."""
    if isinstance(feedback, MeanField):
        return 0
    dynamics = Dynamics(feedback.problem, x, rng)
    return dynamics.factors * dynamics.has_common_noise


def simulated(
    outcome: Outcome, x: Tensor, start: float, wanted: Sequence[float], rng: Rng
) -> Paths:
    """From the clouds x at the time `start`, each with noise of its own."""
    feedback, times = feedback_of(outcome, x.shape[1]), step_times(outcome, start, wanted)
    factors = factors_of(feedback, x, rng)
    noise = (
        Increment(rng.normal(*x.shape), rng.normal(len(x), 1, factors)) * math.sqrt(later - t)
        for t, later in pairwise(times)
    )
    kept = {t: rest for t, *rest in followed(feedback, times, x, noise, rng) if t in wanted}
    parts = zip(*(kept[t] for t in wanted), strict=True)
    states, controls, costs = (torch.stack(part).cpu().numpy() for part in parts)
    return Paths(np.array(wanted), states, controls, costs, column_names(feedback.problem))
