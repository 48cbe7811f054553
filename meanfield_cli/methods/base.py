"""What the rounds of a solve ask of a method."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from meanfield_cli.approx.sizes import CLOUD_SIZE, grown
from meanfield_cli.approx.timeline import Timeline, for_problem, retimed
from meanfield_cli.core.rng import Rng
from meanfield_cli.core.values import typed
from meanfield_cli.engine.iteration import FIRST_STEPS, Iterate
from meanfield_cli.engine.journal import Journal
from meanfield_cli.engine.policies import FORWARD, Greedy
from meanfield_cli.engine.survey import SOLVED_STEPS, solved_path
from meanfield_cli.estimate.outcome import Outcome
from meanfield_cli.estimate.report import Report
from meanfield_cli.estimate.value import ValueEstimator
from meanfield_cli.galerkin.start import Control
from meanfield_cli.kinds import STABLE
from meanfield_cli.methods.controller import Controller, Size
from meanfield_cli.methods.controls_check import Instant
from meanfield_cli.methods.limit import LimitOnGrid
from meanfield_cli.methods.regions import Trip
from meanfield_cli.methods.warm import NEAR, distance
from meanfield_cli.model.base import Problem
from meanfield_cli.model.checks.probes import Trajectory
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.response import control_form, heights_of
from meanfield_cli.schemes.base import BackwardScheme, scheme_named
from meanfield_cli.schemes.time_grid import TimeGrid
from meanfield_cli.settings import Settings

# Particles that a check may sample for each one trained on. Beyond that a finer round is cheaper.
SAMPLING_SHARE = 6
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
        """The rule by which the model's errors are summed."""
        return scheme_named(STABLE)

    def solved_path(self, model: Timeline, rng: Rng) -> tuple[TimeGrid, Trajectory]:
        """A few clouds where the solution takes them, and the grid that they are of."""
        grid, steered = self.grid.with_steps(SOLVED_STEPS), self.grid.traits.steerable
        grid = grid.with_particles(CLOUD_SIZE[0]) if self.settings.net.kind.symmetric else grid
        if not steered and not grid.dynamics.exact:
            grid = grid.with_steps(max(len(model.steps), SOLVED_STEPS))  # a stiff drift needs them
        return grid, solved_path(grid, Greedy(model.alone().at) if steered else FORWARD, rng)

    def again(self, trip: Trip) -> "Method | None":
        """Return a fresh method that starts from the trip, unless this kind cannot."""
        if not self.settings.scheme.kind.crosses_ridges:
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
        sized = for_problem(model, problem)
        control: Control = torch.enable_grad()(lambda t, x: sized.action(t, x, False).control)
        return control

    def may_have_wells(self, problem: ControlProblem, x: Tensor) -> bool:
        """A parabola that a fitted Hessian bends downward is restrained on purpose."""
        return not (problem.fully_nonlinear and control_form(problem, x).parabolic)

    def instant(self, model: Timeline, problem: ControlProblem, t: float, x: Tensor) -> Instant:
        """Return the model's controls at the clouds x, and their Hamiltonians."""
        sized, N = for_problem(model, problem), x.shape[1]
        gamma = N * sized.hessian_diagonal(t, x) if problem.fully_nonlinear else None
        heights = heights_of(problem, t, x, N * sized.gradient(t, x), gamma)
        a, coupled = sized.action(t, x, False).control, control_form(problem, x).coupled
        return Instant(a.detach(), heights, coupled, problem.alive(x))

    def floor(self, made: Pass) -> float | None:
        """The report's `zero_scale`, if the method needs no `solved_path` for it."""
        return None

    def estimate(
        self, made: Pass, allowance: Allowance, journal: Journal
    ) -> tuple[Timeline, Report]:
        """The networks with their levels corrected, and their value."""
        settings, grid = made.settings, self.grid.with_steps(made.settings.N_T)
        estimator = ValueEstimator(
            grid, settings, made.timeline, made.detail, allowance.floor, self.rng, journal
        )
        if settings.accuracy is None or not settings.adapts:
            return estimator.on_own_grid()
        work = allowance.left / 4  # for the check's three grids' worth
        share = work if allowance.last else min(work, SAMPLING_SHARE * allowance.training)
        path = max(grid.steps, settings.check.steps) * scheme_named(STABLE).effort(grid)
        particles, reserve = int(share / path), int(work / path)
        if typed(settings.check.particles):
            particles = reserve = settings.check.particles
        return estimator.at_step_zero(particles, reserve, allowance.last)

    def completed(self, model: Timeline, report: Report, journal: Journal) -> Report:
        """With what is measured only of the answer."""
        return report


def most_iterations(settings: Settings) -> float:
    """Of policy iteration, in all."""
    count = getattr(settings.train, "pilots", 0)
    return count if typed(count) else math.inf
