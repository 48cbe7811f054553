"""What every part of one solve shares."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from torch import Tensor

from meanfield_cli.approx.obstacle import with_obstacle
from meanfield_cli.approx.sizes import cloud_size
from meanfield_cli.approx.snapshot import Snapshot, Terminal
from meanfield_cli.approx.timeline import time_grid
from meanfield_cli.checks.traits import Traits
from meanfield_cli.checks.validation import resized
from meanfield_cli.core.rng import Rng
from meanfield_cli.dynamics.step import Dynamics
from meanfield_cli.engine.trainer import Task, Trainer
from meanfield_cli.events import Checkpoints, Listener
from meanfield_cli.kinds import SchemeKind
from meanfield_cli.model.base import Problem
from meanfield_cli.schemes.base import BackwardScheme
from meanfield_cli.schemes.interval import Crossing, Interval
from meanfield_cli.schemes.semi_lagrangian import cross
from meanfield_cli.settings import Settings

# Paths that are resampled together: enough to choose among, with islands left to show the noise.
ISLAND = 16
# Points for each label, over all the steps and at least: a short step has little noise.
LABEL_POINTS, LEAST_POINTS = 288, 16
# Small clouds are cheap, and get as many as make this many draws.
LABEL_DRAWS = 24_000
# What a cloud costs beside its particles, in particles.
CLOUD_DRAWS = 12


@dataclass
class Context:
    settings: Settings
    dynamics: Dynamics
    traits: Traits
    rng: Rng
    listener: Listener
    checkpoints: Checkpoints
    # How often the fit has been made finer; see `training/sizes.py`.
    detail: int = 0
    # Ends the name of each stage, to keep the rounds of a solve apart.
    label: str = ""
    # Whether the controlled law is so well known that the fit may favour its neighbourhood.
    focused: bool = False
    # For laws that the network ahead has not seen; see `networks/wary.py`.
    charge: float = 0.0
    # Whether the networks that are being checked needed such a charge.
    after_caution: bool = False
    # Whether a round with these settings and this detail fits in memory.
    fits: Callable[[Settings, int], bool] = lambda settings, detail: True

    @property
    def scheme(self) -> SchemeKind:
        return self.settings.scheme.kind

    @property
    def rule(self) -> BackwardScheme:
        """The scheme's code."""
        rule: BackwardScheme = self.scheme.load()()
        return rule

    def trainer(self, rng: Rng) -> Trainer:
        logarithmic = self.traits.logarithmic
        task = Task(
            self.problem, self.settings, self.rule, self.detail, logarithmic, rng, self.listener
        )
        trainer: Trainer = self.settings.train.kind.load()(task)
        return trainer

    @property
    def island(self) -> int:
        """How many paths are resampled together."""
        return ISLAND if self.traits.uneven_growth and not self.scheme.explicit else 1

    @property
    def effort(self) -> int:
        """The work of one particle-step, in those of the simplest problem."""
        return self.problem.d * (3 if self.traits.few_directions else 1)

    def with_steps(self, steps: int) -> Self:
        return replace(self, settings=replace(self.settings, N_T=steps))

    def cloud_size(self, detail: int) -> int:
        return cloud_size(self.problem, detail)

    def with_small_clouds(self, detail: int) -> Self:
        """The same model with fewer particles, if it is mean-field and allows it."""
        rng = self.rng.child("small clouds")
        small = resized(self.problem, self.cloud_size(detail), rng)
        if small is self.problem:
            return self
        return replace(self, dynamics=Dynamics.of(small, rng))

    def with_more_noise(self, factor: float) -> Self:
        """For a volatility that is not controlled. The common noise stays as it is."""
        problem, other = self.problem, copy.copy(self.problem)
        vars(other)["forward_volatility"] = lambda t, x: factor * problem.forward_volatility(t, x)
        return replace(self, dynamics=Dynamics.of(other, self.rng.child("more noise")))

    def for_training(self) -> Self:
        return self.with_small_clouds(self.detail) if self.settings.net.has_splines else self

    @property
    def problem(self) -> Problem:
        return self.dynamics.problem

    @cached_property
    def times(self) -> list[float]:
        return time_grid(self.problem, self.settings)

    def cross(self, interval: Interval, x: Tensor, rng: Rng, now: Snapshot | None) -> Crossing:
        """A step of the rule by which a solution is checked."""
        return cross(interval, x, rng, now)

    def interval(self, k: int, ahead: Snapshot | None) -> Interval:
        """The k-th interval; `ahead` is None for the last, which ends on G."""
        t, dt = self.times[k], self.times[k + 1] - self.times[k]
        end: Snapshot = ahead or Terminal(self.problem)
        jumps = ahead is None and self.traits.jumps
        traits, draws = self.traits, 0
        if self.problem.has_stopping:
            end = with_obstacle(self.problem, self.times[k + 1], end)
            cheap = 0 if traits.steerable else LABEL_DRAWS // (self.problem.N + CLOUD_DRAWS)
            draws = 4 * (max(max(LABEL_POINTS, cheap) // self.settings.N_T, LEAST_POINTS) // 4)
        few = traits.few_directions and not traits.rough and not draws
        return Interval(
            self.dynamics, t, dt, end, traits.steerable, jumps, traits.reach < 0.2, few, draws
        )
