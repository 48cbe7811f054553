"""What the error of the networks still costs, judged by a second, independent fit.

Residual sums are exact to first order in that error. What is left is, along the steered process,

    the integral of  H(v) - [the tangent of H at the networks](v),

which for a control problem is minus what a better control would save. It needs the true v. In its
place stands a challenger: the networks plus a finer correction, fitted backward on fresh paths of
their own control. The correction starts from G, and so owes nothing to the networks being right.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from meanfield_cli.approx.sizes import MAX_DETAIL, Resolution, cloud_count, cloud_size, resolution
from meanfield_cli.approx.snapshot import Blend, Snapshot, Trained, truncation_bounds
from meanfield_cli.approx.splines.fit import fit_splines
from meanfield_cli.approx.splines.network import SplineSet
from meanfield_cli.approx.splines.penalised import Penalised, robust_weights
from meanfield_cli.approx.timeline import Timeline
from meanfield_cli.core.calculus import derivative, tracked
from meanfield_cli.core.chunks import in_chunks
from meanfield_cli.core.sizes import affordable_clouds
from meanfield_cli.dynamics.steering import linearise
from meanfield_cli.engine.clouds import FlowSampler
from meanfield_cli.engine.context import Context
from meanfield_cli.estimate.sampling import Estimate
from meanfield_cli.schemes.interval import Labels
from meanfield_cli.settings import Explore, FastTraining, Net, Scheme

# On less than this the challenger fits its own noise, and diverges.
MIN_CLOUDS, MIN_PARTICLES = 24, 1500
# Only the neighbourhood of the controlled law matters here.
WIDENING = 0.5
# The challenger clips only this share of the tail that the run did, or it could not see that cost.
TAIL_SHARE = 0.1


class Regret(NamedTuple):
    """`total` is the integral; `below` and `above` are the sums of its parts of each sign."""

    total: Estimate
    below: float
    above: float
    work: int = 0


class _Correction:
    """Fits what the labels add to `base`. It stands in for a step's `Regression`.

    `now` is their sum, and `ahead` is what the step before reads: the same, plus any charge.
    """

    has_z = False

    def __init__(
        self,
        context: Context,
        base: Snapshot,
        x: Tensor,
        shares: Tensor,
        sizes: Resolution,
        previous: SplineSet | None,
    ) -> None:
        self.context, self.x, self.shares, self.sizes = context, x, shares, sizes
        self.base, self.now, self.ahead, self.network = base, base, base, previous

    def fit_value(self, labels: Labels) -> None:
        def known(x: Tensor) -> list[Tensor]:
            x = tracked(x)
            value = self.base.value(x)
            return [value, derivative(value, x, graph=False)]

        value, gradient = in_chunks(known, self.x, cost=self.base.cost)
        rest = Labels(labels.value - value, labels.gradient - gradient)
        rest.require_finite()
        logarithmic, charge = self.context.traits.logarithmic, self.context.charge
        shares = self.shares * robust_weights(rest.gradient) if charge else self.shares
        network, loss = fit_splines(self.x, rest, shares, self.sizes, logarithmic, self.network)
        self.network, bounds = network, truncation_bounds(self.x, _truncation(self.context))
        step = Trained(network, None, bounds, bounds, loss)
        self.now = self.ahead = Blend([(1.0, self.base), (1.0, step)])
        if charge:
            self.ahead = Blend([(1.0, self.base), (1.0, Penalised(step, self.x, charge))])

    fit_gradient = fit_value


def regret(context: Context, timeline: Timeline) -> Regret:
    """`context` has the semi-Lagrangian scheme, the grid on which to measure, and the charge
    with which the challenger is trained.
    """
    if context.traits.linear:
        return Regret(Estimate(0.0, 0.0), 0.0, 0.0)
    settings, finer = context.settings, min(context.detail + 1, MAX_DETAIL)
    if settings.net.kind.separable:
        context = context.with_small_clouds(finer)
    fresh = replace(
        settings, net=Net(basis="splines"), train=FastTraining(widen=WIDENING), explore=Explore()
    )
    context, problem = replace(context, settings=fresh), context.problem
    fine, plain = (resolution(fresh, problem, detail) for detail in (finer, 0))
    batch = min(
        cloud_count(fresh, problem, max(context.detail - 1, 0))
        * cloud_size(problem, context.detail)
        // problem.N,
        affordable_clouds(settings.check.particles, problem.N),
    )
    enough = batch * problem.N >= MIN_PARTICLES  # to fill a finer table
    batch = max(batch, MIN_CLOUDS, min(MIN_PARTICLES // problem.N, 10 * MIN_CLOUDS))
    sizes = replace(plain, cells=fine.cells, paired=fine.paired) if enough else plain
    rng, values = context.rng.child("regret"), timeline.alone()
    guide = values.along_paths if context.traits.steerable else None
    sampler = FlowSampler(context, batch, guide, guide, rng)
    looser = _truncation(context) > settings.scheme.truncation
    parts, rates, network = [], [], None
    ahead: Snapshot | None = None
    for k, t in reversed(list(enumerate(context.times[:-1]))):
        x = sampler.clouds(k, rng)
        base = values.clipped(truncation_bounds(x, _truncation(context))) if looser else values
        correction = _Correction(context, base.along_paths(t), x, sampler.shares(x), sizes, network)
        context.rule.train(context.interval(k, ahead), x, rng, correction)
        challenger, ahead, network = correction.now, correction.ahead, correction.network
        measure = partial(_beyond_tangent, context, t, timeline.along_paths(t), challenger)
        part, rate = in_chunks(measure, sampler.on_law(k), cost=challenger.cost)
        parts.append(part)
        rates.append(rate)
    lengths = x.new_tensor(context.times).diff()[:, None]
    growth = ((lengths * torch.stack(rates[::-1])).clamp_max(2).cumsum(0).roll(1, 0)).exp()
    growth[0] = 1.0
    # The trapezoidal rule; at T the networks are exact.
    weights = (lengths + torch.cat([0 * lengths[:1], lengths[:-1]])) / 2
    terms = weights * growth * torch.stack(parts[::-1])
    means = terms.mean(1)
    below, above = float(means.clamp_max(0).sum()), float(means.clamp_min(0).sum())
    return Regret(Estimate.of(terms.sum(0)), below, above, terms.numel() * problem.N)


def _truncation(context: Context) -> float:
    """The challenger's. Beyond the default one there are too few particles to fit a Hessian."""
    level = context.settings.scheme.truncation
    return max(level, min(1 - TAIL_SHARE * (1 - level), Scheme.truncation))


def _beyond_tangent(
    context: Context, t: float, old: Snapshot, new: Snapshot, x: Tensor
) -> list[Tensor]:
    """H at `new` less its tangent at `old`, and the rate H_y."""
    problem = context.problem
    linear, y, z = linearise(problem, old, t, x), new.value(x), new.gradient(x).detach()
    hessian = new.hessian(x) if problem.fully_nonlinear else None
    tangent = linear.source + linear.rate * y + (linear.velocity * z).sum((1, 2))
    if hessian is not None and linear.extra_covariance is not None:
        change = hessian.diagonal - old.hessian(x).diagonal
        tangent = tangent + (linear.extra_covariance * change).sum((1, 2, 3)) / 2
    return [problem.nonlinearity(t, x, y, z, hessian) - tangent, linear.rate]
