"""What the loops ask of a backward scheme."""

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
    """Its order, and what else it can do, stand in its `kind`."""

    # Its residuals are those of the equation that H defines.
    follows_the_equation = True

    def __init__(self, kind: SchemeKind) -> None:
        self.kind = kind

    def train(self, interval: Interval, x: Tensor, rng: Rng, regression: Regression) -> None:
        """Make this step's labels, and have them fitted."""
        raise NotImplementedError

    def residual(self, interval: Interval, now: Snapshot, x: Tensor, rng: Rng) -> Transition:
        """A step of the process along which errors travel. Its cost is a label less `now`."""
        raise NotImplementedError

    def effort(self, grid: TimeGrid) -> int:
        """The work of one particle-step, in those of the simplest problem."""
        return grid.problem.d * (3 if grid.traits.few_directions else 1)


class ExplicitScheme(BackwardScheme):
    """Its labels follow the forward process, and evaluate H on a network."""

    def target(self, interval: Interval, now: Trained, x: Tensor, rng: Rng) -> Tensor:
        """An estimate [batch] of what `now` should equal at x."""
        raise NotImplementedError

    def residual(self, interval: Interval, now: Snapshot, x: Tensor, rng: Rng) -> Transition:
        assert isinstance(now, Trained)
        problem, t, dt = interval.problem, interval.t, interval.dt
        values = now if problem.fully_nonlinear else now.alone()
        linear = linearise(problem, values, t, x, interval.steerable)
        # There are no gradient labels here, so nothing is collective.
        label = self.target(replace(interval, collective=False), now, x, rng).detach()
        end = steered_step(interval.dynamics, linear, t, x, dt, interval.dynamics.draw(rng, x, dt))
        return Transition(end, label - linear.value, (dt * linear.rate).exp())


def scheme_named(name: str) -> BackwardScheme:
    """Return the time step of the scheme that has that name."""
    kind = SCHEMES[name]
    assert kind.step, f"scheme={name} makes no labels"
    scheme: BackwardScheme = pkgutil.resolve_name(kind.step)(kind)
    return scheme
