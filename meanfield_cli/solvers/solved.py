"""This module defines `SolvedModel`, the interface of a solver's answer.

Through it the rest of the package reads the value, the control, the law, simulated paths and the
state to store, without knowing which solver produced them.
"""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from meanfield_cli.core.arrays import Array
from meanfield_cli.core.rng import Rng
from meanfield_cli.errors import NotLearned
from meanfield_cli.events import Step
from meanfield_cli.model.base import Problem
from meanfield_cli.model.breaks import breaks_of
from meanfield_cli.model.checks.probes import forward_path, probes
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.resizing import finite, with_size
from meanfield_cli.model.stand_in import resized
from meanfield_cli.numerics.simulation.feedback import Feedback
from meanfield_cli.numerics.times import divided
from meanfield_cli.solvers import statistics
from meanfield_cli.solvers.trained_range import outside_span

if TYPE_CHECKING:
    from meanfield_cli.solvers.grid.mesh import Mesh
    from meanfield_cli.solvers.outcome import Outcome


# A simulation on the whole space takes at least this many time steps.
LEAST_STEPS = 40
# Two versions of a problem are compared on clouds of at most this many particles.
COMPARED_PARTICLES = 128


class Action(NamedTuple):
    """A control [batch, N, control_size], with the value's derivatives if they are available.

    The `gradient` [batch, N, d] and the Hessian's `diagonal` blocks [batch, N, d, d] give a control
    variate that cancels most of the noise of a simulated cost.
    """

    control: Tensor
    gradient: Tensor | None = None
    diagonal: Tensor | None = None


class LossCurve(NamedTuple):
    """The points of the figure that shows how a solve converged, and the labels of its axes."""

    points: list[tuple[int, float]]
    x_label: str = "round of training"
    y_label: str = "loss"

    @classmethod
    def by_round(cls, losses: Sequence[Step]) -> LossCurve:
        """Return the curve of a method that trains one network in rounds of iterations."""
        by_index = {each.index + 1: each.loss for each in losses if each.stage in ("solve", "fit")}
        return cls(sorted(by_index.items()))


class LawOnMesh(Protocol):
    """A law that is known at the nodes of a mesh, and can be drawn as a density.

    `masses` are [times, nodes], and `controls` are [times, nodes, control_size].
    """

    problem: ControlProblem
    mesh: Mesh
    times: Sequence[float]
    masses: Array
    controls: Array

    @property
    def statistic_names(self) -> list[str]:
        """The names of the prices and of the observables."""

    def at(self, t: float, rows: Array) -> Array:
        """Interpolate to the time t an array that has a row for each of the `times`."""

    def coefficients(self, name: str, t: float) -> Array:
        """Return that function of the problem at the nodes, as [components, nodes]."""


class SolvedModel(ABC):
    """A solver's answer. Clouds x are tensors [batch, N, d] on the model's device.

    A subclass gives the value function, the control and its stored state. The other methods have
    defaults that suit networks on the whole space, whose law is found by simulation.
    """

    problem: Problem
    # These are the solver's own times, from the start to the horizon.
    times: Sequence[float]

    @abstractmethod
    def value(self, t: float, x: Tensor) -> Tensor:
        """Return v(t, x), as [batch]."""

    @abstractmethod
    def gradient(self, t: float, x: Tensor) -> Tensor:
        """Return the gradient of v in x, as [batch, N, d]."""

    @abstractmethod
    def hessian_diagonal(self, t: float, x: Tensor) -> Tensor:
        """Return each particle's own block of the Hessian of v, as [batch, N, d, d]."""

    @abstractmethod
    def action(self, t: float, x: Tensor) -> Action:
        """Return the solved control, with any derivatives that make a control variate."""

    @abstractmethod
    def span(self, t: float) -> Tensor:
        """Return [2, 4, d]: the least and the largest `cloud_statistics` that it covers at t."""

    @abstractmethod
    def state(self) -> dict[str, Tensor]:
        """Return the tensors from which the solver's `restore` rebuilds this model."""

    @property
    def parameter_count(self) -> int | None:
        """The number of weights in the value's network at one time step, or else None."""
        return None

    def control(self, t: float, x: Tensor) -> Tensor:
        """Return the solved control, as [batch, N, control_size]."""
        return self.action(t, x).control

    def player_values(self, t: float, x: Tensor) -> Tensor:
        """Return each player's own cost from t on, as [batch, N]."""
        raise NotLearned("this solution does not give each player a value")

    def player_gradients(self, t: float, x: Tensor) -> Tensor:
        """Return the derivative of each player's value in their own state, as [batch, N, d]."""
        raise NotLearned("this solution does not give each player a value")

    def stops(self, t: float, x: Tensor) -> Tensor:
        """Return whether it is best to stop at t, as [batch]."""
        raise NotLearned("this solution has no stopping rule")

    def stream(self, seed: int | str) -> Rng:
        """Return a stream of random numbers with the model's device and precision."""
        like = self.span(self.times[0])
        return Rng(seed, like.device, like.dtype)

    def evaluation_warning(self, t: float, x: Tensor) -> str | None:
        """Return why the value and the control cannot be trusted at those clouds, or None."""
        return outside_span(x, self.span(t), t)

    def simulation_warning(self, t: float, x: Tensor) -> str | None:
        """Return why paths that start from those clouds cannot be trusted, or None."""
        return self.evaluation_warning(t, x)

    def with_fewer_particles(self, problem: Problem, size: int, rng: Rng) -> Problem:
        """Return the problem with at most `size` particles, if the answer holds for that too."""
        return resized(problem, size, rng)

    def initial_clouds(self, problem: Problem, rng: Rng, batch: int) -> Tensor:
        """Draw clouds from the initial law. `problem` is the solved one, with any finite N."""
        return problem.sample_initial(rng, batch)

    def feedback(self, problem: ControlProblem, N: int) -> Feedback:
        """Return the problem's dynamics under the solved control, for clouds of N particles.

        Each cloud represents the problem's whole population, which may be larger.
        """
        sized = with_size(problem, N)
        control = torch.enable_grad()(for_problem(self, sized).control)
        return Feedback(sized, control, population=problem.N)

    def simulation_times(
        self, problem: ControlProblem, start: float, wanted: Sequence[float]
    ) -> list[float]:
        """Return the times of a simulation from `start` through the `wanted` ones.

        They include the solver's own times. Each gap between any of those has an even number of
        steps, so that a simulation on every second time can measure the error of the steps.
        """
        end, rounding = max(wanted), 1e-9 * (max(wanted) - start)
        own = [t for t in self.times if min(abs(t - s) for s in wanted) > rounding]
        knots = sorted({start, *wanted, *(t for t in own if start < t < end)})
        knots = self._with_breaks(problem, knots)
        least = self._least_steps(problem, end - start)
        shares = ((later - t) / (end - start) for t, later in pairwise(knots))
        return divided(knots, [2 * math.ceil(least / 2 * share) for share in shares])

    def _with_breaks(self, problem: ControlProblem, knots: list[float]) -> list[float]:
        """Return the times `knots`, with those added at which the model changes abruptly."""
        return breaks_of(problem, self.stream(0)).added_to(knots)

    def _least_steps(self, problem: ControlProblem, length: float) -> float:
        """Return the fewest steps that a simulation of that length may take."""
        return LEAST_STEPS

    def laws(
        self, outcome: Outcome, times: Sequence[float], seed: int
    ) -> list[tuple[Array, Array]]:
        """Return one particle's law at each time, as weighted points.

        The first array of a pair is [points, d + control_size], with each point's coordinates and
        its control. The second is [points], with their masses.
        """
        return statistics.simulated_laws(outcome, times, seed)

    def choice_columns(self, t: float) -> dict[str, Array]:
        """Return the law's further columns at t, for stopped particles and for impulses."""
        return {}

    def moment_columns(
        self, outcome: Outcome, times: Sequence[float], seed: int
    ) -> dict[str, tuple[Array, Array]]:
        """Return each moment, price and observable by name: its values [times] and their errors."""
        return statistics.simulated_moments(outcome, times, seed)

    @property
    def has_moment_errors(self) -> bool:
        """Whether `moment_columns` can measure its errors. Otherwise they are infinite."""
        return True

    @property
    def law_on_mesh(self) -> LawOnMesh | None:
        """The law as a density on a mesh, if it is known that way and not by simulation."""
        return None

    def loss_curve(self, losses: Sequence[Step]) -> LossCurve:
        """Return the curve of convergence, given the steps that the solve has reported."""
        return LossCurve.by_round(losses)

    def fingerprint(self, problem: Problem) -> dict[str, Tensor]:
        """Return the outputs of a problem's functions at reproducible random inputs, by name.

        Comparing two fingerprints shows whether a problem is still the one that was solved.
        """
        small = resized(finite(problem), COMPARED_PARTICLES, Rng("size"))
        found = {"sample_initial": small.sample_initial(Rng("start"), 2)}
        for n, (t, x) in enumerate(forward_path(small, Rng("path"))):
            rng = Rng(n)
            for probe in probes(small, t, x, rng):
                found[f"{probe.name} {n}"] = probe.total(rng.normal(*x.shape))
        return found | {"discount": torch.tensor(getattr(problem, "discount", 0.0))}


AnyModel = TypeVar("AnyModel", bound=SolvedModel)


def for_problem(model: AnyModel, problem: Problem) -> AnyModel:
    """Return a shallow copy of the model for a version of its problem, such as another N."""
    model = copy.copy(model)
    vars(model).update(problem=problem)
    return model
