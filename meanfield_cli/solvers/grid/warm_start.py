"""This module turns a grid's solution into the first guess for a similar problem."""

import numpy as np

from meanfield_cli.model.control import ControlProblem
from meanfield_cli.solvers.grid.guess import Guess
from meanfield_cli.solvers.grid.hamiltonian import Population
from meanfield_cli.solvers.grid.solution import GridSolution


def guess_from(model: GridSolution, problem: ControlProblem) -> Guess:
    """Return the solved `model`'s laws, controls and prices as a guess for that `problem`.

    The times are stretched to the problem's horizon, and the prices are clipped to its ranges.
    """
    old, markets = model.problem, problem.aggregate_coordinates.values()
    stretch = problem.horizon / old.horizon if np.isfinite(old.horizon) else 1.0
    low, high = np.array([[market.low, market.high] for market in markets]).reshape(-1, 2).T
    mesh, _, prices, mass, control, _ = model.with_hidden_parts(model.instants)
    population = Population(mass, mass[-1], control, {})
    times = problem.t0 + stretch * (model.instants - old.t0)
    return Guess(mesh, times, population, prices.clip(low, high))
