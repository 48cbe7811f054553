"""What the rounds of a solve ask of a method."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from meanfield_cli.core.rng import Rng
from meanfield_cli.core.values import typed
from meanfield_cli.kinds import SEMI_LAGRANGIAN
from meanfield_cli.model.base import Problem
from meanfield_cli.model.checks.probes import Trajectory
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.fields import numeric_fields
from meanfield_cli.model.response import control_form, heights_of
from meanfield_cli.numerics.controller import Controller, Size
from meanfield_cli.numerics.journal import Journal
from meanfield_cli.numerics.report import Report
from meanfield_cli.numerics.simulation.feedback import Control
from meanfield_cli.settings import Settings
from meanfield_cli.solvers.backward.grid_limit import LimitOnGrid
from meanfield_cli.solvers.backward.iteration import FIRST_STEPS, Iterate
from meanfield_cli.solvers.backward.networks.timeline import Timeline, retimed
from meanfield_cli.solvers.backward.scheme import BackwardScheme, scheme_named
from meanfield_cli.solvers.backward.search.controls import HamiltonianView
from meanfield_cli.solvers.backward.search.regions import Trip
from meanfield_cli.solvers.backward.sizes import grown
from meanfield_cli.solvers.backward.time_grid import TimeGrid
from meanfield_cli.solvers.outcome import Outcome
from meanfield_cli.solvers.solved import for_problem

# Fields that differ by at most this share leave the law within the training clouds of the start.
NEAR = 0.25

# The steps of a trip to another region.
SEARCH_STEPS = 24


class Pass(NamedTuple):
    """Networks, the settings and the detail that they were trained with, and what follows them."""

    timeline: Timeline
    settings: Settings
    detail: int
    iterate: Iterate


class Allowance(NamedTuple):
    """For an estimate: the work that is `left`, that of the round's `training`, whether it is the
    `last` round, and the `floor` under the size that errors are relative to.
    """

    left: float
    training: float
    last: bool
    floor: float


class Method:
    """A planner's problem or a PDE, unless a subclass says otherwise.

    `near` is a solution of a nearby problem, to start from. A `trip` to a cheaper region takes its
    place.
    """

    least_detail = 0
    # The round's steps are divided by this for the coarsest solve that it is compared with.
    coarsening = 1
    # Its steps carry the value of a cheaper region across a ridge, once clouds have been there.
    crosses_ridges = False
    trip: Trip | None = None

    def __init__(
        self, grid: TimeGrid, settings: Settings, rng: Rng, near: Outcome | None = None
    ) -> None:
        self.grid, self.settings, self.rng, self.near = grid, settings, rng, near
        # The problem that the networks are evaluated on, which may have more particles.
        self.whole: Problem = grid.problem
        self.limit = LimitOnGrid(grid.problem, settings, grid.dynamics.has_common_noise)

    @property
    def known(self) -> Timeline | None:
        """The networks of `near`, for this problem."""
        model = self.near and self.near.model
        return retimed(model, self.grid.problem) if isinstance(model, Timeline) else None

    @property
    def skips_iteration(self) -> bool:
        """Those are so near that the main pass will take the law the rest of the way."""
        near = self.near
        if near is None or self.known is None or near.status != "ok":
            return False
        return distance(near.problem, self.grid.problem) <= NEAR

    def first_size(self, cold: Size, least_detail: int) -> Size:
        """What the nearby problem needed, if it was solved for an accuracy too."""
        near, settings = self.near, self.settings
        if not (near and self.skips_iteration and near.settings.accuracy and settings.accuracy):
            return cold
        least = Size(settings.check.steps if self.free_steps else cold.steps, least_detail)
        controller = Controller(settings.accuracy, self.free_steps, math.inf)
        return controller.resumed(Size(near.settings.N_T, near.report.detail), near.report, least)

    @property
    def free_steps(self) -> bool:
        """Whether rounds may take more time steps."""
        settings = self.settings
        return settings.adapts and settings.accuracy is not None and not typed(settings.N_T)

    def start(self, journal: Journal) -> tuple[Iterate, Size]:
        """The policy to train around, and the size of the first round."""
        return Iterate(), Size(self.first_steps(Iterate()), 0)

    def first_steps(self, iterate: Iterate) -> int:
        settings = self.settings
        # Where policy iteration has needed more steps than its first, the time error is large.
        mild = settings.is_loose and iterate.steps <= FIRST_STEPS
        usual = max(settings.check.steps, iterate.steps * (1 if mild else 2))
        return usual if self.free_steps else settings.N_T

    def fewest_steps(self) -> int:
        """Of a pass that is made only to have some answer."""
        return max(min(FIRST_STEPS, self.settings.N_T), self.grid.least_steps)

    def through_breaks(self, size: Size) -> Size:
        """Return the size, with more steps if a round's grids could not hold the model's breaks."""
        least = self.grid.least_steps
        if least == 1:
            return size
        return size._replace(steps=self.coarsening * max(-(-size.steps // self.coarsening), least))

    def train(self, size: Size, iterate: Iterate, journal: Journal) -> Pass:
        raise NotImplementedError

    def settings_at(self, size: Size) -> Settings:
        return replace(grown(self.settings, self.grid.problem.d, size.detail), N_T=size.steps)

    def residuals(self, model: Timeline) -> BackwardScheme:
        """Return the scheme whose residuals add up to the model's error."""
        return scheme_named(SEMI_LAGRANGIAN)

    def solved_path(self, model: Timeline, rng: Rng) -> tuple[TimeGrid, Trajectory]:
        """Return a few clouds that follow the model's control, and the grid of their problem."""
        raise NotImplementedError

    def again(self, trip: Trip) -> "Method | None":
        """Return a fresh method that starts from the trip, unless this kind cannot."""
        if not self.crosses_ridges:
            return None
        other = type(self)(self.grid, self.settings, self.rng)
        other.trip = trip
        return other

    @property
    def population(self) -> float:
        """The number of particles that a cloud stands for in `density`; infinite for its own."""
        return math.inf

    def search_times(self, model: Timeline) -> list[float]:
        """Return the times on which trips to other regions are simulated."""
        return self.grid.breaks.added_to(self.grid.problem.probing_times(SEARCH_STEPS + 1))

    def solved_control(self, model: Timeline, problem: ControlProblem) -> Control:
        """Return the model's control for a version of its problem with other cloud sizes."""
        control: Control = torch.enable_grad()(for_problem(model, problem).control)
        return control

    def may_have_wells(self, problem: ControlProblem, x: Tensor) -> bool:
        """A parabola that a fitted Hessian bends downward is restrained on purpose."""
        return not (problem.fully_nonlinear and control_form(problem, x).parabolic)

    def instant(
        self, model: Timeline, problem: ControlProblem, t: float, x: Tensor
    ) -> HamiltonianView:
        """Return the model's controls at the clouds x, and their Hamiltonians."""
        sized, N = for_problem(model, problem), x.shape[1]
        gamma = N * sized.hessian_diagonal(t, x) if problem.fully_nonlinear else None
        heights = heights_of(problem, t, x, N * sized.gradient(t, x), gamma)
        a, coupled = sized.control(t, x), control_form(problem, x).coupled
        return HamiltonianView(a.detach(), heights, coupled, problem.alive(x))

    def floor(self, made: Pass) -> float | None:
        """The report's `zero_scale`, if the method needs no `solved_path` for it."""
        return None

    def estimate(
        self, made: Pass, allowance: Allowance, journal: Journal
    ) -> tuple[Timeline, Report]:
        """Return the networks with their levels corrected, and the report of their value."""
        raise NotImplementedError

    def completed(self, model: Timeline, report: Report, journal: Journal) -> Report:
        """With what is measured only of the answer."""
        return report


def most_iterations(settings: Settings) -> float:
    """Of policy iteration, in all."""
    count = getattr(settings.train, "pilots", 0)
    return count if typed(count) else math.inf


def distance(first: Problem, second: Problem) -> float:
    """The largest relative difference of a numeric field, which is at most 2."""
    ours, theirs = numeric_fields(first), numeric_fields(second)
    pairs = [(ours.get(name, 0.0), theirs.get(name, 0.0)) for name in ours | theirs]
    return max((abs(a - b) / max(abs(a), abs(b)) for a, b in pairs if a != b), default=0.0)
