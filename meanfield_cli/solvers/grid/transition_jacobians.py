"""This module gives a transition the sequence-space Jacobians of its stationary state."""

import numpy as np

from meanfield_cli.solvers.grid.best_response import DiscreteProblem, MeshFlow
from meanfield_cli.solvers.grid.channels import channels_of
from meanfield_cli.solvers.grid.coupled import Equations, point_of
from meanfield_cli.solvers.grid.determinacy import require_determinacy
from meanfield_cli.solvers.grid.fake_news import (
    FakeNews,
    Outputs,
    doubling_lags,
    market_outputs,
    price_jacobian,
)
from meanfield_cli.solvers.grid.linearisation import Linearisation, PriceJacobian
from meanfield_cli.solvers.grid.markets import is_dynamic

# There are this many lags while the lag doubles. They begin at this share of the first time step.
LAGS, FIRST_LAGS = 3, 0.5


def stationary_jacobian(
    transition: DiscreteProblem, stationary: DiscreteProblem, flow: MeshFlow
) -> PriceJacobian | None:
    """Return the Jacobian in the prices on the `transition`'s steps, at the stationary `flow`.

    There is none if the local density matters. If an aggregate has a drift, an `InputError` is
    raised unless exactly one path leads to that state.
    """
    functions, steps = transition.functions, transition.steps
    linear = Linearisation(Equations(stationary, point_of(stationary, flow)))
    if linear.congestion and functions.uses_density:
        return None
    channels = channels_of(linear) if is_dynamic(functions).any() else None
    outputs = Outputs.joined([market_outputs(linear), *([channels.outputs] if channels else [])])
    inputs = [*linear.price_sources, *(channels.sources if channels else [])]
    direct = np.zeros((len(inputs),) * 2)
    direct[: len(functions.markets)] = np.transpose([each.excess[0] for each in inputs])
    lags = doubling_lags(FIRST_LAGS * steps.lengths.min(), 2 * steps.lengths.sum(), LAGS)
    columns = FakeNews(linear, outputs, lags).columns(inputs, direct)
    if channels:
        require_determinacy(functions, lags, columns)
    return (
        None
        if functions.uses_law and linear.congestion
        else price_jacobian(linear, lags, columns, steps)
    )
