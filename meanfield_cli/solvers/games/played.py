"""This module defines the policy under which every player follows a solved control.

A policy is the rule that moves the training clouds, the joint states of the players, forward in
time.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from meanfield_cli.core.chunks import in_chunks
from meanfield_cli.core.rng import Rng
from meanfield_cli.solvers.backward.policies import Policy
from meanfield_cli.solvers.backward.time_grid import TimeGrid
from meanfield_cli.solvers.games.equilibrium import Equilibrium
from meanfield_cli.solvers.games.plays import closed_loop_of
from meanfield_cli.solvers.games.trapezoid import heun
from meanfield_cli.solvers.solved import SolvedModel


@dataclass(frozen=True, eq=False)
class SolvedPolicy(Policy):
    """This policy moves every player with the `model`'s control, to generate training clouds."""

    model: SolvedModel

    def step(self, grid: TimeGrid, k: int, x: Tensor, rng: Rng) -> Tensor:
        """Return the clouds x [batch, N, d] one step later, by Heun's method.

        For a game's networks, the players are then held near the box on which those were trained.
        """
        model, (t, dt), later = self.model, grid.span(k), grid.times[k + 1]
        closed_loop = closed_loop_of(model, grid.problem)

        @torch.no_grad()
        def moved(x: Tensor) -> list[Tensor]:
            return [
                heun(x, t, dt, closed_loop(t, x), closed_loop, grid.dynamics.draw(rng, x, dt))[0]
            ]

        (x,) = in_chunks(moved, x)
        if isinstance(model, Equilibrium):
            return model.at(later, model.final).networks[-1][1].frame.held(x)
        return x
