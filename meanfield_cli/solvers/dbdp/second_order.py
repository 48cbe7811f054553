"""This module computes the labels of `scheme=second_order`, a variant of DBDP of order two in dt.

It is the trapezoidal rule in time, made explicit by a first-order predictor (Heun's method). With E
the expectation over one step of the forward process from X_k = x, and H_{k+1} the generator
evaluated on U_{k+1} at the end of the step,

    predictor = E[U_{k+1} + dt H_{k+1}],
    U_k       = E[U_{k+1} + dt/2 H_{k+1}] + dt/2 H(t_k, x, U_k, derivatives of the predictor).

The predictor's error is O(dt^2), so its gradient also serves as Z_k. This scheme is not in the
paper.
"""

import torch
from torch import Tensor

from meanfield_cli.core.calculus import derivative, tracked
from meanfield_cli.core.chunks import in_chunks
from meanfield_cli.core.rng import Rng
from meanfield_cli.kinds import DBDP, SCHEMES
from meanfield_cli.solvers.backward.interval import Expectation, Interval
from meanfield_cli.solvers.backward.networks.base import Labels
from meanfield_cli.solvers.backward.networks.snapshot import (
    Regression,
    Snapshot,
    Trained,
    weighted_sum,
)
from meanfield_cli.solvers.backward.scheme import ExplicitScheme, scheme_named
from meanfield_cli.solvers.dbdp.scheme import Dbdp


class SecondOrder(ExplicitScheme):
    """This is the time step of Heun's predictor-corrector method."""

    def train(self, interval: Interval, x: Tensor, rng: Rng, regression: Regression) -> None:
        """Fit Z_k to the predictor, and then U_k to the corrector, at the clouds x."""
        if interval.jumps:
            # H cannot be evaluated on a discontinuous G, and one first-order step does no harm.
            return scheme_named(DBDP).train(interval, x, rng, regression)

        def expected(x: Tensor) -> list[Tensor]:
            """Return estimates of E[U_{k+1}], its gradient, E[H_{k+1}] and its gradient."""
            x = tracked(x)
            value, H = _expected_ahead(interval, x, rng, interval.ahead)
            return [value, derivative(value, x, graph=False), H, derivative(H, x, graph=False)]

        def corrected(x: Tensor, *labels: Tensor) -> Labels:
            """Return U_k's labels from those of E[U_{k+1} + dt/2 H_{k+1}] and the predictor."""
            x = tracked(x)
            base, guess = Labels(*labels[:2]).near(x), Labels(*labels[2:]).near(x)
            label = _corrector(interval, regression.now, x, base, guess, regression.now.gradient(x))
            return Labels(label, derivative(label, x, graph=False))

        dt, cost = interval.dt, regression.now.cost
        value, gradient, H, H_gradient = in_chunks(expected, x, cost=cost)
        predictor = Labels(value + dt * H, gradient + dt * H_gradient)
        regression.fit_gradient(predictor)
        half = Labels(value + dt / 2 * H, gradient + dt / 2 * H_gradient)
        regression.fit_value(Labels(*in_chunks(corrected, x, *half, *predictor, cost=cost)))

    def target(self, interval: Interval, now: Trained, x: Tensor, rng: Rng) -> Tensor:
        """Return a fresh label [batch] of U_k at the clouds x, to measure the residual of `now`."""
        if interval.jumps:
            return Dbdp(SCHEMES[DBDP]).target(interval, now, x, rng)
        x = tracked(x) if interval.steerable else x
        value, H = _expected_ahead(interval, x, rng, now)
        predictor = value + interval.dt * H
        z = derivative(predictor, x, graph=False)
        base = value + interval.dt / 2 * H
        return _corrector(interval, now, x.detach(), base.detach(), predictor.detach(), z)


def _expected_ahead(
    interval: Interval, x: Tensor, rng: Rng, similar: Snapshot
) -> tuple[Tensor, Tensor]:
    """Return estimates of E[U_{k+1}] and E[H_{k+1}] given the clouds x, as [batch] each.

    The forward step has weak order two. `similar` is a function close to U_{k+1}, whose Hessian
    gives a control variate for the first estimate.
    """
    problem, ahead = interval.problem, interval.ahead
    expectation = Expectation(interval, x, rng, order=2)
    values, generators = [], []
    for weight, point in expectation.points:
        point = tracked(point)
        y = ahead.value(point)
        z = (
            derivative(y, point, graph=x.requires_grad)
            if interval.steerable
            else torch.zeros_like(x)
        )
        hessian = ahead.hessian(point) if problem.fully_nonlinear else None
        values.append((weight, y))
        generators.append(
            (weight, problem.nonlinearity(interval.t + interval.dt, point, y, z, hessian))
        )
    return weighted_sum(values) - expectation.curvature_noise(similar), weighted_sum(generators)


def _corrector(
    interval: Interval, now: Snapshot, x: Tensor, base: Tensor, guess: Tensor, z: Tensor
) -> Tensor:
    """Solve y = base + dt/2 H(t_k, x, y, z, Hessian of `now`) by one Newton step from `guess`."""
    hessian = now.hessian(x) if interval.problem.fully_nonlinear else None
    return interval.implicit_value(x, base, interval.dt / 2, guess, z, hessian)
