"""Whose value a backward pass learns: that of all in equilibrium, or that of one who deviates."""

import copy
from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from meanfield_cli.approx.players.network import Players
from meanfield_cli.estimate.outcome import Model
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.schemes.characteristics import characteristics_of
from meanfield_cli.schemes.games.stage_game import StageGame
from meanfield_cli.schemes.games.trapezoid import Move
from meanfield_cli.schemes.implicit import FINE, Secant

# From a time and clouds to their controls.
Feedback = Callable[[float, Tensor], Tensor]


def feedback_of(model: Model, problem: ControlProblem) -> Feedback:
    """The model's control, for that version of its problem: it may have fewer players."""
    model = copy.copy(model)
    vars(model).update(problem=problem)
    return lambda t, x: model.action(t, x).control.detach()


class Play(Protocol):
    def at(self, t: float, x: Tensor, players: Players) -> Move:
        """The move, where the players' values are known."""

    def before(self, t: float, x: Tensor, dt: float, ahead: Players) -> Move:
        """A guess of it, from their values a time dt later."""


class Together:
    def __init__(self, problem: ControlProblem) -> None:
        self.problem = problem

    def at(self, t: float, x: Tensor, players: Players) -> Move:
        return Move.of(self.problem, t, x, StageGame(self.problem, t, x, players).equilibrium())

    def before(self, t: float, x: Tensor, dt: float, ahead: Players) -> Move:
        """The controls that are best where they lead, which is stable at any step."""
        problem = self.problem
        stage = StageGame(problem, t, x, ahead, p=torch.zeros_like(x))

        def answer(a: Tensor) -> Tensor:
            stage.p = ahead.own_gradients(x + dt * problem.drift(t, x, a))
            return stage.equilibrium(a)

        a = problem.nominal_control(t, x)
        a = Secant(characteristics_of(problem), a).solve(a, answer(a) - a, answer, FINE)
        return Move.of(problem, t, x, a)


class Against:
    """One player's value against the others' `feedback`.

    It is the cost of that feedback, with the advantage of the best control added at each instant.
    So every player of a cloud is a deviator at once, though none is seen to move by the others.
    """

    def __init__(self, problem: ControlProblem, feedback: Feedback) -> None:
        self.problem, self.feedback = problem, feedback

    def at(self, t: float, x: Tensor, players: Players) -> Move:
        return self.before(t, x, 0.0, players)

    def before(self, t: float, x: Tensor, dt: float, ahead: Players) -> Move:
        problem, a = self.problem, self.feedback(t, x)
        p = ahead.own_gradients(x + dt * problem.drift(t, x, a) if dt else x)
        return Move.of(problem, t, x, a, StageGame(problem, t, x, ahead, p).reply(a)[1])
