"""This module defines `TimeGrid`: a problem, its traits, and the times at which it is solved."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

from meanfield_cli.model.base import Problem
from meanfield_cli.model.breaks import Breaks
from meanfield_cli.model.stand_in import resized
from meanfield_cli.numerics.simulation.step import Dynamics
from meanfield_cli.numerics.times import divided, spaced
from meanfield_cli.solvers.backward.interval import Interval
from meanfield_cli.solvers.backward.networks.obstacle import with_obstacle
from meanfield_cli.solvers.backward.networks.snapshot import Snapshot, Terminal
from meanfield_cli.solvers.backward.pieces import least_counts, times_through
from meanfield_cli.solvers.backward.traits import Traits

# In a stopping problem, the labels of all steps together average over about this many points for
# each cloud, since a short step has little noise. Each label has at least the second number.
LABEL_POINTS, LEAST_POINTS = 288, 16
# Small clouds are cheap. If nothing is steered, they get enough points for this many particles.
LABEL_DRAWS = 12_000
# The fixed cost of one cloud equals that of this many particles.
CLOUD_DRAWS = 12


@dataclass(frozen=True)
class TimeGrid:
    """A problem's `dynamics` and measured `traits`, with a grid of that many `steps` in time.

    A `grading` above 1 makes the steps shorter towards T. `knots` are times that the grid contains,
    such as a stopping problem's exercise dates, provided that `steps` is a multiple of the number
    of gaps between them. Without knots, the grid contains the model's `breaks`, the times at which
    it changes abruptly. `loose` says that the grid serves only to steer or for a loose accuracy, so
    that its labels may be less exact.
    """

    dynamics: Dynamics
    traits: Traits
    steps: int
    grading: float | None = None
    knots: tuple[float, ...] = ()
    loose: bool = False
    breaks: Breaks = field(default_factory=Breaks)

    @property
    def problem(self) -> Problem:
        return self.dynamics.problem

    @cached_property
    def times(self) -> list[float]:
        """The `steps` + 1 times of the grid, from t0 to T."""
        gaps = len(self.knots) - 1
        if gaps > 0 and self.steps % gaps == 0:
            return divided(self.knots, [self.steps // gaps] * gaps)
        if self.breaks.knots and not self.knots:
            return times_through(self.problem, self.breaks, self.steps, self.grading)
        return spaced(self.problem, self.steps, self.grading)

    @property
    def least_steps(self) -> int:
        """The fewest steps with which the grid can contain all the model's breaks."""
        return 1 if self.knots else sum(least_counts(self.problem, self.breaks))

    def with_steps(self, steps: int) -> Self:
        """Return the grid with that many steps, or with the `least_steps` if those are more."""
        return replace(self, steps=max(steps, self.least_steps))

    def span(self, k: int) -> tuple[float, float]:
        """Return the start and the length of the k-th step.

        An end at which the model jumps in time is moved just inside the step, so that the model is
        evaluated on the right side of the jump. This is not done if the problem has its own `step`,
        which may apply an event at that very time.
        """
        t, later = self.times[k : k + 2]
        if not self.problem.has_own_step:
            t, later = self.breaks.after(t), self.breaks.before(later)
        return t, later - t

    def with_problem(self, problem: Problem) -> Self:
        """Return the same grid and traits for another version of the problem."""
        if problem is self.problem:
            return self
        return replace(self, dynamics=Dynamics.of(problem, self.dynamics.rng.child(problem.N)))

    def with_particles(self, most: int) -> Self:
        """Return the grid with at most `most` particles, if its problem can be resized."""
        return self.with_problem(resized(self.problem, most, self.dynamics.rng.child("resized")))

    def interval(self, k: int, ahead: Snapshot | None) -> Interval:
        """Return the k-th interval, with the value function `ahead` at its end, or G if None.

        In a stopping problem, `ahead` is the continuation value, and the choice to stop is added
        here.
        """
        problem, traits, later = self.problem, self.traits, self.times[k + 1]
        end, draws = ahead or Terminal(problem), 0
        if problem.has_stopping:
            end = with_obstacle(problem, later, end)
            cheap = 0 if traits.steerable else LABEL_DRAWS // (problem.N + CLOUD_DRAWS)
            # Sobol points are most evenly spread if their number is a power of two.
            draws = 1 << max(max(LABEL_POINTS, cheap) // self.steps, LEAST_POINTS).bit_length() - 1
        return Interval(
            self.dynamics,
            *self.span(k),
            end,
            steerable=traits.steerable,
            jumps=traits.jumps and ahead is None,
            payoff_jumps=traits.payoff_jumps and problem.may_stop(later),
            collective=traits.reach < 0.2,
            few_directions=traits.few_directions and not traits.rough and not draws,
            draws=draws,
            loose=self.loose,
        )

    def interval_in(self, steps: Sequence[Snapshot], k: int) -> Interval:
        """Return the k-th interval, given the value functions `steps` at all times before T."""
        return self.interval(k, steps[k + 1] if k + 1 < len(steps) else None)
