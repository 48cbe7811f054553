"""This module computes the labels of DBDP, to which `train=fast` fits the networks.

The losses of Algorithms 1 and 2 are least squares, so their minimisers are conditional
expectations. With E the expectation over one step of the forward process from X_k = x, the scheme
is

    Z_k = D E[U_{k+1}],
    U_k = E[U_{k+1}] + dt H(t_k, x, U_k, Z_k, E[D Z_{k+1}]).

The last argument of H is present only in a fully nonlinear problem. A label is a Monte Carlo
estimate of U_k at one cloud, together with its gradient in x.
"""

from torch import Tensor

from meanfield_cli.core.calculus import derivative, tracked
from meanfield_cli.core.chunks import in_chunks
from meanfield_cli.core.rng import Rng
from meanfield_cli.solvers.backward.interval import Expectation, Interval
from meanfield_cli.solvers.backward.networks.base import Labels
from meanfield_cli.solvers.backward.networks.snapshot import Regression, Trained
from meanfield_cli.solvers.backward.scheme import ExplicitScheme


class Dbdp(ExplicitScheme):
    """This is the time step of DBDP, which is explicit in Z and has order one."""

    def train(self, interval: Interval, x: Tensor, rng: Rng, regression: Regression) -> None:
        """Fit Z_k and then U_k to their labels at the clouds x [batch, N, d].

        If Z has no network of its own, U_k is fitted at once, with a sampled gradient inside H. The
        exception is a discontinuous function ahead, for which the gradient is always fitted first.
        """

        def expected(x: Tensor) -> Labels:
            """Return an estimate of E[U_{k+1}], and of its gradient."""
            x = tracked(x)
            expectation = Expectation(interval, x, rng)
            value = expectation.value(interval.ahead)
            if interval.jumps:
                return Labels(value, expectation.score_gradient())
            return Labels(value, derivative(value, x, graph=False))

        def with_fitted_z(x: Tensor, value: Tensor, gradient: Tensor) -> Labels:
            """Return the labels of U_k, given those of E[U_{k+1}], with the fitted Z_k inside H."""
            x = tracked(x)
            base = Labels(value, gradient).near(x)
            hessian = Expectation(interval, x, rng).hessian() if fully_nonlinear else None
            z = regression.now.gradient(x)
            label = interval.implicit_value(x, base, interval.dt, base, z, hessian)
            return Labels(label, derivative(label, x, graph=False))

        def with_drawn_z(x: Tensor) -> Labels:
            """Return the labels of U_k, with the gradient of the sampled E[U_{k+1}] inside H."""
            x = tracked(x)
            expectation = Expectation(interval, x, rng)
            base = expectation.value(interval.ahead)
            z = derivative(base, x)
            label = interval.implicit_value(x, base, interval.dt, base, z, expectation.hessian())
            return Labels(label, derivative(label, x, graph=False))

        cost, fully_nonlinear = regression.now.cost, interval.problem.fully_nonlinear
        if not regression.has_z and not interval.jumps:
            # U_k's own gradient inside H would make the scheme implicit, and far more biased.
            regression.fit_value(Labels(*in_chunks(with_drawn_z, x, cost=cost)))
            return
        labels = Labels(*in_chunks(expected, x, cost=cost))
        regression.fit_gradient(labels)
        regression.fit_value(Labels(*in_chunks(with_fitted_z, x, *labels, cost=cost)))

    def target(self, interval: Interval, now: Trained, x: Tensor, rng: Rng) -> Tensor:
        """Return a fresh label [batch] of U_k at the clouds x, to measure the residual of `now`."""
        x = tracked(x) if interval.steerable else x
        expectation = Expectation(interval, x, rng)
        base = expectation.value(now)
        z = now.gradient(x) if interval.jumps else derivative(base, x, graph=False)
        hessian = expectation.hessian()
        return interval.implicit_value(x, base, interval.dt, base, z.detach(), hessian)
