"""The semi-Lagrangian scheme: labels move along the control, or along H_z.

A label is the cost of one step plus the next value where that step ends. It holds no derivative
of the next network, so no step is too long to be stable. `splitting.py` and `extrapolation.py`
give its two forms, both of second order (Falcone and Ferretti, 2013).
"""

from __future__ import annotations

import torch
from torch import Tensor

from meanfield_cli.core.calculus import derivative, tracked, value_and_gradient
from meanfield_cli.core.chunks import in_chunks
from meanfield_cli.core.rng import Rng
from meanfield_cli.kinds import DBDP
from meanfield_cli.numerics.cubature import CubatureRule, averaged, repeated, steepest
from meanfield_cli.numerics.simulation.step import Transition
from meanfield_cli.solvers.backward.interval import Crossing, Interval
from meanfield_cli.solvers.backward.networks.base import Labels
from meanfield_cli.solvers.backward.networks.snapshot import Regression, Snapshot
from meanfield_cli.solvers.backward.scheme import BackwardScheme, scheme_named
from meanfield_cli.solvers.lagrangian.scheme.direct import direct
from meanfield_cli.solvers.lagrangian.scheme.extrapolation import legs
from meanfield_cli.solvers.lagrangian.scheme.splitting import carry
from meanfield_cli.solvers.lagrangian.scheme.variates import quadratic_noise


class SemiLagrangian(BackwardScheme):
    def train(self, interval: Interval, x: Tensor, rng: Rng, regression: Regression) -> None:
        if interval.jumps:
            # A discontinuous G has no gradient to follow, and one first-order step does no harm.
            return scheme_named(DBDP).train(interval, x, rng, regression)
        made = labels(interval, x, rng)
        regression.fit_value(made)
        if regression.has_z:
            regression.fit_gradient(made)

    def residual(self, interval: Interval, now: Snapshot, x: Tensor, rng: Rng) -> Transition:
        # The first network may have seen little more than a point, and knows no curvature.
        is_first = interval.t - interval.problem.t0 < interval.dt / 1000
        label, end, discount = cross(interval, x, rng, None if is_first else now)
        return Transition(end, (label - now.value(x)).detach(), discount)


def chunk_cost(interval: Interval) -> int:
    """A label reads the value ahead at several points."""
    return interval.ahead.cost * (interval.draws // 2 or (8 if interval.few_directions else 2))


def labels(interval: Interval, x: Tensor, rng: Rng) -> Labels:
    def labelled(x: Tensor) -> Labels:
        x = tracked(x)
        label = cross(interval, x, rng).label
        return Labels(label, derivative(label, x, graph=False))

    return Labels(*in_chunks(labelled, x, cost=chunk_cost(interval)))


@torch.enable_grad()
def cross(interval: Interval, x: Tensor, rng: Rng, now: Snapshot | None = None) -> Crossing:
    """`now`, a guess of the solution at the start, only serves to lessen the noise."""
    form = _extrapolated if interval.problem.fully_nonlinear else _split
    if not interval.draws:
        return form(interval, x, rng, now)
    if not interval.steerable:
        return direct(interval, x, rng)
    # Either form reads the value ahead at four points, or so.
    copies = interval.draws // 4
    label, end, discount = form(interval, repeated(x, copies), rng, now)
    return Crossing(label.view(copies, -1).mean(0), end[: len(x)], discount[: len(x)])


def advance(interval: Interval, x: Tensor, rng: Rng) -> list[Tensor]:
    """A draw of the next state, without a label, which is cheaper; and the discount factor."""
    t, dt, diffusion = interval.t, interval.dt, interval.diffusion
    if interval.problem.fully_nonlinear:
        (leg,) = legs(interval, t, x, dt)
        return [leg.end(diffusion.draw(rng, x, dt)), leg.discount]
    x = diffusion.move(t, x, dt / 2, diffusion.draw(rng, x, dt / 2))
    _, x, discount = carry(interval, x, interval.ahead.value, rng, for_label=False)
    return [diffusion.move(t + dt / 2, x, dt / 2, diffusion.draw(rng, x, dt / 2)), discount]


def _split(interval: Interval, x: Tensor, rng: Rng, now: Snapshot | None) -> Crossing:
    problem, ahead, diffusion = interval.problem, interval.ahead, interval.diffusion
    t, half, collective = interval.t, interval.dt / 2, interval.few_directions
    sigma, common = problem.forward_volatility(t, x), problem.common_volatility(t, x)
    z = value_and_gradient(ahead.value, x)[1] if collective or not diffusion.exact else x
    along = steepest(diffusion, z, sigma, common) if collective else None
    first, second = (
        CubatureRule.drawn(diffusion, x, half, rng, along, not diffusion.exact) for _ in range(2)
    )
    weights, starts = first.points(diffusion, t, x)
    later = second.repeated(len(weights))

    def expected(end: Tensor) -> Tensor:
        weights, points = later.points(diffusion, t + half, end)
        return averaged(weights, ahead.value(points))

    carried = carry(interval, starts, expected, rng, for_label=True)
    label = averaged(weights, carried.labels.near(starts))
    # The mean end point knows W_1, so it may serve for W_2 alone.
    centre, discount = averaged(weights, carried.end), averaged(weights, carried.discount)
    smooth = ahead if ahead.networks or now is None else now
    thorough = now is not None and interval.problem.mean_field
    label = label - quadratic_noise(now or ahead, x, first, sigma, common, thorough)
    sigma = problem.forward_volatility(t + half, centre)
    common = problem.common_volatility(t + half, centre)
    label = label - discount * quadratic_noise(smooth, centre, second, sigma, common, thorough)
    if not (diffusion.exact or diffusion.has_drift):
        # Without a drift a step has no mean, and this is what its two halves add to the noise.
        moves = (
            averaged(weights, starts) - x,
            averaged(*second.points(diffusion, t + half, centre)) - centre,
        )
        label = label - discount * (z * (moves[0] + moves[1])).sum((1, 2)).detach()
    end, discount = first.pick(rng, carried.end, carried.discount)
    end = diffusion.move(t + half, end, half, diffusion.draw(rng, end, half))
    return Crossing(label, end, discount)


def _extrapolated(interval: Interval, x: Tensor, rng: Rng, now: Snapshot | None) -> Crossing:
    t, dt, ahead, collective = interval.t, interval.dt, interval.ahead, interval.few_directions
    whole, half = legs(interval, t, x, dt, dt / 2)
    along = (
        steepest(interval.dynamics, half.gradient, half.sigma, half.common) if collective else None
    )
    rule = CubatureRule.drawn(interval.dynamics, x, dt, rng, along, halved=True)
    (first, second), weights = rule.halves(), rule.weights
    (rest,) = legs(interval, t + dt / 2, half.end(first), dt / 2)
    end = rest.end(second)
    # The change of volatility half-way is noise that no antithetic pair cancels.
    surprise = (rest.gradient * (rest.noise(second) - half.noise(second))).sum((1, 2)).detach()
    later = averaged(weights, rest.cost + rest.discount * (ahead.value(end) - surprise))
    coarse = averaged(weights, ahead.value(whole.end(rule.whole)))
    label = 2 * (half.cost + half.discount * later) - (whole.cost + whole.discount * coarse)
    smooth = ahead if ahead.networks or now is None else now
    thorough = now is not None and interval.problem.mean_field
    noise = quadratic_noise(smooth, whole.centre, rule, half.sigma, half.common, thorough)
    discount = repeated(half.discount, len(weights)) * rest.discount
    return Crossing(label - whole.discount * noise, *rule.pick(rng, end.detach(), discount))
