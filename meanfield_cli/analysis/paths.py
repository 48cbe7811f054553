"""This module simulates the particles of a control problem under its solved control."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from meanfield_cli.core.arrays import Array
from meanfield_cli.core.rng import Rng
from meanfield_cli.model.control import ControlProblem, column_names
from meanfield_cli.numerics.simulation.feedback import follow_feedback
from meanfield_cli.numerics.simulation.step import brownian_increments
from meanfield_cli.solvers.outcome import Outcome

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True)
class Paths:
    """This holds simulated paths of the N particles under the solved control, as NumPy arrays.

    Attributes:
        times: The reported times, of shape `[time]`.
        states: The particles' states, of shape `[time, path, N, d]`.
        controls: Their controls, of shape `[time, path, N, control_size]`.
        costs: What each particle has paid so far, discounted to the start, of shape `[time, path,
            N]`. At T this includes the terminal cost, so that its mean estimates the value.
        names: The names of the coordinates, followed by those of the control's components.
    """

    times: Array
    states: Array
    controls: Array
    costs: Array
    names: Sequence[str]

    def to_frame(self) -> "DataFrame":
        """Return the paths as a pandas DataFrame, with a row for each time, path and particle.

        Its columns are `t`, `path` and `particle`, then the coordinates, the control and `cost`.
        """
        import pandas as pd

        counts = [range(count) for count in self.costs.shape[1:]]
        index = pd.MultiIndex.from_product([self.times, *counts], names=["t", "path", "particle"])
        values = np.concatenate([self.states, self.controls, self.costs[..., None]], 3)
        table = pd.DataFrame(values.reshape(len(index), -1), index, [*self.names, "cost"])
        return table.reset_index(allow_duplicates=True)


def simulated(
    outcome: Outcome, x: Tensor, start: float, wanted: Sequence[float], rng: Rng
) -> Paths:
    """Simulate one path from each of the clouds x at the time `start`, under the solved control.

    x has the shape [path, N, d], and each cloud has independent noise. The solved model chooses the
    time steps, which pass through all the `wanted` times. Only those times are reported, in the
    order given.
    """
    model, problem = outcome.model, outcome.problem
    assert isinstance(problem, ControlProblem)
    feedback = replace(model.feedback(problem, x.shape[1]), is_game=outcome.settings.is_game)
    times, factors = model.simulation_times(problem, start, wanted), feedback.common_factors(x, rng)
    noise = brownian_increments(times, x, factors, rng)
    kept = {
        now.t: now[1:4]
        for now in follow_feedback(feedback, times, x, noise, rng)
        if now.t in wanted
    }
    parts = zip(*(kept[t] for t in wanted), strict=True)
    states, controls, costs = (torch.stack(part).cpu().numpy() for part in parts)
    return Paths(np.array(wanted), states, controls, costs, column_names(feedback.problem))
