"""The crowd that causes itself: a planner's optimum, or an equilibrium with its prices."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import optimize

from meanfield_cli.core.deadline import expired
from meanfield_cli.errors import SolveError
from meanfield_cli.grid.flows import Flow, Stage, masses
from meanfield_cli.grid.hamiltonian import Crowd, control_limits
from meanfield_cli.grid.mesh import Array

MOST_REPLIES = 150
# The replies that Anderson's method combines, and its first and least damping.
MEMORY, DAMPING, LEAST_DAMPING = 8, 0.5, 1e-4
# In a game no cost falls, so a step is refused if it makes the residual this much larger.
SETBACK = 1.5
# Prices are found to this share of their range.
PRICE_TOLERANCE = 1e-7


def settled(
    stage: Stage,
    first: Flow,
    tolerance: float,
    watch: Callable[[Flow], object],
) -> Flow:
    """Anderson's method (1965) on the crowd, until the miss is within the relative `tolerance`, or `watch` says
    to stop. A step that does harm is followed by a plain one, and then by shorter ones.

    A planner's cost must fall, which keeps the method away from saddle points.
    """
    limits, damping = control_limits(stage.functions), DAMPING
    flow = first._replace(faced=first.faced._replace(loads=first.caused.loads | first.faced.loads))
    history = [flow._replace(chain=None)]
    for _ in range(MOST_REPLIES):
        if (
            watch(flow)
            or flow.miss <= tolerance * flow.size
            or damping < LEAST_DAMPING
            or expired()
        ):
            break
        shares = _shares([each.residual for each in history])
        crowds = [each.faced for each in history] + [each.caused for each in history]
        crowd = _mixed(crowds, np.r_[(1 - damping) * shares, damping * shares], limits)
        trial = None
        with suppress(SolveError):
            trial = stage.reply(crowd, flow.prices, flow, tolerance)
        if trial and _is_progress(flow, trial, stage.descends, tolerance):
            flow, history = trial, [*history[1 - MEMORY :], trial._replace(chain=None)]
            damping = min(1.2 * damping, 1.0)
        else:
            damping, history = damping / (3 if len(history) == 1 else 1.2), history[-1:]
    return flow


def _mixed(crowds: list[Crowd], shares: Array, limits: tuple[Array, Array]) -> Crowd:
    """A combination with `shares` that sum to 1, and may be negative."""

    def summed(part: Callable[[Crowd], Any]) -> Array:
        return sum((s * part(crowd) for s, crowd in zip(shares, crowds, strict=True)), np.zeros(1))

    return Crowd(
        masses(summed(lambda crowd: crowd.mass)),
        masses(summed(lambda crowd: crowd.final)),
        summed(lambda crowd: crowd.control).clip(*limits),
        {name: summed(lambda crowd: crowd.loads[name]) for name in crowds[0].loads},  # noqa: B023
        summed(lambda crowd: crowd.potential),
    )


def _shares(residuals: list[Array]) -> Array:
    """They sum to 1, and make the shortest combination."""
    changes = np.array(residuals[:-1]).reshape(-1, len(residuals[-1])) - residuals[-1]
    products = changes @ changes.T
    products += np.diag(1e-8 * products.diagonal() + 1e-300)
    shares = np.linalg.solve(products, -changes @ residuals[-1])
    return np.r_[shares, 1 - shares.sum()]


def _is_progress(flow: Flow, trial: Flow, descends: bool, tolerance: float) -> bool:
    ratio = np.linalg.norm(trial.residual) / np.linalg.norm(flow.residual)
    if not descends:
        return bool(ratio < SETBACK)
    return bool(
        trial.cost < flow.cost + (ratio < 1) * max(0.1 * tolerance * flow.size, 0.01 * flow.miss)
    )


def excess_demand(stage: Stage, flow: Flow) -> Array:
    """[steps, markets]. One that depends on states alone is taken at each step's end."""
    functions, scene = stage.functions, stage.scene(flow.caused, flow.prices)
    during = functions.evaluate("excess_demand", scene)[0]
    if not stage.is_stationary and functions.stocks.any():
        ends = scene._replace(times=stage.steps.times[1:], mass=flow.law.at[1:])
        during = np.where(
            functions.stocks[:, None, None], functions.evaluate("excess_demand", ends)[0], during
        )
    return (during * scene.mass).sum(2).T


def cleared(
    stage: Stage, crowd: Crowd, prices: Array, tolerance: float, watch: Callable[[Flow], object]
) -> tuple[Flow, bool]:
    """From a first guess to the settled flow, and whether its prices clear the markets."""
    flow = settled(stage, stage.reply(crowd, prices, None, tolerance), tolerance, watch)
    if not prices.size:
        return flow, True
    low, high = np.array(
        [[market.low, market.high] for market in stage.functions.markets.values()]
    ).T

    def excess(shares: Array | float) -> Array:
        """At prices that lie those shares of the way through their ranges."""
        nonlocal flow
        tried = low + (high - low) * np.reshape(shares, prices.shape).clip(0, 1)
        if not (np.array_equal(tried, flow.prices) or expired()):
            start = stage.reply(flow.caused._replace(potential=None), tried, flow, tolerance / 100)
            flow = settled(stage, start, tolerance / 100, watch)
        return excess_demand(stage, flow).ravel()

    guess = ((prices - low) / (high - low)).ravel()
    if prices.size == 1:
        found = _bracketed(lambda share: float(excess(share)[0]), float(guess[0]))
        return flow, found
    # The search sizes its differences by the unknowns, so those are kept away from zero.
    root = optimize.root(
        lambda u: excess(u - 1), 1 + guess, options={"eps": 1e-8, "xtol": 1e-6, "factor": 0.1}
    )
    excess(root.x - 1)
    return flow, bool(root.success and abs(root.x - 1.5).max() <= 0.5)


def _bracketed(excess: Callable[[float], float], guess: float) -> bool:
    """Look for a change of sign ever further from the guess, and leave off at the root."""
    known = {guess: excess(guess)}
    for distance in (0.01, 0.04, 0.16, 0.5, 1.0):
        for share in {max(guess - distance, 0.0), min(guess + distance, 1.0)} - set(known):
            known[share] = excess(share)
            if known[share] * known[guess] <= 0:
                near = min(
                    (s for s in known if known[s] * known[guess] >= 0 and s != share),
                    key=lambda s: abs(s - share),
                )
                excess(
                    optimize.brentq(
                        lambda s: known.get(s) or excess(s), near, share, xtol=PRICE_TOLERANCE
                    )
                )
                return True
    excess(min(known, key=lambda share: abs(known[share])))
    return False
