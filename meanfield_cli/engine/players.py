"""A backward pass for a game: its clouds, its trainer, and what it tells the one backward loop."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import partial
from itertools import pairwise
from typing import Any, Self

import torch
from torch import Tensor

from meanfield_cli.approx.base import Network
from meanfield_cli.approx.players.fit import PlayerFit, Sizes
from meanfield_cli.approx.players.network import Players, PlayerSet
from meanfield_cli.approx.sizes import CLOUD_COST, LABELS, LEAST_CLOUDS, PLAYERS, resolution
from meanfield_cli.approx.snapshot import Snapshot, Trained
from meanfield_cli.core.chunks import in_chunks
from meanfield_cli.core.rng import Rng
from meanfield_cli.core.values import typed
from meanfield_cli.dynamics.samplers import Sampler, empty_paths
from meanfield_cli.engine.backward import walk_backward
from meanfield_cli.engine.clouds import FlowSampler, Guide, follow, held
from meanfield_cli.engine.context import Context
from meanfield_cli.errors import SolveError
from meanfield_cli.estimate.outcome import Model
from meanfield_cli.events import Stage
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.schemes.games.equilibrium import Equilibrium
from meanfield_cli.schemes.games.plays import Against, Play, Together, feedback_of
from meanfield_cli.schemes.games.trapezoid import (
    Move,
    Mover,
    balanced,
    capped,
    euler_labels,
    heun,
    point_count,
    points,
    trapezoid_labels,
)
from meanfield_cli.schemes.interval import Crossing, Interval
from meanfield_cli.settings import FastTraining

# Features of the law whose products are gates too.
SQUARED = (3, 4, 5, 6)
# Beyond these unknowns the factorisations would cost more than the labels.
MOST_WEIGHTS = (700, 1100, 1500, 2200)
# The share of players that scout, in pilots and for the reply. They go this many standard
# deviations of the law without control; and at most, over d, so many of the controlled one.
SCOUTS, SCOUT_REACH, FARTHEST_SCOUT = 0.015, 5.0, 14.0
# The work of a player's step, in particle-steps of a planner.
EFFORT = 2

# What steers training clouds.
Lead = Model | Guide


@dataclass
class Game(Context):
    """With a `model`, paths follow its control, and a pass learns the best reply to that."""

    model: Model | None = None

    @classmethod
    def of(cls, context: Context, **changes: Any) -> "Game":
        return cls(**{f.name: getattr(context, f.name) for f in fields(Context)} | changes)

    @property
    def problem(self) -> ControlProblem:
        assert isinstance(self.dynamics.problem, ControlProblem)
        return self.dynamics.problem

    @property
    def effort(self) -> int:
        return EFFORT * self.problem.d * point_count(self.dynamics) // 6

    @property
    def clouds(self) -> int:
        assert isinstance(self.settings.train, FastTraining)
        usual = LABELS[self.detail] // (self.problem.N + CLOUD_COST)
        return self.settings.train.clouds or max(usual, LEAST_CLOUDS[self.detail])

    def cloud_size(self, detail: int) -> int:
        return PLAYERS[detail]

    def trainer(self, rng: Rng) -> "_Trainer":
        return _Trainer(self)

    def mover(self, model: Model) -> Mover:
        feedback = feedback_of(model, self.problem)
        return lambda t, x: Move.of(self.problem, t, x, feedback(t, x))

    @torch.no_grad()
    def cross(self, interval: Interval, x: Tensor, rng: Rng, now: Snapshot | None) -> Crossing:
        """The players' mean cost under the model's control."""
        assert self.model is not None
        t, dt, dynamics, mover = interval.t, interval.dt, self.dynamics, self.mover(self.model)
        start = mover(t, x)
        increment = balanced(dynamics, points(dynamics, x, dt, rng), dt, rng)

        def ahead(x: Tensor) -> Tensor:
            return interval.ahead.value(x)[:, None]

        labels = trapezoid_labels(dynamics, x, t, dt, start, mover, ahead, increment, rng)
        end, _ = heun(x, t, dt, start, mover, dynamics.draw(rng, x, dt))
        growth = x.new_full((len(x),), math.exp(-self.problem.discount * dt))
        return Crossing(labels.mean(1), end, growth)


class GameSampler(FlowSampler):
    """Its guides are models, or at first a planner's pilot."""

    context: Game
    free: Tensor | None = None

    def follow(self, guide: Any, x: Tensor, rng: Rng) -> Tensor:
        game = self.context
        if guide is None or callable(guide):
            return follow(game, guide, x, rng)
        paths, mover = empty_paths(game.problem, len(game.times), x), game.mover(guide)
        paths[0] = x

        @torch.no_grad()
        def step(t: float, dt: float, draws: Rng, x: Tensor) -> list[Tensor]:
            return [heun(x, t, dt, mover(t, x), mover, game.dynamics.draw(draws, x, dt))[0]]

        for k, (t, later) in enumerate(pairwise(game.times)):
            (moved,) = in_chunks(partial(step, t, later - t, rng.child(k)), x)
            x = torch.where(moved.isfinite(), moved, x)
            x = held(guide.at(later, guide.final), x) if isinstance(guide, Equilibrium) else x
            paths[k + 1] = x
        return paths

    def with_scouts(self) -> Self:
        """From now on a few players stand wherever one might go alone.

        A better place beyond the crowd's range would otherwise go unseen.
        """
        self.free = follow(self.context, None, self.few, self.rng)
        return self

    def clouds(self, k: int, rng: Rng) -> Tensor:
        x = super().clouds(k, rng)
        if self.free is None:
            return x
        frame, farthest = self.frames[k], FARTHEST_SCOUT / x.shape[2]
        spread, centre = torch.std_mean(frame(self.free[k].to(x)), (0, 1))
        goals = centre + SCOUT_REACH * spread * rng.uniform(*x.shape, low=-1)
        way = rng.uniform(*x.shape[:2], 1).sqrt()
        scouts = frame.inverse(frame(x).lerp(goals.clamp(-farthest, farthest), way))
        chosen = rng.uniform(*x.shape[:2], 1) < SCOUTS * (self.strength[:, None, None] > 0)
        return self.context.problem.with_types_of(scouts.where(chosen & scouts.isfinite(), x), x)

    def between(self, first: Lead, second: Lead) -> float:
        """The distance of two models' laws, on the same noise."""
        return self.distance(*(self.follow(guide, self.few, self.rng) for guide in (first, second)))


def game_sampler(game: Game, guide: Lead, before: Lead, stage: str) -> GameSampler:
    return GameSampler(game, game.clouds, guide, before, game.rng.child(stage, "paths"))


def game_pass(game: Game, sampler: GameSampler, stage: str) -> Equilibrium:
    game.listener(Stage(stage, game.settings.N_T))
    x = sampler.clouds(game.settings.N_T, game.rng.child(stage, "final"))
    try:
        fit = PlayerFit(x, sampler.shares(x), _sizes(game), game.traits.logarithmic, None)
        (costs,) = in_chunks(lambda part: [game.problem.terminal_cost(part)], x)
        final = Trained.on(fit.fitted(costs)[0], None, x, game.settings.scheme.truncation)
    except FloatingPointError as error:
        raise SolveError(f"the terminal cost cannot be fitted: {error}") from error
    steps = walk_backward(game, stage, sampler, final=final)
    return Equilibrium(game.problem, game.times, steps, final)


def _sizes(game: Game) -> Sizes:
    settings, detail, d = game.settings, game.detail, game.problem.d
    usual = resolution(settings, game.problem, detail)
    smooth, squared = usual.smooth + 1 + 2 * detail, SQUARED[detail] + d - 1
    # Held-out clouds can tame a few needless weights, but not more than there are labels.
    room = min(MOST_WEIGHTS[detail], game.clouds * min(game.problem.N, smooth) // 3) // smooth
    while squared > d and squared * (squared + 1) > room:
        squared -= 1
    gates = max(room - squared * (squared + 1) // 2, squared)
    if typed(settings.net.features):
        gates = settings.net.features
    return Sizes(usual.cells, usual.paired, smooth, gates, squared, usual.smoothing)


class _Trainer:
    """A first-order fit tells what the players do at the step's start, and a second one is kept."""

    def __init__(self, game: Game) -> None:
        self.game, self.sizes, problem = game, _sizes(game), game.problem
        self.play: Play = Together(problem)
        if game.model is not None:
            self.play = Against(problem, feedback_of(game.model, problem))

    def prepare(self, network: Network, particles: Tensor) -> None:
        """Nothing is shared between steps."""

    def step(
        self,
        interval: Interval,
        now: Trained,
        sampler: Sampler,
        k: int,
        x: Tensor,
        rng: Rng,
        cold: bool,
    ) -> float:
        game, play, t, dt = self.game, self.play, interval.t, interval.dt
        problem, dynamics, train = game.problem, game.dynamics, game.settings.train
        assert isinstance(now.U, PlayerSet) and isinstance(train, FastTraining)
        last, ahead = k + 1 == game.settings.N_T, Players(interval.ahead)
        values = problem.terminal_cost if last else ahead.penalised_values

        def labelled(label: Callable[[Tensor], Tensor]) -> Tensor:
            cost = interval.ahead.cost * point_count(dynamics) // 3
            (labels,) = in_chunks(torch.no_grad()(lambda part: [label(part)]), x, cost=cost)
            if not labels.isfinite().all():
                raise FloatingPointError("the labels are not finite")
            return labels

        def euler(x: Tensor, start: Move) -> Tensor:
            increment = points(dynamics, x, dt, rng)
            return euler_labels(problem.discount, x, dt, start, values, increment)

        def fine(x: Tensor) -> Tensor:
            start, increment = play.at(t, x, Players(now)), points(dynamics, x, dt, rng)
            return trapezoid_labels(
                dynamics,
                x,
                t,
                dt,
                start,
                lambda t, x: play.at(t, x, ahead),
                values,
                increment,
                rng,
            )

        idle = labelled(lambda x: euler(x, Move.of(problem, t, x, problem.nominal_control(t, x))))
        rough = labelled(lambda x: euler(x, play.before(t, x, dt, ahead)))
        rough = capped(rough, idle, rough - idle)
        if (train.first_iterations if last else train.iterations) == 0:
            now.U = now.U.raised((rough - now.U.values(x)).mean())
            return 1.0
        fit = PlayerFit(
            x, sampler.shares(x), self.sizes, game.traits.logarithmic, None if last else now.U
        )
        now.U, _ = fit.fitted(rough)
        labels = labelled(fine)
        now.U, loss = fit.fitted(capped(labels, rough + (rough - idle).abs(), labels - rough))
        return loss
