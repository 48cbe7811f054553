"""This module defines the semi-Lagrangian scheme, which follows the control, or H_z for a PDE.

A label is a regression target for the value at a cloud x: the cost of one step plus the next value,
`interval.ahead`, where that step ends. Derivatives of the next network only choose the decision and
reduce the noise, so a step of any length is stable. `splitting.py` and `extrapolation.py` give the
label's two main forms, both of second order (Falcone and Ferretti, 2013). Clouds have the shape
[batch, N, d], and labels [batch].

A cloud is a joint state of the N particles. H_z is the derivative of the PDE's nonlinearity H in
the gradient z of the value. The decision is the control or that velocity (see
`characteristics.py`).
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
from meanfield_cli.solvers.lagrangian.scheme.direct import direct_label
from meanfield_cli.solvers.lagrangian.scheme.extrapolation import euler_steps
from meanfield_cli.solvers.lagrangian.scheme.splitting import deterministic_step
from meanfield_cli.solvers.lagrangian.scheme.variates import quadratic_noise


class SemiLagrangian(BackwardScheme):
    """This scheme fits each step's network to semi-Lagrangian labels and their gradients."""

    def train(self, interval: Interval, x: Tensor, rng: Rng, regression: Regression) -> None:
        """Compute the labels at the clouds x, and fit the step's networks to them."""
        if interval.jumps:
            # A discontinuous terminal condition has no gradient to follow, so DBDP takes the last
            # step. A single step of first order does no harm.
            return scheme_named(DBDP).train(interval, x, rng, regression)
        made = labels(interval, x, rng)
        regression.fit_value(made)
        if regression.has_z:
            regression.fit_gradient(made)

    def residual(self, interval: Interval, now: Snapshot, x: Tensor, rng: Rng) -> Transition:
        """Return a draw of the next clouds, the label less the value `now`, and the discount."""
        # The first network may have been trained on little more than a point, so its curvature is
        # of no use as a control variate.
        is_first = interval.t - interval.problem.t0 < interval.dt / 1000
        label, end, discount = step_label(interval, x, rng, None if is_first else now)
        return Transition(end, (label - now.value(x)).detach(), discount)


def chunk_cost(interval: Interval) -> int:
    """Return the relative memory that a label takes for each particle, for sizing chunks.

    It is a multiple of the network's own, because a label reads the next value at several points.
    """
    return interval.ahead.cost * (interval.draws // 2 or (8 if interval.few_directions else 2))


def labels(interval: Interval, x: Tensor, rng: Rng) -> Labels:
    """Return the labels at the clouds x, and their gradients in x."""

    def labelled(x: Tensor) -> Labels:
        x = tracked(x)
        label = step_label(interval, x, rng).label
        return Labels(label, derivative(label, x, graph=False))

    return Labels(*in_chunks(labelled, x, cost=chunk_cost(interval)))


@torch.enable_grad()
def step_label(interval: Interval, x: Tensor, rng: Rng, now: Snapshot | None = None) -> Crossing:
    """Return the label at the clouds x, a draw of the next clouds, and the discount factor.

    The label is differentiable in x. `now` is an optional approximation of the value at the start
    of the step, which only serves to reduce the noise. If `interval.draws` is set, as for optimal
    stopping, the label is a mean over about that many points.
    """
    form = _extrapolated_label if interval.problem.fully_nonlinear else _split_label
    if not interval.draws:
        return form(interval, x, rng, now)
    if not interval.steerable:
        return direct_label(interval, x, rng)
    # Either form reads the next value at about four points.
    copies = interval.draws // 4
    label, end, discount = form(interval, repeated(x, copies), rng, now)
    return Crossing(label.view(copies, -1).mean(0), end[: len(x)], discount[: len(x)])


def advance(interval: Interval, x: Tensor, rng: Rng) -> list[Tensor]:
    """Return a draw of the next clouds and the discount factor, without the cost of a label."""
    t, dt, diffusion = interval.t, interval.dt, interval.diffusion
    if interval.problem.fully_nonlinear:
        (euler,) = euler_steps(interval, t, x, dt)
        return [euler.end(diffusion.draw(rng, x, dt)), euler.discount]
    x = diffusion.move(t, x, dt / 2, diffusion.draw(rng, x, dt / 2))
    _, x, discount = deterministic_step(interval, x, interval.ahead.value, rng, for_label=False)
    return [diffusion.move(t + dt / 2, x, dt / 2, diffusion.draw(rng, x, dt / 2)), discount]


def _split_label(interval: Interval, x: Tensor, rng: Rng, now: Snapshot | None) -> Crossing:
    """Compute `step_label` by Strang's splitting: half the noise, the decision, the other half.

    Each half of the noise, W_1 and W_2, is integrated by an antithetic pair. Where noise does not
    average out over the particles, quadrature along the value's gradient replaces the draw in that
    direction. Control variates with mean zero remove most of the remaining noise.
    """
    problem, ahead, diffusion = interval.problem, interval.ahead, interval.diffusion
    t, half, collective = interval.t, interval.dt / 2, interval.few_directions
    sigma, common = problem.forward_volatility(t, x), problem.common_volatility(t, x)
    # z is the next value's gradient, and x only stands in for it where it is not needed.
    z = value_and_gradient(ahead.value, x)[1] if collective or not diffusion.exact else x
    along = steepest(diffusion, z, sigma, common) if collective else None
    # `first` and `second` are the rules for W_1 and W_2. `starts` stacks a copy of the clouds for
    # each point of the first.
    first, second = (
        CubatureRule.drawn(diffusion, x, half, rng, along, not diffusion.exact) for _ in range(2)
    )
    weights, starts = first.points(diffusion, t, x)
    later = second.repeated(len(weights))

    def expected(end: Tensor) -> Tensor:
        """Return the mean of the next value over W_2, from the clouds `end`."""
        weights, points = later.points(diffusion, t + half, end)
        return averaged(weights, ahead.value(points))

    moved = deterministic_step(interval, starts, expected, rng, for_label=True)
    label = averaged(weights, moved.labels.near(starts))
    # The mean end point depends on W_1, so only the control variate of W_2 may be centred on it.
    centre, discount = averaged(weights, moved.end), averaged(weights, moved.discount)
    smooth = ahead if ahead.networks or now is None else now
    thorough = now is not None and interval.problem.mean_field
    label = label - quadratic_noise(now or ahead, x, first, sigma, common, thorough)
    sigma = problem.forward_volatility(t + half, centre)
    common = problem.common_volatility(t + half, centre)
    label = label - discount * quadratic_noise(smooth, centre, second, sigma, common, thorough)
    if not (diffusion.exact or diffusion.has_drift):
        # Without a drift, the displacement by each half of the noise has mean zero. Its effect on
        # the value, to first order, is therefore pure noise and can be subtracted.
        moves = (
            averaged(weights, starts) - x,
            averaged(*second.points(diffusion, t + half, centre)) - centre,
        )
        label = label - discount * (z * (moves[0] + moves[1])).sum((1, 2)).detach()
    end, discount = first.pick(rng, moved.end, moved.discount)
    end = diffusion.move(t + half, end, half, diffusion.draw(rng, end, half))
    return Crossing(label, end, discount)


def _extrapolated_label(interval: Interval, x: Tensor, rng: Rng, now: Snapshot | None) -> Crossing:
    """Compute `step_label` as twice two half steps of Euler's method, less one whole step.

    This form serves fully nonlinear problems, whose decision also sets the volatility. Both
    discretisations follow the same Brownian path.
    """
    t, dt, ahead, collective = interval.t, interval.dt, interval.ahead, interval.few_directions
    # `whole` is the single step, and `half` and `rest` are the two half steps. `first` and `second`
    # are the Brownian increments of those halves.
    whole, half = euler_steps(interval, t, x, dt, dt / 2)
    along = (
        steepest(interval.dynamics, half.gradient, half.sigma, half.common) if collective else None
    )
    rule = CubatureRule.drawn(interval.dynamics, x, dt, rng, along, halved=True)
    (first, second), weights = rule.halves(), rule.weights
    (rest,) = euler_steps(interval, t + dt / 2, half.end(first), dt / 2)
    end = rest.end(second)
    # The change of volatility half-way adds noise with mean zero that no antithetic pair cancels.
    volatility_noise = (
        (rest.gradient * (rest.noise(second) - half.noise(second))).sum((1, 2)).detach()
    )
    later = averaged(weights, rest.cost + rest.discount * (ahead.value(end) - volatility_noise))
    coarse = averaged(weights, ahead.value(whole.end(rule.whole)))
    label = 2 * (half.cost + half.discount * later) - (whole.cost + whole.discount * coarse)
    smooth = ahead if ahead.networks or now is None else now
    thorough = now is not None and interval.problem.mean_field
    noise = quadratic_noise(smooth, whole.centre, rule, half.sigma, half.common, thorough)
    discount = repeated(half.discount, len(weights)) * rest.discount
    return Crossing(label - whole.discount * noise, *rule.pick(rng, end.detach(), discount))
