"""This module gives the players' dynamics and running costs during a backward pass.

A `Play` decides which value the pass learns: that of the equilibrium, or that of one player's best
response to a given feedback. `MeanCost` measures the cost of a solved control.

A pass fits the players' values at each time step, from T backward, on clouds [batch, N, d] of the
players' states. Its regression targets are called labels (see `trapezoid.py`).
"""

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

# A feedback control, which maps a time and clouds to the controls [batch, N, control_size].
SharedControl = Callable[[float, Tensor], Tensor]


def feedback_of(model: SolvedModel, problem: ControlProblem) -> SharedControl:
    """Return the model's control for a version of its problem, which may have fewer players."""
    model = for_problem(model, problem)
    return lambda t, x: model.action(t, x).control.detach()


class Play(Protocol):
    """This is a rule that turns the players' values into their dynamics and running costs."""

    def at(self, t: float, x: Tensor, players: Players) -> Coefficients:
        """Return the coefficients at time t and the clouds x, given the values at that time."""

    def before(self, t: float, x: Tensor, dt: float, ahead: Players) -> Coefficients:
        """Return a prediction of those coefficients, given only the values at t + dt."""


class EquilibriumPlay:
    """In this play, all players use the equilibrium controls of the static game at each time."""

    def __init__(self, problem: ControlProblem) -> None:
        self.problem = problem

    def at(self, t: float, x: Tensor, players: Players) -> Coefficients:
        return Coefficients.of(
            self.problem, t, x, StageGame(self.problem, t, x, players).equilibrium()
        )

    def before(self, t: float, x: Tensor, dt: float, ahead: Players) -> Coefficients:
        """Return the coefficients under controls that are an equilibrium for where they lead.

        The controls a use the gradients of `ahead` at x + dt drift(a). This implicit equation is
        solved by a secant iteration, and keeps the prediction stable for any dt.
        """
        problem = self.problem
        stage = StageGame(problem, t, x, ahead, p=torch.zeros_like(x))

        def answer(a: Tensor) -> Tensor:
            """Return the equilibrium controls for the gradients at the point where a leads."""
            stage.p = ahead.own_gradients(x + dt * problem.drift(t, x, a))
            return stage.equilibrium(a)

        a = problem.nominal_control(t, x)
        a = Secant(characteristics_of(problem), a).solve(a, answer(a) - a, answer, ROUGH)
        return Coefficients.of(problem, t, x, a)


class BestResponsePlay:
    """In this play, the pass learns one player's best response to the others' `feedback`.

    All players move under the feedback. Each one's running cost gains the change in their
    Hamiltonian from switching to their best control, which is negative or zero. This gives the
    Bellman equation of the best response. Every player of a cloud can then serve as a sample of the
    deviator, since no one's deviation moves the others.
    """

    def __init__(self, problem: ControlProblem, feedback: SharedControl) -> None:
        self.problem, self.feedback = problem, feedback

    def at(self, t: float, x: Tensor, players: Players) -> Coefficients:
        return self.before(t, x, 0.0, players)

    def before(self, t: float, x: Tensor, dt: float, ahead: Players) -> Coefficients:
        """Return the feedback's coefficients, with the change in Hamiltonian added to the cost.

        That change uses the gradients p of `ahead` at the point to which the feedback's drift leads
        after dt.
        """
        problem, a = self.problem, self.feedback(t, x)
        p = ahead.own_gradients(x + dt * problem.drift(t, x, a) if dt else x)
        _, advantage = StageGame(problem, t, x, ahead, p).best_response(a)
        now = Coefficients.of(problem, t, x, a)
        return now._replace(cost=now.cost + advantage)


def closed_loop_of(model: SolvedModel, problem: Problem) -> ClosedLoop:
    """Return the function that gives the problem's coefficients under the model's control."""
    assert isinstance(problem, ControlProblem)
    feedback = feedback_of(model, problem)
    return lambda t, x: Coefficients.of(problem, t, x, feedback(t, x))


def game_effort(dynamics: Dynamics) -> int:
    """Return the work of one player's step, in a planner's particle-steps.

    A particle-step, the unit of work, is one time step of one particle. Three points of the
    cubature count as one such step for each coordinate.
    """
    return dynamics.problem.d * point_count(dynamics) // 3


class MeanCost(BackwardScheme):
    """This scheme gives the residuals of the players' mean value, as all follow a model's control.

    Summed along paths, they turn the networks' value into the true mean cost of that control.
    """

    follows_the_equation = False

    def __init__(self, model: SolvedModel) -> None:
        self.model, self.kind = model, SCHEMES[SEMI_LAGRANGIAN]

    def effort(self, grid: TimeGrid) -> int:
        return game_effort(grid.dynamics)

    @torch.no_grad()
    def residual(self, interval: Interval, now: Snapshot, x: Tensor, rng: Rng) -> Transition:
        """Return the clouds one step later, the residuals [batch], and the discount factors.

        A residual is the trapezoidal label of the players' mean value, minus the value `now` at x.
        """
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
