"""The value's derivative in a field, by a central difference on common noise or on one mesh.

An optimal control may be held fixed while the field moves: that is the envelope theorem. A game's
equilibrium must respond, so each side is solved, roughly, from the equilibrium that is known.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from itertools import count

import numpy as np
import torch
from torch import Tensor

from meanfield_cli.analysis.feynman_kac import Rule, linearised_costs
from meanfield_cli.analysis.statistics import BATCHES, Simulation
from meanfield_cli.approx.sizes import LARGE_N, PLAYERS, STAND_IN
from meanfield_cli.approx.timeline import Timeline, retimed
from meanfield_cli.checks.resized import resized
from meanfield_cli.core.rng import Rng
from meanfield_cli.dynamics.lattice import StratifiedRng
from meanfield_cli.engine.survey import surveyed
from meanfield_cli.errors import InputError, NotLearned
from meanfield_cli.estimate.outcome import Outcome
from meanfield_cli.estimate.sampling import Estimate, sample_until
from meanfield_cli.galerkin.nearby import nearby_values
from meanfield_cli.galerkin.solution import GalerkinSolution
from meanfield_cli.grid.nearby import nearby_costs
from meanfield_cli.grid.solution import GridSolution
from meanfield_cli.kinds import STABLE
from meanfield_cli.methods.game import Game
from meanfield_cli.model.base import Problem
from meanfield_cli.model.breaks import breaks_of, moved_times
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.fields import field_value, with_fields
from meanfield_cli.model.resizing import with_size
from meanfield_cli.schemes.time_grid import CLOUD_DRAWS

# Steps, as shares of the field: for smooth paths, and where a jump or a new solve adds noise.
SMALL_STEP, LARGE_STEP = 1e-3, 2e-2
# Sampling aims at this relative standard error, with so many batches at first and at most.
NOISE, FIRST_BATCHES, MOST_BATCHES = 2e-3, 4, 36
# The finer of a game's two grids, and of a PDE's.
STEPS = 16
# Particle-steps in one batch of a PDE, whose paths have no control variate.
BATCH_STEPS = 250_000

# Problems, each with its weight in a difference.
Sides = Sequence[tuple[float, Problem]]


def sensitivity(outcome: Outcome, name: str, seed: int) -> Estimate:
    """Its interval covers the noise, the time step or the mesh, and the error of the fit."""
    model, report, settings = outcome.model, outcome.report, outcome.settings
    if isinstance(model, GridSolution):
        sides = _sides(outcome, name, LARGE_STEP / 4)
        costs = [nearby_costs(model, side, settings) for _, side in sides]
        coarse, fine, *_ = (np.array([weight for weight, _ in sides]) @ np.array(costs)).tolist()
        miss = costs[0].miss / (abs(field_value(outcome.problem, name)) or 1)
        found = _extrapolated(Estimate(coarse, 0.0), Estimate(fine, miss), costs[0].ratio)
    elif isinstance(model, GalerkinSolution):
        sides, zero = _sides(outcome, name, LARGE_STEP), Estimate(0.0, 0.0)
        values = [[w * each for each in nearby_values(outcome, side, seed)] for w, side in sides]
        rough, found = (sum(terms, zero) for terms in zip(*values, strict=True))
        found = Estimate(found.mean, found.ci95 + abs(found.mean - rough.mean))
    elif isinstance(model, Timeline):
        is_rough = any(found for trait, found in report.traits.items() if "jumps" in trait)
        is_rough = is_rough or settings.is_game or settings.dtype == "float32"
        sides = _sides(outcome, name, LARGE_STEP if is_rough else SMALL_STEP)
        like = model.span(model.times[0])
        rng = Rng(seed, like.device, like.dtype).child("sensitivity")
        simulated = _of_a_control if isinstance(outcome.problem, ControlProblem) else _of_a_pde
        found = simulated(outcome, model, sides, rng)
    else:
        raise NotLearned(f"scheme={settings.scheme.name} has no sensitivities: use scheme={STABLE}")
    # A control whose error costs the share e of the value is itself off by about sqrt(e).
    fit = (report.error_parts.fit if report.error_parts else 0.0) / (report.size or 1)
    doubt = math.sqrt(fit) + report.value_error / (report.size or 1)
    return Estimate(found.mean, found.ci95 + doubt * abs(found.mean))


def _sides(outcome: Outcome, name: str, share: float) -> Sides:
    """Central; or on one side, at the edge of what the problem allows."""
    value = field_value(problem := outcome.problem, name)
    size = abs(value) or 1.0
    if name.partition("[")[0] == "x0":  # a place has no size of its own
        size = min(size, float(outcome.model.span(outcome.model.times[-1])[1, 1].max()) or size)
    step, rules = share * size, [{-1: -0.5, 1: 0.5}]
    rules += [{0: -1.5 * sign, sign: 2.0 * sign, 2 * sign: -0.5 * sign} for sign in (1, -1)]
    for rule in rules:
        try:
            return [
                (w / step, with_fields(problem, {name: value + n * step})) for n, w in rule.items()
            ]
        except InputError as error:
            refusal = error
    raise InputError(f"{name} cannot be varied by a little: {refusal}")


def _extrapolated(coarse: Estimate, fine: Estimate, ratio: float) -> Estimate:
    """Richardson's, for an error that falls by that ratio. All that it changes counts as error."""
    lever = 1 / (ratio - 1)
    found = (1 + lever) * fine - lever * coarse
    return Estimate(found.mean, found.ci95 + abs(found.mean - fine.mean))


def _sampled(slope: Callable[[int], Tensor]) -> Estimate:
    """`slope` gives that of the n-th batch."""
    numbers = count()

    def draw(batches: int) -> Tensor:
        return torch.stack([slope(next(numbers)) for _ in range(batches)])[:, None]

    rows = draw(FIRST_BATCHES)
    return Estimate.of(
        sample_until(draw, rows, MOST_BATCHES, NOISE * abs(float(rows.mean())))[:, 0]
    )


def _steps(outcome: Outcome) -> int:
    """A stiff problem has shown that it needs more."""
    return max(STEPS, outcome.settings.N_T // 4 * 2 if outcome.settings.accuracy else 0)


def _with_most_breaks(problem: Problem, sides: Sides, rng: Rng) -> Problem:
    """Return the problem whose times all sides use: a cost of size zero has no breaks."""
    problems = [problem, *(side for _, side in sides)]
    return max(problems, key=lambda each: len(breaks_of(each, rng).knots))


def _of_a_control(outcome: Outcome, model: Timeline, sides: Sides, rng: Rng) -> Estimate:
    """The cost of a feedback: a planner's own, or that of each side's equilibrium."""
    problem, settings = outcome.problem, outcome.settings
    models = [[retimed(model, side)] for _, side in sides]
    if settings.is_game:
        grid = surveyed(resized(problem, PLAYERS[0], rng), settings, rng)
        for own, (_, side) in zip(models, sides, strict=True):
            sized = grid.with_problem(with_size(side, grid.problem.N))
            sized = replace(sized, breaks=breaks_of(side, rng))
            steps = max(_steps(outcome), 2 * sized.least_steps)
            games = [Game(sized.with_steps(steps // n), settings, rng) for n in (1, 2)]
            own[:] = [game.responded(own[0]) for game in games]

    pattern = replace(outcome, problem=_with_most_breaks(problem, sides, rng))
    pattern.model = retimed(model, pattern.problem)

    @cache
    def simulations(draw: int, which: int) -> list[Simulation]:
        like = Simulation(pattern, [pattern.problem.T], seed := rng.child(draw).name)
        nearby = [
            replace(outcome, problem=side, model=own[which])
            for own, (_, side) in zip(models, sides, strict=True)
        ]
        return [Simulation(each, [each.problem.T], seed, like) for each in nearby]

    def slope(n: int, which: int = 0, halved: bool = False) -> Tensor:
        batches = [(each, each.batch(n % BATCHES)) for each in simulations(n // BATCHES, which)]
        costs = [each.cost(batch.halved() if halved else batch) for each, batch in batches]
        return rng.tensor([weight for weight, _ in sides]) @ torch.stack(costs)

    # The errors of the steps are measured on the first batch alone, and are of second order.
    found, first = _sampled(slope := cache(slope)), slope(0)
    for rough in (slope(0, halved=True), *[slope(0, 1) for _ in models[0][1:]]):
        change = float(first - rough) / 3
        found = Estimate(found.mean + change, found.ci95 + abs(change))
    smaller = 1 / simulations(0, 0)[0].problem.N - 1 / problem.N
    return Estimate(found.mean, found.ci95 + smaller * abs(found.mean))


def _of_a_pde(outcome: Outcome, model: Timeline, sides: Sides, rng: Rng) -> Estimate:
    """Euler's method on two grids, where the coarser one keeps the exercise dates."""
    settings, is_large = outcome.settings, outcome.problem.N > LARGE_N
    problems = [resized(side, STAND_IN, rng) if is_large else side for _, side in sides]
    grids = [surveyed(problem, settings, rng) for problem in problems]
    problem, traits, weights = problems[0], grids[0].traits, rng.tensor([w for w, _ in sides])
    if problem.has_stopping and (traits.jumps or traits.payoff_jumps):
        raise NotLearned("the payoff jumps, so its rule cannot be held fixed: compare two solves")
    steps = settings.N_T if problem.has_stopping else 2 * _steps(outcome)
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
        found = []
        for stride in (1, 2)[: 1 + halves]:
            rule = Rule(solved, {})
            costs = [
                linearised_costs(*side, stride, rule, StratifiedRng(rng.child(n), paths), paths)
                for side in zip(grids, models, strict=True)
            ]
            found.append(weights @ torch.stack(costs).mean(1))
        changes.append(found[0] - found[-1])
        return found[0] + changes[-1]

    found = _sampled(slope)
    return Estimate(found.mean, found.ci95 + abs(float(torch.stack(changes).mean())) / 2)
