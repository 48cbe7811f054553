"""The crowd that causes itself: a planner's optimum, or an equilibrium at given prices."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from meanfield_cli.core.arrays import Array
from meanfield_cli.core.deadline import expired
from meanfield_cli.errors import SolveError
from meanfield_cli.numerics.anderson import anderson_coefficients
from meanfield_cli.solvers.grid.flows import MeshFlow, MeshProblem, masses
from meanfield_cli.solvers.grid.hamiltonian import Crowd, control_limits

MOST_REPLIES = 150
# The replies that Anderson's method combines, and its first and least damping.
MEMORY, DAMPING, LEAST_DAMPING = 8, 0.5, 1e-4
# How far it may extrapolate at first, in its own steps.
LEAST_TRUST = 2.0
# In a game no cost falls, so a step is refused if it makes the residual this much larger.
SETBACK = 1.5
# Beyond this relative miss, a game takes plain steps.
FAR = 0.1
# Of a step that has gone too far.
HALVINGS = 12


def settled(
    stage: MeshProblem, first: MeshFlow, tolerance: float, watch: Callable[[MeshFlow], object]
) -> MeshFlow:
    """Anderson's method (1965) on the crowd, until the miss is within the relative `tolerance` or
    `watch` says to stop. After a step that does harm, the next goes part of the way there.

    A planner's cost must fall, which keeps the method away from saddle points.
    """
    limits, damping, trust = control_limits(stage.functions), DAMPING, LEAST_TRUST
    flow = first._replace(faced=first.faced._replace(loads=first.caused.loads | first.faced.loads))
    others: list[MeshFlow] = []
    for _ in range(MOST_REPLIES):
        if (
            watch(flow)
            or flow.miss <= tolerance * flow.scale
            or damping < LEAST_DAMPING
            or expired()
        ):
            break
        history = [*others, flow]
        shares = _shares(_weighted(stage, history), trust)
        crowds = [each.faced for each in history] + [each.caused for each in history]
        crowd = _mixed(crowds, np.r_[(1 - damping) * shares, damping * shares], limits)
        try:
            trial = stage.reply(crowd, flow.prices, flow, tolerance)
        except SolveError:
            others, damping = [], damping / 3
            continue
        old, new = _weighted(stage, [flow, trial])
        ratio, along = np.sqrt(new @ new / (old @ old)), new @ old / (old @ old)
        if not stage.descends and min(flow.miss / flow.scale, trial.miss / trial.scale) > FAR:
            # So far away the residual tells only whether the step has gone too far.
            cosine = along / ratio
            flow = _bisected(stage, flow, trial, tolerance) if cosine < 0 else trial
            others = []
            damping = min(damping * (0.4 if cosine < 0 else 1.2 if cosine > 0.7 else 0.8), DAMPING)
            continue
        if stage.descends:
            margin = (ratio < 1) * max(0.1 * tolerance * flow.scale, 0.01 * flow.miss)
            gains = trial.cost < flow.cost + margin
        else:
            gains = ratio < SETBACK or (along > 1 and not others)
        if gains:
            # Where the residual grows along the way, a secant would point backward.
            others = [*others[2 - MEMORY :], flow._replace(chain=None)] if along < 1 else []
            flow, trust = trial, trust * (2 if along > 0 else 1)
            damping = min(damping * (1.3 if along > -0.5 else 0.5), 1.0)
        else:
            overshot = along < 0
            damping, trust = damping / (3 if overshot or not others else 1.2), LEAST_TRUST
            others = [trial._replace(chain=None)] if overshot else []
    return flow


def _bisected(stage: MeshProblem, short: MeshFlow, beyond: MeshFlow, tolerance: float) -> MeshFlow:
    """Between two crowds whose residuals oppose each other, towards where those change sign.

    A stationary law can leap from one extreme to the other, so their sizes do not show that place.
    """
    flow, limits = beyond, control_limits(stage.functions)
    for _ in range(HALVINGS if stage.is_stationary else 0):
        crowd = _mixed([short.faced, beyond.faced], np.full(2, 0.5), limits)
        flow = stage.reply(crowd, flow.prices, flow, tolerance)
        if flow.miss < FAR * flow.scale or expired():
            break
        first, last, middle = (
            r / np.linalg.norm(r) for r in _weighted(stage, [short, beyond, flow])
        )
        short, beyond = (flow, beyond) if middle @ first > middle @ last else (short, flow)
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


def _weighted(stage: MeshProblem, flows: list[MeshFlow]) -> Array:
    """[flows, ...]: their residuals, each weighted by where any of them has its mass."""
    root = np.sqrt(sum(stage.weights_of(flow.caused) for flow in flows))
    return np.array([(root * flow.residual).ravel() for flow in flows])


def _shares(residuals: Array, trust: float) -> Array:
    """They sum to 1, and make the shortest combination, but move no more than `trust` in all."""
    earlier, latest = torch.from_numpy(residuals[:-1]), torch.from_numpy(residuals[-1])
    shares = anderson_coefficients(latest - earlier, latest, ridge=1e-8).numpy()
    shares *= trust / max(abs(shares).sum(), trust)
    return np.r_[shares, 1 - shares.sum()]
