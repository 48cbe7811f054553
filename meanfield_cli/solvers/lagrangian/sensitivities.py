"""This module differentiates the value of a planner's problem or a PDE in a field of the problem.

By the envelope theorem, the optimal control may be held fixed while the field changes, so no new
solve is needed. The derivative is a finite difference of costs that are simulated on the same
noise. The nearby problems of that difference are called its sides.

A field is a numeric parameter of the problem. A break is a time at which the model's functions jump
or change quickly, and the knots of a time grid are the times that it must contain.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from itertools import count

import torch
from torch import Tensor

from meanfield_cli.core.rng import Rng
from meanfield_cli.errors import NotLearned
from meanfield_cli.model.base import Problem
from meanfield_cli.model.breaks import breaks_of, moved_times
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.resizing import LARGE_N, STAND_IN, with_size
from meanfield_cli.model.stand_in import resized
from meanfield_cli.numerics.lattice import StratifiedRng
from meanfield_cli.numerics.richardson import FIRST_ORDER, SECOND_ORDER, richardson_correction
from meanfield_cli.numerics.sampling import Estimate, sample_until
from meanfield_cli.solvers.backward.networks.timeline import Timeline, retimed
from meanfield_cli.solvers.backward.survey import surveyed
from meanfield_cli.solvers.backward.time_grid import CLOUD_DRAWS
from meanfield_cli.solvers.differences import LARGE_STEP, SMALL_STEP, Sides, difference_sides
from meanfield_cli.solvers.lagrangian.feynman_kac import StoppingRule, linearised_costs
from meanfield_cli.solvers.outcome import Outcome
from meanfield_cli.solvers.statistics import BATCHES, Simulation

# Sampling aims at this relative standard error. It starts with the first number of batches, and
# ends at the second.
NOISE, FIRST_BATCHES, MOST_BATCHES = 2e-3, 4, 36
# This is the fewest steps of a game's finer grid, and of the coarser one of a PDE without stopping.
STEPS = 16
# One batch for a PDE takes about twice this many particle-steps. Its paths have no control variate.
BATCH_STEPS = 250_000


def envelope_derivative(outcome: Outcome, field: str, seed: int) -> Estimate:
    """Return the value's derivative in `field`, with an interval for the noise and the time step.

    The difference takes a larger step if the model has discontinuities or the precision is single.
    """
    model, traits = outcome.model, outcome.report.traits
    assert isinstance(model, Timeline)
    is_rough = any(found for trait, found in traits.items() if "jumps" in trait)
    is_rough = is_rough or outcome.settings.dtype == "float32"
    sides = difference_sides(outcome, field, LARGE_STEP if is_rough else SMALL_STEP)
    rng = model.stream(seed).child("sensitivity")
    if isinstance(outcome.problem, ControlProblem):
        return cost_difference(outcome, sides, [[retimed(model, side)] for _, side in sides], rng)
    return _pde_difference(outcome, model, sides, rng)


def _sampled(slope: Callable[[int], Tensor]) -> Estimate:
    """Return the mean of `slope(n)` over batches n = 0, 1, ..., until its noise is small enough."""
    numbers = count()

    def draw(batches: int) -> Tensor:
        return torch.stack([slope(next(numbers)) for _ in range(batches)])[:, None]

    rows = draw(FIRST_BATCHES)
    return Estimate.of(
        sample_until(draw, rows, MOST_BATCHES, NOISE * abs(float(rows.mean())))[:, 0]
    )


def difference_steps(outcome: Outcome) -> int:
    """Return the number of time steps on which a finite difference is based.

    It is `STEPS`, or about half of the run's own steps if that is more and the run had an
    `accuracy`. Such a run has shown that its problem needs short steps.
    """
    return max(STEPS, outcome.settings.N_T // 4 * 2 if outcome.settings.accuracy else 0)


def _with_most_breaks(problem: Problem, sides: Sides, rng: Rng) -> Problem:
    """Return whichever of the problem and its sides has the most breaks in time.

    All sides are simulated on its times. They can differ, since a term whose coefficient is zero
    shows no breaks.
    """
    problems = [problem, *(side for _, side in sides)]
    return max(problems, key=lambda each: len(breaks_of(each, rng).knots))


def cost_difference(
    outcome: Outcome, sides: Sides, models: Sequence[Sequence[Timeline]], rng: Rng
) -> Estimate:
    """Return the weighted sum of the sides' simulated costs, each under its own model's control.

    `models` has a list for each side. A second model in a list is the same solution on half the
    time steps. The result is extrapolated in the simulation's time step, and in the models' if
    there are two. Its interval grows by each of those corrections, and by a relative 1 / n - 1 / N
    if only n of the N particles are simulated.
    """
    problem, model = outcome.problem, outcome.model
    assert isinstance(model, Timeline)
    pattern = replace(outcome, problem=_with_most_breaks(problem, sides, rng))
    pattern.model = retimed(model, pattern.problem)

    @cache
    def simulations(draw: int, which: int) -> list[Simulation]:
        """Return the sides' simulations for one `draw` of the noise, under their model `which`."""
        like = Simulation(pattern, [pattern.problem.T], seed := rng.child(draw).name)
        nearby = [
            replace(outcome, problem=side, model=own[which])
            for own, (_, side) in zip(models, sides, strict=True)
        ]
        return [Simulation(each, [each.problem.T], seed, like) for each in nearby]

    def slope(n: int, which: int = 0, halved: bool = False) -> Tensor:
        """Return the finite difference on the n-th batch, on half the steps if `halved`."""
        batches = [(each, each.batch(n % BATCHES)) for each in simulations(n // BATCHES, which)]
        costs = [each.cost(batch.halved() if halved else batch) for each, batch in batches]
        return rng.tensor([weight for weight, _ in sides]) @ torch.stack(costs)

    # The errors of the steps are measured on the first batch alone, and are of second order.
    found, first = _sampled(slope := cache(slope)), slope(0)
    for rough in (slope(0, halved=True), *[slope(0, 1) for _ in models[0][1:]]):
        change = float(richardson_correction(rough, first, SECOND_ORDER))
        found = Estimate(found.mean + change, found.ci95 + abs(change))
    smaller = 1 / simulations(0, 0)[0].problem.N - 1 / problem.N
    return Estimate(found.mean, found.ci95 + smaller * abs(found.mean))


def _pde_difference(outcome: Outcome, model: Timeline, sides: Sides, rng: Rng) -> Estimate:
    """Return the finite difference of a PDE's value, by the Feynman-Kac formula.

    The PDE is linearised around the trained networks, and any stopping rule is held fixed. Euler's
    method runs on a grid and on every second time of it, and the results are extrapolated. Half of
    that correction is added to the interval. There is no coarser grid, and no correction, if it
    would omit an exercise date.
    """
    settings, is_large = outcome.settings, outcome.problem.N > LARGE_N
    problems = [resized(side, STAND_IN, rng) if is_large else side for _, side in sides]
    grids = [surveyed(problem, settings, rng) for problem in problems]
    problem, traits, weights = problems[0], grids[0].traits, rng.tensor([w for w, _ in sides])
    if problem.has_stopping and (traits.jumps or traits.payoff_jumps):
        raise NotLearned("the payoff jumps, so its rule cannot be held fixed: compare two solves")
    steps = settings.N_T if problem.has_stopping else 2 * difference_steps(outcome)
    # `halves` says that every second time of the grid still includes all the knots.
    halves = steps % (2 * max(len(grids[0].knots) - 1, 1)) == 0
    grids = [replace(grid, traits=traits, steps=steps) for grid in grids]
    if not problem.has_stopping and any(grid.breaks.knots for grid in grids):
        pattern = max(grids, key=lambda grid: grid.least_steps)
        pattern = pattern.with_steps(steps := max(steps, 2 * pattern.least_steps))
        moved = (moved_times(pattern.times, pattern.problem, side, rng) for side in problems)
        grids = [
            replace(grid, steps=steps, knots=tuple(times))
            for grid, times in zip(grids, moved, strict=True)
        ]
    models = [retimed(model.alone(), problem) for problem in problems]
    paths = 2 * max(BATCH_STEPS // (steps * (problem.N * problem.d + CLOUD_DRAWS)), 2)
    solved, changes = with_size(outcome.problem, problem.N), []

    def slope(n: int) -> Tensor:
        """Return the extrapolated difference on the n-th batch, and record its correction."""
        found = []
        for stride in (1, 2)[: 1 + halves]:
            rule = StoppingRule(solved, {})
            costs = [
                linearised_costs(*side, stride, rule, StratifiedRng(rng.child(n), paths), paths)
                for side in zip(grids, models, strict=True)
            ]
            found.append(weights @ torch.stack(costs).mean(1))
        changes.append(richardson_correction(found[-1], found[0], FIRST_ORDER))
        return found[0] + changes[-1]

    found = _sampled(slope)
    return Estimate(found.mean, found.ci95 + abs(float(torch.stack(changes).mean())) / 2)
