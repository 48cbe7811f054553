"""A problem on a grid in time: what every pass, backward or forward, runs over."""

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

# Points for each label, over all the steps and at least: a short step has little noise.
LABEL_POINTS, LEAST_POINTS = 288, 16
# Small clouds are cheap, and get as many as make this many draws.
LABEL_DRAWS = 12_000
# What a cloud costs beside its particles, in particles.
CLOUD_DRAWS = 12


@dataclass(frozen=True)
class TimeGrid:
    """See `spaced` for `grading`. With `knots`, their gaps have equally many steps.

    Without those, a grid holds the model's `breaks`, and has the steps that they need at least.
    A `loose` grid serves only to steer, or for a loose accuracy.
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
        gaps = len(self.knots) - 1
        if gaps > 0 and self.steps % gaps == 0:
            return divided(self.knots, [self.steps // gaps] * gaps)
        if self.breaks.knots and not self.knots:
            return times_through(self.problem, self.breaks, self.steps, self.grading)
        return spaced(self.problem, self.steps, self.grading)

    @property
    def least_steps(self) -> int:
        """The fewest steps that hold the model's breaks."""
        return 1 if self.knots else sum(least_counts(self.problem, self.breaks))

    def with_steps(self, steps: int) -> Self:
        """Return the grid with that many steps, or with the `least_steps` if those are more."""
        return replace(self, steps=max(steps, self.least_steps))

    def span(self, k: int) -> tuple[float, float]:
        """Return the start and the length of the k-th step, without any jump at its ends.

        A problem's own step may hold an event at that very time, so it is never shortened.
        """
        t, later = self.times[k : k + 2]
        if not self.problem.has_own_step:
            t, later = self.breaks.after(t), self.breaks.before(later)
        return t, later - t

    def with_problem(self, problem: Problem) -> Self:
        if problem is self.problem:
            return self
        return replace(self, dynamics=Dynamics.of(problem, self.dynamics.rng.child(problem.N)))

    def with_particles(self, most: int) -> Self:
        """The same model with fewer particles, if it is mean-field and allows it."""
        return self.with_problem(resized(self.problem, most, self.dynamics.rng.child("resized")))

    def interval(self, k: int, ahead: Snapshot | None) -> Interval:
        """The k-th interval; `ahead` is None for the last, which ends on G."""
        problem, traits, later = self.problem, self.traits, self.times[k + 1]
        end, draws = ahead or Terminal(problem), 0
        if problem.has_stopping:
            end = with_obstacle(problem, later, end)
            cheap = 0 if traits.steerable else LABEL_DRAWS // (problem.N + CLOUD_DRAWS)
            # Sobol's points are most even in a power of two.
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
        """The k-th interval of a solution."""
        return self.interval(k, steps[k + 1] if k + 1 < len(steps) else None)
