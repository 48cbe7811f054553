"""Deep backward dynamic programming: the minimiser of the loss of Algorithms 1 and 2.

Z_k = D E[U_{k+1}]        U_k = E[U_{k+1}] + dt H(t_k, x, U_k, Z_k, E[D Z_{k+1}])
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
    def train(self, interval: Interval, x: Tensor, rng: Rng, regression: Regression) -> None:
        def expected(x: Tensor) -> Labels:
            x = tracked(x)
            expectation = Expectation(interval, x, rng)
            value = expectation.value(interval.ahead)
            if interval.jumps:
                return Labels(value, expectation.score_gradient())
            return Labels(value, derivative(value, x, graph=False))

        def with_fitted_z(x: Tensor, value: Tensor, gradient: Tensor) -> Labels:
            x = tracked(x)
            base = Labels(value, gradient).near(x)
            hessian = Expectation(interval, x, rng).hessian() if fully_nonlinear else None
            z = regression.now.gradient(x)
            label = interval.implicit_value(x, base, interval.dt, base, z, hessian)
            return Labels(label, derivative(label, x, graph=False))

        def with_drawn_z(x: Tensor) -> Labels:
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
        x = tracked(x) if interval.steerable else x
        expectation = Expectation(interval, x, rng)
        base = expectation.value(now)
        z = now.gradient(x) if interval.jumps else derivative(base, x, graph=False)
        hessian = expectation.hessian()
        return interval.implicit_value(x, base, interval.dt, base, z.detach(), hessian)
