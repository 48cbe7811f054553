"""This module defines the interface of a scheme, which is the rule for one step backward in time.

A scheme makes labels, the Monte Carlo estimates of the value to which a step's networks are fitted.
It also measures the one-step residual of networks that are already trained.
"""

import pkgutil
from dataclasses import replace

from torch import Tensor

from meanfield_cli.core.rng import Rng
from meanfield_cli.kinds import SCHEMES, SchemeKind
from meanfield_cli.numerics.simulation.step import Transition
from meanfield_cli.solvers.backward.interval import Interval
from meanfield_cli.solvers.backward.networks.snapshot import Regression, Snapshot, Trained
from meanfield_cli.solvers.backward.steering import linearise, steered_step
from meanfield_cli.solvers.backward.time_grid import TimeGrid


class BackwardScheme:
    """A rule for one step backward in time. Its `kind` gives its order and its other properties."""

    # If true, the scheme's residuals are those of the PDE that H defines.
    follows_the_equation = True

    def __init__(self, kind: SchemeKind) -> None:
        self.kind = kind

    def train(self, interval: Interval, x: Tensor, rng: Rng, regression: Regression) -> None:
        """Make the labels at the clouds x, and pass them to the `regression` to be fitted."""
        raise NotImplementedError

    def residual(self, interval: Interval, now: Snapshot, x: Tensor, rng: Rng) -> Transition:
        """Return the one-step residual of `now` at the clouds x, as the cost of a transition.

        The residual is a label less the value of `now`. The transition is a step of the process
        along which errors propagate (see `steering`), so the discounted sum of the residuals along
        its paths estimates the error of the value.
        """
        raise NotImplementedError

    def effort(self, grid: TimeGrid) -> int:
        """Return the work of one particle-step, as a multiple of that of the simplest problem."""
        return grid.problem.d * (3 if grid.traits.few_directions else 1)


class ExplicitScheme(BackwardScheme):
    """A scheme whose labels follow the forward process and evaluate H on a network."""

    def target(self, interval: Interval, now: Trained, x: Tensor, rng: Rng) -> Tensor:
        """Return a label [batch]: an estimate of the value that `now` should have at x."""
        raise NotImplementedError

    def residual(self, interval: Interval, now: Snapshot, x: Tensor, rng: Rng) -> Transition:
        assert isinstance(now, Trained)
        problem, t, dt = interval.problem, interval.t, interval.dt
        values = now if problem.fully_nonlinear else now.alone()
        linear = linearise(problem, values, t, x, interval.steerable)
        # No gradient label is needed here, so the control variate need not be differentiated.
        label = self.target(replace(interval, collective=False), now, x, rng).detach()
        end = steered_step(interval.dynamics, linear, t, x, dt, interval.dynamics.draw(rng, x, dt))
        return Transition(end, label - linear.value, (dt * linear.rate).exp())


def scheme_named(name: str) -> BackwardScheme:
    """Return the time step of the scheme that has that name."""
    kind = SCHEMES[name]
    assert kind.step, f"scheme={name} makes no labels"
    scheme: BackwardScheme = pkgutil.resolve_name(kind.step)(kind)
    return scheme
