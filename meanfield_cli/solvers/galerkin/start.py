"""This module provides the control from which policy iteration starts."""

import copy
from typing import Any

import torch
from torch import Tensor

from meanfield_cli.core.rng import Rng
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.coordinates import Coordinate, Line, Regime, is_common
from meanfield_cli.model.resizing import with_size
from meanfield_cli.numerics.simulation.feedback import Control
from meanfield_cli.solvers.galerkin.controls import respect_constraints
from meanfield_cli.solvers.galerkin.probes import initial_clouds
from meanfield_cli.solvers.grid.solution import GridSolution


def without_shocks(problem: ControlProblem, rng: Rng) -> ControlProblem:
    """Return a copy of the problem without common shocks, so that a grid may solve it.

    It has no common noise, and each common coordinate is held at its initial median.
    """
    named = problem.named_coordinates
    medians = initial_clouds(with_size(problem, 1), rng, 101)[:, 0].median(0).values.tolist()
    held = {i: medians[i] for i, kind in enumerate(named.values()) if is_common(kind)}
    base: Any = type(problem)

    class Calm(base):
        """This is the user's model, with each common coordinate made a regime of one value."""

        def check_members(self) -> None:
            """Skip the check, since a held coordinate may leave a method of the model unused."""

        def coordinates(self) -> dict[str, Coordinate]:
            return {
                name: Regime((held[i],), [[0.0]]) if i in held else kind
                for i, (name, kind) in enumerate(named.items())
            }

        def common_volatility(self, t: float, x: Tensor) -> None:
            return None

        def switching_rates(self, t: float, x: Tensor, a: Tensor) -> dict[str, Tensor]:
            rates = super().switching_rates(t, x, a)
            return {name: each for name, each in rates.items() if not is_common(named[name])}

        def sample_initial(self, rng: Rng, batch: int) -> Tensor:
            x: Tensor = super().sample_initial(rng, batch).clone()
            x[..., list(held)] = x.new_tensor(list(held.values()))
            return x

    calm = copy.copy(problem)
    calm.__class__ = Calm
    return calm


def _constraint_normals(problem: ControlProblem, x: Tensor, everywhere: bool) -> Tensor:
    """Return [batch, N, d]: the inward sign, 1 or -1, for each coordinate with a `constrain` wall.

    It is zero for a particle that is not on the wall, unless `everywhere` is true.
    """
    inward = torch.zeros_like(x)
    for i, kind in enumerate(problem.named_coordinates.values()):
        for side, sign in enumerate((1, -1)):
            if isinstance(kind, Line) and kind.wall(side) == "constrain":
                on_it = (x[..., i] == (kind.low, kind.high)[side]) | everywhere
                inward[..., i] = inward[..., i].where(~on_it, sign)
    return inward


def first_control(problem: ControlProblem, grid: GridSolution | None) -> Control:
    """Return the control of the first flow: the grid's if there is one, or else the nominal one.

    With a state constraint the nominal control can be very poor, such as consuming nothing. So it
    is adjusted until the constrained coordinates have no drift. The grid's control is adjusted only
    on the constraint, so that it does not drift outward.
    """

    def control(t: float, x: Tensor) -> Tensor:
        if grid:
            a, inward = grid.action(t, x).control, _constraint_normals(problem, x, False)
        else:
            a, inward = problem.nominal_control(t, x), _constraint_normals(problem, x, True)
            a = respect_constraints(problem, t, x, a, -inward) if inward.any() else a
        a = respect_constraints(problem, t, x, a, inward) if inward.any() else a
        return a * problem.alive(x)[..., None]

    return control
