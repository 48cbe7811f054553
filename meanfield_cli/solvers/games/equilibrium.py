"""This module presents the trained networks of a game as a function of time and clouds.

A cloud is the joint state of the N players. `network.py` defines the network of one time step.
"""

from collections.abc import Sequence
from typing import Self

from torch import Tensor

from meanfield_cli.core.rng import Rng
from meanfield_cli.model.base import Problem
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.settings import Settings
from meanfield_cli.solvers.backward.networks.frame import Frame
from meanfield_cli.solvers.backward.networks.snapshot import Trained
from meanfield_cli.solvers.backward.networks.timeline import Timeline, parts_of, stored_times
from meanfield_cli.solvers.games.network import Players, PlayerSet
from meanfield_cli.solvers.games.stage_game import StageGame
from meanfield_cli.solvers.solved import Action


class Equilibrium(Timeline):
    """This is a solved game. Its `value` is the mean of the players' values.

    `final` is a network fitted to the terminal cost, which supplies derivatives during the last
    time step. The same class holds the values of a best response when exploitability is measured.
    """

    def __init__(
        self, problem: Problem, times: Sequence[float], steps: Sequence[Trained], final: Trained
    ) -> None:
        super().__init__(problem, times, steps)
        self.final = final

    def players(self, t: float) -> Players:
        """Return the players' value function at time t, interpolated linearly between steps."""
        return Players(self.at(t, self.final))

    def player_values(self, t: float, x: Tensor) -> Tensor:
        """Return each player's value [batch, N].

        Over the last time step the error of the terminal fit is phased out, so that the result at T
        is exactly the terminal cost.
        """
        assert isinstance(self.problem, ControlProblem)
        values = self.players(t).values(x)
        late = (t - self.times[-2]) / (self.times[-1] - self.times[-2])
        if late <= 0:
            return values
        return values + late * (self.problem.terminal_cost(x) - Players(self.final).values(x))

    def player_gradients(self, t: float, x: Tensor) -> Tensor:
        """Return the gradient [batch, N, d] of each player's value in their own state."""
        return self.players(t).own_gradients(x)

    def action(self, t: float, x: Tensor, variates: bool = True) -> Action:
        """Return the equilibrium controls of the static game at the clouds x."""
        assert isinstance(self.problem, ControlProblem)
        return Action(StageGame(self.problem, t, x, self.players(t)).equilibrium())

    def state(self) -> dict[str, Tensor]:
        """Return the tensors of all the steps, with `final` stored as one more step."""
        final = self.final.state(self.problem.T)
        last = {f"{len(self.steps)}/{key}": value for key, value in final.items()}
        return super().state() | last

    @classmethod
    def restored(
        cls, problem: Problem, settings: Settings, state: dict[str, Tensor], rng: Rng
    ) -> Self:
        """Rebuild the equilibrium from the tensors of `state`, whose last step is `final`."""
        parts = parts_of(state)
        *steps, final = (
            Trained.restored(PlayerSet(Frame(rng.tensor(0.0), problem.d)), None, parts[k])
            for k in range(settings.N_T + 1)
        )
        return cls(problem, stored_times(problem, settings, state), steps, final)
