"""Whose value a backward pass learns: that of all in equilibrium, or that of one who deviates."""

import math
from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from meanfield_cli.core.rng import Rng
from meanfield_cli.kinds import SCHEMES, SEMI_LAGRANGIAN
from meanfield_cli.model.base import Problem
from meanfield_cli.model.coefficients import Coefficients
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.numerics.simulation.step import Dynamics, Transition
from meanfield_cli.solvers.backward.interval import Interval
from meanfield_cli.solvers.backward.networks.snapshot import Snapshot
from meanfield_cli.solvers.backward.scheme import BackwardScheme
from meanfield_cli.solvers.backward.time_grid import TimeGrid
from meanfield_cli.solvers.games.network import Players
from meanfield_cli.solvers.games.stage_game import StageGame
from meanfield_cli.solvers.games.trapezoid import (
    ClosedLoop,
    balanced_increments,
    cubature_increments,
    heun,
    point_count,
    trapezoid_labels,
)
from meanfield_cli.solvers.lagrangian.scheme.characteristics import characteristics_of
from meanfield_cli.solvers.lagrangian.scheme.implicit import ROUGH, Secant
from meanfield_cli.solvers.solved import SolvedModel, for_problem

# From a time and clouds to their controls.
SharedControl = Callable[[float, Tensor], Tensor]


def feedback_of(model: SolvedModel, problem: ControlProblem) -> SharedControl:
    """The model's control, for that version of its problem: it may have fewer players."""
    model = for_problem(model, problem)
    return lambda t, x: model.action(t, x).control.detach()


class Play(Protocol):
    def at(self, t: float, x: Tensor, players: Players) -> Coefficients:
        """The move, where the players' values are known."""

    def before(self, t: float, x: Tensor, dt: float, ahead: Players) -> Coefficients:
        """A guess of it, from their values a time dt later."""


class EquilibriumPlay:
    def __init__(self, problem: ControlProblem) -> None:
        self.problem = problem

    def at(self, t: float, x: Tensor, players: Players) -> Coefficients:
        return Coefficients.of(
            self.problem, t, x, StageGame(self.problem, t, x, players).equilibrium()
        )

    def before(self, t: float, x: Tensor, dt: float, ahead: Players) -> Coefficients:
        """The controls that are best where they lead, which is stable at any step."""
        problem = self.problem
        stage = StageGame(problem, t, x, ahead, p=torch.zeros_like(x))

        def answer(a: Tensor) -> Tensor:
            stage.p = ahead.own_gradients(x + dt * problem.drift(t, x, a))
            return stage.equilibrium(a)

        a = problem.nominal_control(t, x)
        a = Secant(characteristics_of(problem), a).solve(a, answer(a) - a, answer, ROUGH)
        return Coefficients.of(problem, t, x, a)


class BestResponsePlay:
    """One player's value against the others' `feedback`.

    It is the cost of that feedback, with the advantage of the best control added at each instant.
    So every player of a cloud is a deviator at once, though none is seen to move by the others.
    """

    def __init__(self, problem: ControlProblem, feedback: SharedControl) -> None:
        self.problem, self.feedback = problem, feedback

    def at(self, t: float, x: Tensor, players: Players) -> Coefficients:
        return self.before(t, x, 0.0, players)

    def before(self, t: float, x: Tensor, dt: float, ahead: Players) -> Coefficients:
        problem, a = self.problem, self.feedback(t, x)
        p = ahead.own_gradients(x + dt * problem.drift(t, x, a) if dt else x)
        _, advantage = StageGame(problem, t, x, ahead, p).best_response(a)
        now = Coefficients.of(problem, t, x, a)
        return now._replace(cost=now.cost + advantage)


def closed_loop_of(model: SolvedModel, problem: Problem) -> ClosedLoop:
    assert isinstance(problem, ControlProblem)
    feedback = feedback_of(model, problem)
    return lambda t, x: Coefficients.of(problem, t, x, feedback(t, x))


def game_effort(dynamics: Dynamics) -> int:
    """The work of a player's step, in particle-steps of a planner: one for every three points."""
    return dynamics.problem.d * point_count(dynamics) // 3


class MeanCost(BackwardScheme):
    """Residuals of the players' mean cost, while all follow the model's control."""

    follows_the_equation = False

    def __init__(self, model: SolvedModel) -> None:
        self.model, self.kind = model, SCHEMES[SEMI_LAGRANGIAN]

    def effort(self, grid: TimeGrid) -> int:
        return game_effort(grid.dynamics)

    @torch.no_grad()
    def residual(self, interval: Interval, now: Snapshot, x: Tensor, rng: Rng) -> Transition:
        t, dt, dynamics, problem = interval.t, interval.dt, interval.dynamics, interval.problem
        assert isinstance(problem, ControlProblem)
        closed_loop = closed_loop_of(self.model, problem)
        start, increment = (
            closed_loop(t, x),
            balanced_increments(dynamics, cubature_increments(dynamics, x, dt, rng), dt, rng),
        )

        def ahead(x: Tensor) -> Tensor:
            return interval.ahead.value(x)[:, None]

        labels = trapezoid_labels(dynamics, x, t, dt, start, closed_loop, ahead, increment, rng)
        end, _ = heun(x, t, dt, start, closed_loop, dynamics.draw(rng, x, dt))
        discount = x.new_full((len(x),), math.exp(-problem.discount * dt))
        return Transition(end, labels.mean(1) - now.value(x), discount)
