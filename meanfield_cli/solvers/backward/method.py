"""This module defines `Method`, through which a solver plugs into the loop in `rounds`.

The loop calls `start` once. In each round it calls `train` and then `estimate`, and searches for a
better solution with the help of `solved_path`, `solved_control` and `instant`. It calls `completed`
on a round that may be the answer. A trip is a simple control that takes the particles to a distant
region: see `search.regions`.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from meanfield_cli.core.rng import Rng
from meanfield_cli.core.values import set_by_user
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

# If two problems' fields differ by at most this share, the law of one is taken to lie within the
# training clouds of the other.
NEARBY_DISTANCE = 0.25

# A trip to another region is simulated with this many time steps.
SEARCH_STEPS = 24


class Pass(NamedTuple):
    """The result of a round's training.

    `timeline` holds the networks, which were trained with these `settings` at this level of
    `detail`. `iterate` is the state of policy iteration from which the next round starts.
    """

    timeline: Timeline
    settings: Settings
    detail: int
    iterate: Iterate


class Allowance(NamedTuple):
    """What a round's estimate of its error may spend, and what that error is relative to.

    `left` is the work that remains of `max_work`, and `training` is the work that the round's
    training took. `last` says that no round with more time steps can follow. Errors are relative to
    the larger of |value| and `floor`.
    """

    left: float
    training: float
    last: bool
    floor: float


class Method:
    """The solver's own parts of a solve in rounds. The defaults suit a planner's problem or a PDE.

    `near` is the outcome of a nearby problem, from which the solve may start. If a `trip` to a
    cheaper region is set, the solve starts from that instead.
    """

    # This is the lowest level of detail at which the method can train.
    least_detail = 0
    # A round is compared with solves on fewer time steps. The coarsest has its steps divided by
    # this.
    coarsening = 1
    # If true, the method's steps can carry the value of a cheaper region across a ridge of the
    # value function, once clouds have been there. Only such a method can start again from a trip.
    crosses_ridges = False
    trip: Trip | None = None

    def __init__(
        self, grid: TimeGrid, settings: Settings, rng: Rng, near: Outcome | None = None
    ) -> None:
        self.grid, self.settings, self.rng, self.near = grid, settings, rng, near
        # The networks are finally evaluated on this problem, which may have more particles.
        self.whole: Problem = grid.problem
        self.limit = LimitOnGrid(grid.problem, settings, grid.dynamics.has_common_noise)

    @property
    def known(self) -> Timeline | None:
        """The networks of `near`, stretched over this problem's horizon, or None without any."""
        model = self.near and self.near.model
        return retimed(model, self.grid.problem) if isinstance(model, Timeline) else None

    @property
    def skips_iteration(self) -> bool:
        """True if `near` is so good a start that the main pass needs no policy iteration first."""
        near = self.near
        if near is None or self.known is None or near.status != "ok":
            return False
        return distance(near.problem, self.grid.problem) <= NEARBY_DISTANCE

    def first_size(self, cold: Size, least_detail: int) -> Size:
        """Return the size of the first round, which is `cold` unless a nearby solve suggests one.

        If `near` is close and both solves have an `accuracy`, the first round takes the size that
        `near` needed, or a smaller one if `near` had accuracy to spare.
        """
        near, settings = self.near, self.settings
        if not (near and self.skips_iteration and near.settings.accuracy and settings.accuracy):
            return cold
        least = Size(settings.check.steps if self.free_steps else cold.steps, least_detail)
        controller = Controller(settings.accuracy, self.free_steps, math.inf)
        return controller.resumed(Size(near.settings.N_T, near.report.detail), near.report, least)

    @property
    def free_steps(self) -> bool:
        """True if the solver, and not the user, chooses the number of time steps."""
        settings = self.settings
        return settings.adapts and settings.accuracy is not None and not set_by_user(settings.N_T)

    def start(self, journal: Journal) -> tuple[Iterate, Size]:
        """Return the iterate around whose law the first round trains, and that round's size."""
        return Iterate(), Size(self.first_steps(Iterate()), 0)

    def first_steps(self, iterate: Iterate) -> int:
        """Return the first round's number of time steps, given how policy iteration ended."""
        settings = self.settings
        # If policy iteration had to refine its own time grid, the time step's error is large.
        mild = settings.is_loose and iterate.steps <= FIRST_STEPS
        usual = max(settings.check.steps, iterate.steps * (1 if mild else 2))
        return usual if self.free_steps else settings.N_T

    def fewest_steps(self) -> int:
        """Return the time steps of the quick pass that gives some answer when time has run out."""
        return max(min(FIRST_STEPS, self.settings.N_T), self.grid.least_steps)

    def through_breaks(self, size: Size) -> Size:
        """Return the size, with enough steps for even the coarsest grid to hold the model's breaks.

        A break is a time at which the model's functions jump or change quickly.
        """
        least = self.grid.least_steps
        if least == 1:
            return size
        return size._replace(steps=self.coarsening * max(-(-size.steps // self.coarsening), least))

    def train(self, size: Size, iterate: Iterate, journal: Journal) -> Pass:
        """Train one round's networks at that size, on clouds around the law of the iterate."""
        raise NotImplementedError

    def settings_at(self, size: Size) -> Settings:
        """Return the settings with the number of time steps and the network for that size."""
        return replace(grown(self.settings, self.grid.problem.d, size.detail), N_T=size.steps)

    def residuals(self, model: Timeline) -> BackwardScheme:
        """Return the scheme whose residuals add up to the model's error."""
        return scheme_named(SEMI_LAGRANGIAN)

    def solved_path(self, model: Timeline, rng: Rng) -> tuple[TimeGrid, Trajectory]:
        """Return a time grid, and a few clouds of its problem that follow the model's control.

        That problem may have fewer particles than the one that is being solved.
        """
        raise NotImplementedError

    def again(self, trip: Trip) -> "Method | None":
        """Return a fresh method that starts from the trip, or None if this method cannot do so."""
        if not self.crosses_ridges:
            return None
        other = type(self)(self.grid, self.settings, self.rng)
        other.trip = trip
        return other

    @property
    def population(self) -> float:
        """The number of particles that a cloud represents in `density` and `pair_mean`.

        The default, infinity, is for a method whose clouds represent only themselves.
        """
        return math.inf

    def search_times(self, model: Timeline) -> list[float]:
        """Return the times on which trips to other regions are simulated."""
        return self.grid.breaks.added_to(self.grid.problem.probing_times(SEARCH_STEPS + 1))

    def solved_control(self, model: Timeline, problem: ControlProblem) -> Control:
        """Return the model's control for a version of its problem with other cloud sizes."""
        control: Control = torch.enable_grad()(for_problem(model, problem).control)
        return control

    def may_have_wells(self, problem: ControlProblem, x: Tensor) -> bool:
        """Return whether to search for other wells: local minima of the Hamiltonian in a control.

        The search is skipped for a fully nonlinear problem whose Hamiltonian is quadratic in the
        control. A fitted Hessian can make that parabola concave, and the control is then restrained
        on purpose.
        """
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
        """Return the report's `zero_scale`, or None to have it measured along the `solved_path`."""
        return None

    def estimate(
        self, made: Pass, allowance: Allowance, journal: Journal
    ) -> tuple[Timeline, Report]:
        """Audit a round, and return its networks and the report of their value and error.

        The networks that are returned may have corrected levels, which are their additive
        constants.
        """
        raise NotImplementedError

    def completed(self, model: Timeline, report: Report, journal: Journal) -> Report:
        """Return the report with the figures that are worth measuring only for the final answer."""
        return report


def most_iterations(settings: Settings) -> float:
    """Return the limit on all passes of policy iteration: `train.pilots` if set, or infinity."""
    count = getattr(settings.train, "pilots", 0)
    return count if set_by_user(count) else math.inf


def distance(first: Problem, second: Problem) -> float:
    """Return the largest relative difference between the problems' numeric fields, from 0 to 2."""
    ours, theirs = numeric_fields(first), numeric_fields(second)
    pairs = [(ours.get(name, 0.0), theirs.get(name, 0.0)) for name in ours | theirs]
    return max((abs(a - b) / max(abs(a), abs(b)) for a, b in pairs if a != b), default=0.0)
