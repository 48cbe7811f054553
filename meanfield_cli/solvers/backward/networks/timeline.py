"""This module joins the networks of all time steps into one function of time and clouds."""

import bisect
import copy
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Self, TypeVar

from torch import Tensor

from meanfield_cli.core.rng import Rng
from meanfield_cli.events import Step
from meanfield_cli.model.base import Problem
from meanfield_cli.model.breaks import breaks_of
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.numerics.times import stretched
from meanfield_cli.settings import Settings
from meanfield_cli.solvers.backward.networks.build import build_pair
from meanfield_cli.solvers.backward.networks.frame import Frame
from meanfield_cli.solvers.backward.networks.obstacle import StoppingValue, with_obstacle
from meanfield_cli.solvers.backward.networks.snapshot import Blend, Snapshot, Terminal, Trained
from meanfield_cli.solvers.solved import Action, LossCurve, SolvedModel, for_problem

# An extrapolation from two steps reaches back at most this many times the interval between them.
LONGEST_EXTRAPOLATION = 3.0


AnyTimeline = TypeVar("AnyTimeline", bound="Timeline")


def retimed(timeline: AnyTimeline, problem: Problem) -> AnyTimeline:
    """Return the same networks for a nearby problem, with their times rescaled to its horizon."""
    other = for_problem(timeline, problem)
    other.times = stretched(timeline.times, problem)
    return other


def stored_times(problem: Problem, settings: Settings, state: dict[str, Tensor]) -> list[float]:
    """Return the times of the steps in a timeline's state, and then T."""
    return [*(float(state[f"{k}/time"]) for k in range(settings.N_T)), problem.T]


def parts_of(state: dict[str, Tensor]) -> dict[int, dict[str, Tensor]]:
    """Split a timeline's state, whose keys are "k/name", into the state of each step k."""
    parts: dict[int, dict[str, Tensor]] = defaultdict(dict)
    for name, value in state.items():
        k, key = name.split("/")
        parts[int(k)][key] = value
    return parts


class Timeline(SolvedModel):
    """The solution of a backward scheme: the networks `steps[k]` at the `times[k]`, and G at T.

    `times` has one more entry than `steps`. Between two of those times the value is interpolated
    linearly.
    """

    def __init__(self, problem: Problem, times: Sequence[float], steps: Sequence[Trained]) -> None:
        self.problem, self.times, self.steps = problem, times, steps

    @property
    def parameter_count(self) -> int:
        return self.steps[0].U.parameter_count

    def index(self, t: float) -> int:
        """Return the k with times[k] <= t < times[k + 1], or else the first or the last step."""
        return max(bisect.bisect(self.times, t + 1e-12, hi=len(self.steps)) - 1, 0)

    def at(self, t: float, final: Snapshot | None = None) -> Snapshot:
        """Return the value function at t, interpolated between the two neighbouring steps.

        If one may stop at t, this is the continuation value, to which `with_obstacle` adds the
        choice to stop. `final`, if given, replaces G at T.
        """
        k = self.index(t)
        later = (t - self.times[k]) / (self.times[k + 1] - self.times[k])
        right: Snapshot = final or Terminal(self.problem)
        if k + 1 < len(self.steps):
            right = self.steps[k + 1]
        if later < 1 - 1e-9:
            right = with_obstacle(self.problem, self.times[k + 1], right)
        pairs: list[tuple[float, Snapshot]] = [(1 - later, self.steps[k]), (later, right)]
        pairs = [(weight, snapshot) for weight, snapshot in pairs if weight > 1e-9]
        return pairs[0][1] if len(pairs) == 1 else Blend(pairs)

    def along_paths(self, t: float) -> Snapshot:
        """Return the value function at t, for evaluation on paths from the initial law.

        This differs from `at` only inside the first interval. The first network may have been
        trained on little more than a point, which the paths leave at once. The value there is
        therefore extrapolated back from the second and the third step. If that would reach too far,
        or there is no third step, it is the value of the second.
        """
        second = self.times[min(1, len(self.steps) - 1)]
        if not self.times[0] < t < second - 1e-12:
            return self.at(t)
        back = (second - t) / (self.times[2] - second) if len(self.steps) > 2 else math.inf
        if back > LONGEST_EXTRAPOLATION:
            return self.at(second)
        return Blend([(1 + back, self.steps[1]), (-back, self.steps[2])])

    def _with(self, steps: Sequence[Trained]) -> Self:
        """Return a shallow copy that has these steps."""
        other = copy.copy(self)
        other.steps = steps
        return other

    def alone(self) -> Self:
        """Return the timeline without its Z networks, so that the derivatives come from U.

        The Z networks stay if the problem needs a Hessian and U, being a ReLU network, has none.
        """
        kinked = self.problem.fully_nonlinear and not all(s.U.has_curvature for s in self.steps)
        steps = self.steps if kinked else [step.alone() for step in self.steps]
        return self._with(steps)

    def raised(self, amounts: Tensor) -> Self:
        """Return the timeline with the constant `amounts[k]` added to the value of each step k."""
        pairs = zip(self.steps, amounts, strict=True)
        steps = [replace(step, U=step.U.raised(amount)) for step, amount in pairs]
        return self._with(steps)

    def clipped(self, bounds: Tensor) -> Self:
        """Return the timeline with every step's Hessian truncated at these `bounds` [2, d]."""
        return self._with([replace(step, bounds=bounds) for step in self.steps])

    def value(self, t: float, x: Tensor) -> Tensor:
        return with_obstacle(self.problem, t, self.at(t)).value(x)

    def gradient(self, t: float, x: Tensor) -> Tensor:
        return with_obstacle(self.problem, t, self.at(t)).gradient(x).detach()

    def hessian_diagonal(self, t: float, x: Tensor) -> Tensor:
        """Return the Hessian's blocks [batch, N, d, d] of the step at or before t."""
        step = with_obstacle(self.problem, t, self.steps[self.index(t)])
        return step.hessian(x).diagonal.detach()

    def stops(self, t: float, x: Tensor) -> Tensor:
        """Return [batch]: whether stopping at t is allowed and best, for each cloud."""
        return StoppingValue(self.problem, t, self.at(t)).stops(x) & self.problem.may_stop(t)

    def action(self, t: float, x: Tensor, variates: bool = True) -> Action:
        """Return the control that minimises the Hamiltonian, with derivatives of the value.

        The problem's feedback takes derivatives in the law, which are N times those in a particle.
        Unless the control needs the Hessian's blocks, they are included only if `variates` is true
        and they are cheap.
        """
        problem, N = self.problem, x.shape[1]
        assert isinstance(problem, ControlProblem)
        z, U = self.gradient(t, x), self.steps[self.index(t)].U
        if problem.fully_nonlinear:
            diagonal = self.hessian_diagonal(t, x)
            return Action(problem.feedback(t, x, N * z, N * diagonal), z, diagonal)
        variate = U.own_curvature(x).detach() if variates and U.cheap_hessian else None
        return Action(problem.feedback(t, x, N * z, None), z, variate)

    def control(self, t: float, x: Tensor) -> Tensor:
        return self.action(t, x, variates=False).control

    def loss_curve(self, losses: Sequence[Step]) -> LossCurve:
        """Return each step's loss in the pass that was kept, which need not be the last pass."""
        points = list(enumerate(step.loss for step in self.steps))
        return LossCurve(points, "time step (solved from right to left)")

    def span(self, t: float) -> Tensor:
        """Return the range [2, 4, d] of the training clouds' statistics, interpolated to t."""
        k = self.index(t)
        later = (t - self.times[k]) / (self.times[k + 1] - self.times[k])
        return self.steps[k].span.lerp(self.steps[min(k + 1, len(self.steps) - 1)].span, later)

    def state(self) -> dict[str, Tensor]:
        """Return the tensors of all steps, under keys "k/name" for the k-th step."""
        states = (step.state(t) for step, t in zip(self.steps, self.times, strict=False))
        return {f"{k}/{key}": part for k, state in enumerate(states) for key, part in state.items()}

    @classmethod
    def restored(
        cls, problem: Problem, settings: Settings, state: dict[str, Tensor], rng: Rng
    ) -> Self:
        """Rebuild a timeline from its stored `state`, on the device of `rng`."""
        if isinstance(problem, ControlProblem):
            # This finds the model's breaks, between which the best control may change its form.
            breaks_of(problem, rng)
        parts, frame = parts_of(state), Frame(rng.tensor(0.0), problem.d)
        steps = [
            Trained.restored(*build_pair(settings, frame, problem.N, rng), parts[k])
            for k in range(settings.N_T)
        ]
        return cls(problem, stored_times(problem, settings, state), steps)
