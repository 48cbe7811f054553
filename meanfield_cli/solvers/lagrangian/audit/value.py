"""The value of one backward pass, and its error.

The networks' own value is corrected by their residuals along simulated paths, which also gives a
constant for each later step: the level correction. An `Audit` says how far off the result may be.
"""

import math
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial

from meanfield_cli.core.deadline import expired
from meanfield_cli.core.forks import aside
from meanfield_cli.core.rng import Rng
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.numerics.journal import Journal
from meanfield_cli.numerics.report import NOISE_MARGIN, ErrorParts, Report
from meanfield_cli.numerics.sampling import Estimate
from meanfield_cli.settings import MAX_TIME_STEPS, FastTraining, Settings
from meanfield_cli.solvers.backward.initial_value import (
    finite_value,
    initial_gradient,
    initial_value,
    terminal_spread,
)
from meanfield_cli.solvers.backward.networks.timeline import Timeline
from meanfield_cli.solvers.backward.scheme import scheme_named
from meanfield_cli.solvers.backward.time_grid import TimeGrid
from meanfield_cli.solvers.lagrangian.audit.extrapolated_value import (
    REGRET_MARGIN,
    Audit,
    coarse_steps,
)
from meanfield_cli.solvers.lagrangian.audit.policy_cost import policy_cost
from meanfield_cli.solvers.lagrangian.audit.regret import regret
from meanfield_cli.solvers.lagrangian.audit.residual import Errors, Sweep

AVERAGE_TOLERANCE = 5e-5
# The noise that the check allows itself: this share of the other errors, or of the value.
NOISE_SHARE, LEAST_NOISE = 0.3, 4e-4
# The share of `accuracy` that goes to the noise. A 95% interval alone would miss too often.
ACCURACY_NOISE = 0.55
# Other errors up to this share of `accuracy` leave room for noise, which more paths may then fit.
WORTH_SAMPLING = 2 / 3
# The share of `accuracy` that a regret may take before a finer challenger is asked.
REGRET_SHARE = 0.2
# The share of the tolerance that a coarse audit may add to the bound before a finer one is made.
COARSE_SHARE = 0.1
# A correction beyond this share of the value is no small change, and its linearisation is void.
MAX_CORRECTION = 0.25
# A time error above this share of the value loosens the tolerance of the levels in proportion.
LOST_SHARE = 0.005


@dataclass
class ValueEstimator:
    """For networks `trained` on that grid, with those settings, in that detail.

    Errors are relative to the value, or to `floor` if that is larger. No network is changed.
    """

    grid: TimeGrid
    settings: Settings
    trained: Timeline
    detail: int
    floor: float
    rng: Rng
    journal: Journal
    sweeps: dict[int, Sweep] = field(default_factory=dict)

    def on_own_grid(self) -> tuple[Timeline, Report]:
        """The value is that of the run's own scheme and grid, and so holds their time error."""
        self.journal.announce("levels")
        raw, scheme = self._raw(AVERAGE_TOLERANCE), scheme_named(self.settings.scheme.name)
        explicit, train, grid = scheme.kind.explicit, self.settings.train, self.grid
        budget = (
            getattr(train, "level_budget", 0)
            // grid.steps
            // (1 if explicit else scheme.effort(grid))
        )
        simulates = explicit and isinstance(grid.problem, ControlProblem)
        with ExitStack() as stack:
            cost = simulates and stack.enter_context(aside(partial(self._policy_cost, raw)))
            # An explicit scheme's own time error mostly dwarfs that of a coarse audit.
            halvings = MAX_TIME_STEPS.bit_length() if explicit else 1
            audit = stack.enter_context(self._audit(raw, halvings))
            own = None
            if isinstance(train, FastTraining) and train.level_budget:
                own = Sweep(grid, scheme, self.trained.steps, self.rng.child("levels"), budget)
                if not explicit and not any(step.Z for step in self.trained.steps):
                    self.sweeps[grid.steps] = own  # it follows the audit's own rule
                # Digits that the time step has lost are not worth sampling.
                lost = audit.residual - own.errors.first
                size = max(self._size(raw.mean), (abs(lost.mean) - lost.ci95) / LOST_SHARE)
                own.sharpen(budget, train.level_tolerance * size)
            self.journal.announce("check")
            shift = own.errors if own else None
            value = (
                (raw + shift.first).mean if shift and self._is_credible(shift, raw) else raw.mean
            )
            while (
                explicit
                and 2 * audit.grid.steps < grid.steps
                and self._too_coarse(audit, raw, value)
            ):
                audit = stack.enter_context(self._audit(raw, steps=2 * audit.grid.steps))
            self._sharpen(audit, raw, value)
            timeline, report = self._scored(raw, shift, audit, LEAST_NOISE * self._size(raw.mean))
            if cost:
                report.policy_cost, report.check_seconds = cost()
            return timeline, report

    def at_step_zero(self, particles: int, reserve: int, last: bool) -> tuple[Timeline, Report]:
        """The value is the audit's own. Up to `particles` are sampled on each grid, or up to
        `reserve` for noise that a finer round would not lessen.

        Unless this is the `last` round, they are sampled only if that can reach the goal.
        """
        self.journal.announce("check")
        raw = self._raw(self.settings.tolerance / 15)
        with self._audit(raw) as audit:
            for _ in range(2):
                goal = self.settings.tolerance * self._size(raw.mean + audit.residual.mean)
                others = max(audit.time_error(goal / 4) - audit.residual.ci95 / 2, 0) + max(
                    audit.doubt
                )
                noise = min(ACCURACY_NOISE * goal, (goal - others) / (NOISE_MARGIN + 0.2))
                noise = max(noise, NOISE_SHARE * others)
                if last or (others < WORTH_SAMPLING * goal and audit.can_reach(particles, noise)):
                    audit.sharpen(particles, noise, reserve)
                    # Few paths widen an interval beyond what their standard error shows.
                    if (found := audit.residual.ci95) > noise:
                        audit.sharpen(particles, noise * noise / found, reserve)
            return self._scored(raw, Errors(audit.residual, audit.residuals), audit, goal / 4)

    def _size(self, value: float) -> float:
        return max(abs(value), self.floor)

    def _raw(self, tolerance: float) -> Estimate:
        return initial_value(
            self.grid.problem, self.trained.steps[0], self.rng, tolerance, self.floor
        )

    @contextmanager
    def _audit(self, raw: Estimate, halvings: int = 0, steps: int = 0) -> Iterator[Audit]:
        """The regret is measured meanwhile, on another core."""
        check = self.settings.check
        grid = self.grid.with_steps(steps or coarse_steps(self.grid.steps, check.steps, halvings))
        goal = (self.settings.accuracy or 0.0) * self._size(raw.mean)
        small = REGRET_SHARE * goal / REGRET_MARGIN
        with aside(
            partial(regret, grid, self.trained, self.settings, self.detail, small, self.rng)
        ) as pending:
            yield Audit(grid, self.trained, pending, self.sweeps, self.rng, check.particles)

    def _is_credible(self, shift: Errors, raw: Estimate) -> bool:
        """A correction is a linearisation: steered by networks that are far off, it is void."""
        size, explicit = abs(shift.first.mean), self.settings.scheme.kind.explicit
        exact = isinstance(self.grid.problem, ControlProblem) and not explicit
        if exact or not self.grid.traits.steerable:
            return math.isfinite(size)
        size /= MAX_CORRECTION
        return size <= self._size(raw.mean) or size <= terminal_spread(self.grid, self.rng)

    def _too_coarse(self, audit: Audit, raw: Estimate, value: float) -> bool:
        """The audit's own errors would be most of the bound and not negligible, or decide it."""
        tolerated = self.settings.tolerance * self._size(value)
        distance = abs(raw.mean + audit.residual.mean - value)
        own = audit.time_error(LEAST_NOISE * self._size(value)) + max(audit.doubt)
        decisive = distance - own < tolerated < distance + own + audit.residual.ci95
        return not expired() and (decisive or not own <= max(distance, COARSE_SHARE * tolerated))

    def _sharpen(self, audit: Audit, raw: Estimate, value: float) -> None:
        """Sample until the audit's noise is small beside the other errors."""
        small, tolerated = (n * self._size(value) for n in (LEAST_NOISE, self.settings.tolerance))
        others = (
            abs(raw.mean + audit.residual.mean - value) + audit.time_error(small) + max(audit.doubt)
        )
        wanted = max(NOISE_SHARE * others, small)
        if others < 2 * tolerated:
            wanted = min(wanted, NOISE_SHARE * tolerated)
        audit.sharpen(self.settings.check.particles, wanted)
        if others < tolerated < others + 2 * audit.residual.ci95:
            # The check's own noise should not make a run suspect.
            budget = getattr(self.settings.train, "level_budget", 0)
            audit.sharpen(budget // self.grid.steps, NOISE_SHARE * tolerated)

    def _scored(
        self, raw: Estimate, shift: Errors | None, audit: Audit, negligible: float
    ) -> tuple[Timeline, Report]:
        """The true value is the networks' own plus the audit's residual, give or take the error of
        the audit's grids, its regret and its noise.
        """
        problem, timeline, value, corrected = self.grid.problem, self.trained, raw, False
        if shift and self._is_credible(shift, raw):
            timeline, value, corrected = (
                timeline.raised(shift.all),
                finite_value(raw + shift.first),
                True,
            )
        best, saving = raw + audit.residual, audit.regret().total
        (below, above), gap = audit.doubt, best.mean - value.mean
        bias, is_control = abs(gap), isinstance(problem, ControlProblem)
        # The regret has a sign, so it may lead back towards the value.
        fit = max(abs(gap - below), abs(gap + above)) - bias
        parts = ErrorParts(audit.time_error(negligible), fit, best.ci95)
        error, size = parts.total + bias, self._size(value.mean)
        if is_control and error > size / 2:
            error += size  # so poor a control says nothing of how low the best one is
        # A corrected value differs from the audit's by its time step, and any other by its fit too.
        cause = "time_step" if corrected else "fit"
        # Under DBDP the Z network is the paper's; at second order U's own gradient is better.
        first = timeline.steps[0]
        first = first.alone() if self.settings.scheme.kind.order > 1 else first
        self.journal.meter.work += (
            sum(sweep.work for sweep in self.sweeps.values()) + audit.regret().work
        )
        return timeline, Report(
            value.mean,
            initial_gradient(problem, first, self.rng),
            value.ci95,
            correction=shift.first.mean if shift else None,
            residual=Estimate(best.mean - value.mean, audit.residual.ci95),
            residual_rms=audit.fine.rms,
            policy_cost=best if is_control else None,
            value_error=error if math.isfinite(error) else math.inf,
            error_parts=replace(parts, **{cause: getattr(parts, cause) + bias}),
            raw_value=raw.mean,
            optimality_gap=Estimate(-saving.mean + 0.0, saving.ci95) if is_control else None,
        )

    def _policy_cost(self, raw: Estimate) -> tuple[Estimate, float]:
        """And the seconds that it took."""
        started, particles = time.perf_counter(), self.settings.check.particles
        cost = policy_cost(self.grid, self.trained, raw, self._size(raw.mean), particles, self.rng)
        return cost, time.perf_counter() - started
