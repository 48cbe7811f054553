"""The value's derivative in a field, by a central difference on common noise or on one mesh.

An optimal control may be held fixed while the field moves: that is the envelope theorem. A game's
equilibrium must respond, so each side is solved, roughly, from the equilibrium that is known.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from meanfield_cli.approx.obstacle import with_obstacle
from meanfield_cli.approx.sizes import LARGE_N, STAND_IN
from meanfield_cli.approx.timeline import Timeline, retimed
from meanfield_cli.checks.resized import resized
from meanfield_cli.core.chunks import clouds_per_chunk
from meanfield_cli.core.rng import Rng
from meanfield_cli.core.sizes import affordable_clouds
from meanfield_cli.engine.policies import island_of
from meanfield_cli.engine.survey import surveyed
from meanfield_cli.errors import InputError, NotLearned
from meanfield_cli.estimate.audit import coarse_steps
from meanfield_cli.estimate.bounds import FEWEST_INNER, FEWEST_PATHS, stopped_paths
from meanfield_cli.estimate.outcome import Outcome
from meanfield_cli.estimate.residual import summed_residuals
from meanfield_cli.estimate.sampling import Estimate, in_batches, sample_until
from meanfield_cli.estimate.start import initial_value
from meanfield_cli.grid.nearby import nearby_costs
from meanfield_cli.grid.solution import GridSolution
from meanfield_cli.kinds import STABLE
from meanfield_cli.methods.game import Game
from meanfield_cli.model.base import Problem
from meanfield_cli.model.fields import field_value, with_fields
from meanfield_cli.schemes.base import scheme_named
from meanfield_cli.schemes.games.plays import MeanCost
from meanfield_cli.schemes.time_grid import TimeGrid

# Steps, as shares of the field: for smooth paths, and where a jump or a new solve adds noise.
SMALL_STEP, LARGE_STEP = 1e-3, 2e-2
# Sampling aims at this relative standard error, and begins with so many pairs of particles.
NOISE, FIRST_PARTICLES = 2e-3, 1500

# Problems, each with its weight in a difference.
Sides = Sequence[tuple[float, Problem]]
# From a stream and a count, that many samples of a cost less the networks' value.
Sampler = Callable[[Rng, int], Tensor]


class _Paired(Rng):
    """For batches of 2 x `pairs` clouds: the second half meets the opposite Brownian noise."""

    def __init__(self, rng: Rng, pairs: int) -> None:
        super().__init__(rng.name, rng.device, rng.dtype)
        self.pairs = pairs

    def normal(self, *shape: int) -> Tensor:
        if shape[:1] != (2 * self.pairs,):
            return super().normal(*shape)
        return torch.cat([half := super().normal(self.pairs, *shape[1:]), -half])

    def uniform(self, *shape: int, low: float = 0.0, high: float = 1.0) -> Tensor:
        draws = super().uniform(*shape, low=low, high=high)
        return torch.cat([draws[: self.pairs]] * 2) if shape == (2 * self.pairs, 1) else draws


def sensitivity(outcome: Outcome, name: str, seed: int) -> Estimate:
    """Its interval covers the noise, the time step or the mesh, and the error of the fit."""
    model, report, settings = outcome.model, outcome.report, outcome.settings
    if isinstance(model, GridSolution):
        sides = _sides(outcome, outcome.problem, name, LARGE_STEP / 4)
        costs = [nearby_costs(model, side, settings) for _, side in sides]
        coarse, fine, _ = (np.array([weight for weight, _ in sides]) @ np.array(costs)).tolist()
        found = _extrapolated(Estimate(coarse, 0.0), Estimate(fine, 0.0), costs[0].ratio)
    elif isinstance(model, Timeline):
        found = _simulated(outcome, model, name, seed)
    else:
        raise NotLearned(f"scheme={settings.scheme.name} has no sensitivities: use scheme={STABLE}")
    # A control whose error costs the share e of the value is itself off by about sqrt(e).
    fit = (report.error_parts.fit if report.error_parts else 0.0) / (report.size or 1)
    doubt = math.sqrt(fit) + report.value_error / (report.size or 1)
    return Estimate(found.mean, found.ci95 + doubt * abs(found.mean))


def _sides(outcome: Outcome, problem: Problem, name: str, share: float) -> Sides:
    """Central; or on one side, at the edge of what the problem allows."""
    value = field_value(problem, name)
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


def _simulated(outcome: Outcome, model: Timeline, name: str, seed: int) -> Estimate:
    problem, settings, like = outcome.problem, outcome.settings, model.span(outcome.problem.t0)
    rng = Rng(seed, like.device, like.dtype).child("sensitivity")
    problem = resized(problem, STAND_IN, rng) if problem.N > LARGE_N else problem
    grid, steps = surveyed(problem, settings, rng), len(model.steps)
    traits = grid.traits
    if problem.has_stopping and (traits.jumps or traits.payoff_jumps):
        raise NotLearned(
            "the payoff jumps, so its stopping rule cannot be held fixed: compare two solves"
        )
    is_rough = settings.is_game or traits.jumps or traits.running_jumps or like.element_size() < 8
    sides = _sides(outcome, problem, name, LARGE_STEP if is_rough else SMALL_STEP)
    slope = partial(_slope, outcome, model, grid, sides, rng)
    if problem.has_stopping and steps % (2 * (len(grid.knots) - 1)):
        return slope(steps)  # every step ends on a date, which is so only if steps are exact
    steps = steps if problem.has_stopping else 2 * coarse_steps(steps, settings.check.steps / 2, 9)
    found = _extrapolated(slope(steps // 2), slope(steps), 2 if problem.stops_any_time else 4)
    smaller = 1 / problem.N - 1 / outcome.problem.N
    return Estimate(found.mean, found.ci95 + smaller * abs(found.mean))


def _slope(
    outcome: Outcome, model: Timeline, grid: TimeGrid, sides: Sides, rng: Rng, steps: int
) -> Estimate:
    """A cost is the networks' value at the start, plus their residuals along the way."""
    problem, rule = grid.problem, dict[tuple[str, int], Tensor]()
    parts = [_side(outcome, model, grid.with_steps(steps), side, rule, rng) for _, side in sides]
    starts = [side.sample_initial(rng.child("start"), 2) for _, side in sides]
    raw = 0.0
    if outcome.settings.is_game or problem.has_stopping or not starts[0].equal(starts[-1]):
        for (weight, side), (timeline, _) in zip(sides, parts, strict=True):
            first = with_obstacle(side, side.t0, timeline.steps[0])
            raw += weight * initial_value(side, first, rng, math.inf).mean

    def draw(pairs: int) -> Tensor:
        stream = rng.child(int(rng.integers(2**62, 1)))
        costs = [sampler(_Paired(stream, pairs), 2 * pairs) for _, sampler in parts]
        slopes = rng.tensor([weight for weight, _ in sides]) @ torch.stack(costs)
        return raw + slopes.view(2, pairs, 1).mean(0)

    N, is_rare = problem.N, problem.has_stopping or grid.traits.rough
    batched = in_batches(draw, clouds_per_chunk(N, rng.device, FEWEST_INNER // 2))
    rows = batched(max(affordable_clouds(FIRST_PARTICLES, N), FEWEST_PATHS if is_rare else 4))
    most = affordable_clouds(outcome.settings.check.particles // 4, N) // island_of(grid)
    goal = NOISE * abs(float(rows.mean()))
    return Estimate.of(sample_until(batched, rows, max(most, 4 * len(rows)), goal)[:, 0])


def _side(
    outcome: Outcome,
    model: Timeline,
    grid: TimeGrid,
    problem: Problem,
    rule: dict[tuple[str, int], Tensor],
    rng: Rng,
) -> tuple[Timeline, Sampler]:
    """The networks for that problem, and their residuals. All sides stop by one `rule`."""
    settings, scheme = outcome.settings, scheme_named(STABLE)
    model = retimed(model.alone(), problem)
    if problem.has_stopping:
        grid = replace(surveyed(problem, settings, rng), traits=grid.traits, steps=grid.steps)
        model = Timeline(problem, grid.times, model.steps[:: len(model.steps) // grid.steps])
        return model, lambda rng, n: stopped_paths(grid, model, rng, n, FEWEST_INNER, rule)[:, 0]
    grid = grid.with_problem(problem)
    if settings.is_game:
        model = Game(grid, settings, rng).responded(model)
        scheme = MeanCost(model)
    snapshots = [model.along_paths(t) for t in grid.times[:-1]]
    residuals = partial(summed_residuals, grid, scheme, snapshots, island_of(grid))
    return model, lambda rng, paths: residuals(rng, paths)[:, 0]
