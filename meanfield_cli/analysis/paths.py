"""Simulation of a solved control problem, from its initial law or from the user's clouds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from meanfield_cli.core.arrays import Array
from meanfield_cli.core.rng import Rng
from meanfield_cli.model.control import ControlProblem, column_names
from meanfield_cli.numerics.simulation.feedback import followed
from meanfield_cli.numerics.simulation.step import brownian_increments
from meanfield_cli.solvers.outcome import Outcome

if TYPE_CHECKING:
    from pandas import DataFrame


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


def simulated(
    outcome: Outcome, x: Tensor, start: float, wanted: Sequence[float], rng: Rng
) -> Paths:
    """From the clouds x at the time `start`, each with noise of its own."""
    model, problem = outcome.model, outcome.problem
    assert isinstance(problem, ControlProblem)
    feedback = model.feedback(problem, x.shape[1])
    times, factors = model.simulation_times(problem, start, wanted), feedback.common_factors(x, rng)
    noise = brownian_increments(times, x, factors, rng)
    kept = {t: rest for t, *rest in followed(feedback, times, x, noise, rng) if t in wanted}
    parts = zip(*(kept[t] for t in wanted), strict=True)
    states, controls, costs = (torch.stack(part).cpu().numpy() for part in parts)
    return Paths(np.array(wanted), states, controls, costs, column_names(feedback.problem))
