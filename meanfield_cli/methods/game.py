"""Pilots until the law stops moving, and then finer solves until they agree.

A player's cost is not stationary in the others' controls, so no residual bounds its error. That is
measured between whole solves: on two grids, and at two levels of detail.
"""

import math
import statistics
from contextlib import suppress
from dataclasses import asdict, replace
from typing import NamedTuple

from torch import Tensor

from meanfield_cli.approx.sizes import CLOUD_COST, MAX_DETAIL
from meanfield_cli.core.values import typed
from meanfield_cli.engine.clouds import Guide
from meanfield_cli.engine.context import Context
from meanfield_cli.engine.passes import MAIN
from meanfield_cli.engine.players import Game, Lead, game_pass, game_sampler
from meanfield_cli.errors import SolveError
from meanfield_cli.estimate.diagnostics import SETTLED
from meanfield_cli.estimate.exploitability import NOISE_SHARE, USUAL_GOAL, exploitability_of
from meanfield_cli.estimate.levels import require_finite
from meanfield_cli.estimate.outcome import Outcome
from meanfield_cli.estimate.report import ErrorParts, Report
from meanfield_cli.estimate.residual import Sweep
from meanfield_cli.estimate.sampling import Estimate
from meanfield_cli.estimate.score import NOISE_MARGIN
from meanfield_cli.estimate.start import initial_gradient, initial_value
from meanfield_cli.events import Round, Stage
from meanfield_cli.methods.pilots import MOST_STEPS, NOISY_LOSS, scout
from meanfield_cli.methods.rounds import MAX_ROUNDS, SHARE
from meanfield_cli.schemes.games.equilibrium import Equilibrium
from meanfield_cli.settings import MAX_TIME_STEPS, FastTraining, Settings

# A law that still moves after these pilots is cycling.
MOST_PILOTS = 16
# A planner's pilots need only show roughly where the law goes.
PLANNER_PILOTS = 3
# A first pilot with a loss this large at some step has been outrun by its law.
OUTRUN_LOSS = 0.05
# The first pilots' steps.
FIRST_STEPS = 8
# Players that a check may sample to reach `accuracy`, for a model of the least effort.
CHECK_PARTICLES = 1_000_000
# The error of the extrapolation to step zero, as a share of it: from two grids, and at least from
# three. A kink leaves less than second order.
TIME_MARGIN, LEAST_MISSED = 1.0, 0.25


class _Solved(NamedTuple):
    """`cost` is that of the model's control, and `levels` what each step's value lacks."""

    model: Equilibrium
    raw: float
    cost: Estimate
    levels: Tensor
    movement: float


class _Solves:
    """Each grid and level of detail is solved once, around the law of the latest solve."""

    def __init__(self, context: Context) -> None:
        self.context, self.game, self.spent = context, Game.of(context), 0
        self.guide: Lead = None
        self.before: Lead = None
        self.known: dict[tuple[int, int], _Solved] = {}

    def at(self, steps: int, detail: int) -> Game:
        return replace(self.game, detail=detail).with_steps(steps)

    def work(self, steps: int, detail: int) -> int:
        if (steps, detail) in self.known:
            return 0
        game = self.at(steps, detail)
        players = min(game.problem.N, game.cloud_size(detail))
        return steps * game.clouds * (players + CLOUD_COST) * game.effort

    def settle(self, steps: int, finest: int) -> int:
        """Pilots. Their grid is made finer where a pass fails, and is returned."""
        train = self.game.settings.train
        assert isinstance(train, FastTraining)
        for number in range(train.pilots if typed(train.pilots) else MOST_PILOTS):
            game, stage = self.at(steps, 0).for_training(), f"pilot {number + 1}"
            sampler = game_sampler(game, self.guide, self.before, stage)
            if number > 1 and sampler.between(self.guide, self.before) < SETTLED:
                break
            try:
                model = game_pass(game, sampler.with_scouts(), stage)
            except SolveError:
                model = None
            losses = [step.loss for step in model.steps] if model else [math.inf]
            if number == 0 and max(losses) > OUTRUN_LOSS:
                self.guide = _planners_guide(self.context, train)
                continue
            if model:
                self.guide, self.before = model, self.guide
            elif 2 * steps > finest:
                break  # the main pass will say why
            rough = not model or (number > 1 and statistics.median(losses) > NOISY_LOSS)
            if (rough or number == MOST_PILOTS // 2) and 2 * steps <= finest:
                steps *= 2
        return steps

    def solved(self, steps: int, detail: int, main: Game) -> _Solved:
        """`main` is the solve that this one serves."""
        if (steps, detail) not in self.known:
            self.spent += self.work(steps, detail)
            game, aside = (
                self.at(steps, detail),
                (steps, detail) != (main.settings.N_T, main.detail),
            )
            stage = (f"comparison on {steps} steps" if aside else MAIN) + main.label
            small = game.for_training()
            sampler = game_sampler(small, self.guide, self.guide, stage)
            model = game_pass(small, sampler, stage)
            model.problem = game.problem
            self.known[steps, detail] = _Solved(
                model, *_cost(game, model), sampler.between(model, self.guide)
            )
            if not isinstance(self.guide, Equilibrium) or steps >= len(self.guide.steps):
                self.guide = model
        return self.known[steps, detail]


def _planners_guide(context: Context, train: FastTraining) -> Guide:
    """A planner's step is stable however far the law must travel, and a game's is not."""
    train = replace(train, pilots=min(train.pilots, PLANNER_PILOTS))
    settings = replace(context.settings, goal="optimum", train=train, N_T=FIRST_STEPS)
    return scout(replace(context, settings=settings, label=" of a planner")).guide


def _budget(game: Game) -> int:
    particles = game.settings.check.particles
    return (
        particles
        if typed(particles) or not game.settings.accuracy
        else CHECK_PARTICLES // game.effort
    )


def _cost(game: Game, model: Equilibrium) -> tuple[float, Estimate, Tensor]:
    game.listener(Stage("check"))
    game, share = replace(game, model=model), NOISE_SHARE * (game.settings.accuracy or USUAL_GOAL)
    raw = initial_value(game, model.steps[0], share / 2)
    sweep = Sweep(game, model.steps, game.rng.child("check"), game.settings.check.particles)
    rest, levels = sweep.sharpen(_budget(game), share * abs(raw.mean))
    require_finite(raw.mean + rest.mean)
    return raw.mean, Estimate(raw.mean + rest.mean, math.hypot(raw.ci95, rest.ci95)), levels


def _extrapolated(coarse: _Solved, fine: _Solved) -> Estimate:
    """What the finer one's cost lacks at step zero, by Richardson's rule."""
    lever = 1 / ((len(fine.levels) / len(coarse.levels)) ** 2 - 1)
    return Estimate(
        lever * (fine.cost.mean - coarse.cost.mean),
        abs(lever) * math.hypot(fine.cost.ci95, coarse.cost.ci95),
    )


def _plan(settings: Settings, steps: int, detail: int) -> list[tuple[int, int]]:
    """Two grids that show the order, and the run's own; then that one in more detail."""
    least = max(settings.check.steps, FIRST_STEPS)
    fine = steps if steps >= least else 2 * max(steps, least // 2)
    return [(fine // 2, detail - 1), (fine, detail - 1), (steps, detail - 1), (steps, detail)]


def _round(solves: _Solves, game: Game) -> tuple[_Solved, Report]:
    """The time step's error is measured in less detail, where it is cheaper."""
    settings, detail = game.settings, game.detail
    plan = _plan(settings, settings.N_T, detail)
    coarse, fine, rougher, best = (solves.solved(*size, game) for size in plan)
    rest, coarsest = _extrapolated(coarse, fine), len(coarse.levels) // 2
    limit, time = fine.cost.mean + rest.mean, TIME_MARGIN * abs(rest.mean)
    if coarsest >= FIRST_STEPS and time > SHARE * settings.tolerance * abs(limit):
        with suppress(SolveError):
            earlier = _extrapolated(solves.solved(coarsest, detail - 1, game), coarse)
            change = limit - (coarse.cost.mean + earlier.mean)
            time = max(abs(change) / 2, LEAST_MISSED * abs(rest.mean))
    value = limit + best.cost.mean - rougher.cost.mean
    noise = math.hypot(best.cost.ci95, rest.ci95)
    parts = ErrorParts(time, abs(best.cost.mean - rougher.cost.mean), noise)
    return best, Report(
        value,
        initial_gradient(game, best.model.steps[0]),
        noise,
        correction=value - best.raw,
        policy_cost=best.cost,
        value_error=parts.fit + math.hypot(parts.time_step, NOISE_MARGIN * noise),
        error_parts=parts,
        raw_value=best.raw,
        traits=asdict(game.traits),
        # A coarser grid moves the law by its time step alone.
        law_movement=(fine if len(fine.levels) > settings.N_T else best).movement,
    )


def _with_exploitability(game: Game, model: Equilibrium, report: Report) -> Report:
    """What a player can gain is an error of the value at least, even if two solves share it."""
    assert report.error_parts is not None
    goal = (game.settings.accuracy or USUAL_GOAL) * abs(report.value)
    gain = exploitability_of(game, model, NOISE_SHARE * goal, _budget(game))
    more = max(gain.mean - gain.ci95, 0.0) if gain.mean < math.inf else math.inf
    if report.exceeds(gain.ci95, game.settings.tolerance):
        more = gain.mean + gain.ci95  # so wide an interval rules nothing out
    parts = replace(report.error_parts, fit=report.error_parts.fit + more)
    return replace(
        report, exploitability=gain, value_error=report.value_error + more, error_parts=parts
    )


def solve_game(context: Context) -> Outcome:
    game, settings = Game.of(context), context.settings
    free_grid = settings.accuracy is not None and not typed(settings.N_T)
    solves = _Solves(context)
    finest = MOST_STEPS if free_grid else min(max(settings.N_T, FIRST_STEPS), MOST_STEPS)
    pilot = solves.settle(FIRST_STEPS, finest)
    steps, detail = 2 * max(settings.check.steps, pilot) if free_grid else settings.N_T, 1
    found: tuple[Game, _Solved, Report] | None = None

    def affordable(steps: int, detail: int) -> bool:
        work = solves.spent + sum(solves.work(*size) for size in {*_plan(settings, steps, detail)})
        return work <= 1e6 * settings.max_work and steps <= MAX_TIME_STEPS

    for number in range(1, MAX_ROUNDS + 1):
        later = "" if number == 1 else f" of round {number}"
        now = replace(solves.at(steps, detail), label=later)
        try:
            best, report = _round(solves, now)
        except SolveError:
            if free_grid and affordable(2 * steps, detail):
                steps *= 2
                continue
            if found is None:
                raise
            break
        report.refinements = number - 1
        if not report.exceeds(report.value_error, settings.tolerance):
            report = _with_exploitability(now, best.model, report)
        game.listener(Round(number, steps, report.value, report.value_error))
        found, wanted = (
            (now, best, report),
            _refined(report, settings.tolerance, steps, detail, free_grid),
        )
        if wanted == (steps, detail) or not affordable(*wanted):
            break
        steps, detail = wanted
    if found is None:
        raise SolveError(f"no grid of up to {steps} steps gave a finite value")
    now, best, report = found
    if report.exploitability is None:
        report = _with_exploitability(now, best.model, report)
    left = best.levels.new_tensor(
        [(game.problem.T - t) / game.problem.horizon for t in now.times[:-1]]
    )
    model = best.model.raised(best.levels + left * (report.value - best.cost.mean))
    return Outcome(game.problem, now.settings, model, report)


def _refined(
    report: Report, tolerance: float, steps: int, detail: int, free_grid: bool
) -> tuple[int, int]:
    """The next round's steps and detail; the same ones if the goal is met, or out of reach."""
    parts, goal = report.error_parts, tolerance * report.size
    assert parts is not None
    if report.value_error <= goal and (report.law_movement or 0.0) <= SETTLED:
        return steps, detail
    noisy = math.hypot(parts.time_step, parts.sampling)
    finer_fit = detail < MAX_DETAIL and not parts.fit <= min(SHARE * goal, noisy)
    if not free_grid:
        return steps, detail + finer_fit
    finer_grid = not finer_fit or not noisy <= 2 * SHARE * goal
    return steps * (1 + finer_grid), detail + finer_fit
