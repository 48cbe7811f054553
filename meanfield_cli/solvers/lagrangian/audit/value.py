"""This module computes the value of one backward pass, and estimates its error.

The raw value is the first network's mean over the initial distribution. It is corrected by the
networks' residuals along simulated paths. Those also give a constant to add to each later network,
which is called the level correction.

An `Audit` estimates the true value: it sums the semi-Lagrangian residuals on two grids and
extrapolates to a time step of zero. Its own errors are the extrapolation's, the sampling noise, and
the regret, which is the part of the networks' error that residuals miss (see `regret.py`).

A pass fits a network at each time step, backward in time. A residual is the cost of one step plus
the next network's value, less the present one's. `solvers/backward/__init__.py` defines the other
terms, such as round and level of detail.
"""

import math
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial

from meanfield_cli.core.deadline import expired
from meanfield_cli.core.forks import in_background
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

# On the run's own grid, the raw value is sampled to this relative error.
RAW_VALUE_TOLERANCE = 5e-5
# The audit is sampled until its noise is this share of the other errors.
NOISE_SHARE = 0.3
# On the run's own grid, an error below this share of the value is negligible.
LEAST_NOISE = 4e-4
# At most this share of `accuracy` goes to the noise. If the 95% interval took all of it, the
# accuracy would be missed too often.
ACCURACY_NOISE = 0.55
# Before the last round, more paths are sampled only if the other errors are below this share of
# `accuracy`, and so leave room for the noise.
WORTH_SAMPLING = 2 / 3
# If the regret takes more than this share of `accuracy`, it is measured again on finer steps.
REGRET_SHARE = 0.2
# A coarse audit's own errors are acceptable up to this share of the tolerance.
COARSE_SHARE = 0.1
# A correction beyond this share of the value is too large for its linearisation to hold.
MAX_CORRECTION = 0.25
# If the time error exceeds this share of the value, the tolerance of the level correction is
# loosened in proportion.
TIME_ERROR_SHARE = 0.005


@dataclass
class ValueEstimator:
    """This estimates the value of networks `trained` on `grid` with those settings and that detail.

    Errors are relative to the value, or to `floor` if that is larger. `sweeps` caches the sampled
    residuals by number of steps. The given networks are never changed: corrected copies are
    returned.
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
        """Return the corrected networks and their report, for the run's own scheme and grid.

        The value therefore contains the time error of that scheme, which the audit measures. For a
        control problem under an explicit scheme, the control's cost is also simulated, on another
        core.
        """
        self.journal.announce("levels")
        raw, scheme = self._raw(RAW_VALUE_TOLERANCE), scheme_named(self.settings.scheme.name)
        explicit, train, grid = scheme.kind.explicit, self.settings.train, self.grid
        budget = (
            getattr(train, "level_budget", 0)
            // grid.steps
            // (1 if explicit else scheme.effort(grid))
        )
        simulates = explicit and isinstance(grid.problem, ControlProblem)
        with ExitStack() as stack:
            cost = simulates and stack.enter_context(in_background(partial(self._policy_cost, raw)))
            # An explicit scheme's own time error mostly dwarfs that of a coarse audit.
            halvings = MAX_TIME_STEPS.bit_length() if explicit else 1
            audit = stack.enter_context(self._audit(raw, halvings))
            own = None
            if isinstance(train, FastTraining) and train.level_budget:
                own = Sweep(grid, scheme, self.trained.steps, self.rng.child("levels"), budget)
                if not explicit and not any(step.Z for step in self.trained.steps):
                    self.sweeps[grid.steps] = own  # The audit would sum the same residuals.
                # Sampling far below the error of the time step would gain nothing.
                time_error = audit.residual - own.errors.first
                size = max(
                    self._size(raw.mean),
                    (abs(time_error.mean) - time_error.ci95) / TIME_ERROR_SHARE,
                )
                own.sharpen(budget, train.level_tolerance * size)
            self.journal.announce("check")
            shift = own.errors if own else None
            value = raw.mean
            if shift and self._is_credible(shift, raw):
                value = (raw + shift.first).mean
            while (
                explicit
                and 2 * audit.grid.steps < grid.steps
                and self._too_coarse(audit, raw, value)
            ):
                audit = stack.enter_context(self._audit(raw, steps=2 * audit.grid.steps))
            self._sharpen(audit, raw, value)
            timeline, report = self._reported(raw, shift, audit, LEAST_NOISE * self._size(raw.mean))
            if cost:
                report.policy_cost, report.check_seconds = cost()
            return timeline, report

    def extrapolated(self, particles: int, reserve: int, last: bool) -> tuple[Timeline, Report]:
        """Return the corrected networks and their report, extrapolated to a time step of zero.

        The value is the audit's own estimate. Up to `particles` are sampled on each grid, or up to
        `reserve` for noise that a finer round would not reduce. Unless this is the `last` round,
        sampling goes beyond the first paths only if it can reach the tolerance.
        """
        self.journal.announce("check")
        # The raw value is sampled finely enough for its noise to be negligible.
        raw = self._raw(self.settings.tolerance / 15)
        with self._audit(raw) as audit:
            # More paths change the estimates of the value and of its errors, so `noise`, the
            # half-width to aim at, is worked out twice. A time error below a quarter of the goal is
            # not examined on a third grid.
            for _ in range(2):
                goal = self.settings.tolerance * self._size(raw.mean + audit.residual.mean)
                time_part = max(audit.time_error(goal / 4) - audit.residual.ci95 / 2, 0)
                other_errors = time_part + max(audit.doubt)
                noise = min(ACCURACY_NOISE * goal, (goal - other_errors) / (NOISE_MARGIN + 0.2))
                noise = max(noise, NOISE_SHARE * other_errors)
                if last or (
                    other_errors < WORTH_SAMPLING * goal and audit.can_reach(particles, noise)
                ):
                    audit.sharpen(particles, noise, reserve)
                    # With few paths, Student's quantile makes the interval wider than was aimed at.
                    found = audit.residual.ci95
                    if found > noise:
                        audit.sharpen(particles, noise * noise / found, reserve)
            return self._reported(raw, Errors(audit.residual, audit.residuals), audit, goal / 4)

    def _size(self, value: float) -> float:
        """Return the size that errors are relative to."""
        return max(abs(value), self.floor)

    def _raw(self, tolerance: float) -> Estimate:
        """Return the raw value, sampled to that relative tolerance."""
        return initial_value(
            self.grid.problem, self.trained.steps[0], self.rng, tolerance, self.floor
        )

    @contextmanager
    def _audit(self, raw: Estimate, halvings: int = 0, steps: int = 0) -> Iterator[Audit]:
        """Yield an audit of the networks, while its regret is measured on another core.

        Its coarser grid has `steps` steps. By default it has the run's own, refined or halved up to
        `halvings` times towards `check.steps`.
        """
        check = self.settings.check
        grid = self.grid.with_steps(steps or coarse_steps(self.grid.steps, check.steps, halvings))
        goal = (self.settings.accuracy or 0.0) * self._size(raw.mean)
        small = REGRET_SHARE * goal / REGRET_MARGIN
        with in_background(
            partial(regret, grid, self.trained, self.settings, self.detail, small, self.rng)
        ) as pending:
            yield Audit(grid, self.trained, pending, self.sweeps, self.rng, check.particles)

    def _is_credible(self, shift: Errors, raw: Estimate) -> bool:
        """Return whether the correction `shift` can be trusted.

        In general it is a linearisation, which fails if the networks that steer the paths are far
        off. It must then be small beside the value or the spread of the terminal condition. It need
        only be finite if nothing is steered, or if it is exact, as for a control problem under the
        semi-Lagrangian scheme.
        """
        size, explicit = abs(shift.first.mean), self.settings.scheme.kind.explicit
        exact = isinstance(self.grid.problem, ControlProblem) and not explicit
        if exact or not self.grid.traits.steerable:
            return math.isfinite(size)
        size /= MAX_CORRECTION
        return size <= self._size(raw.mean) or size <= terminal_spread(self.grid, self.rng)

    def _too_coarse(self, audit: Audit, raw: Estimate, value: float) -> bool:
        """Return whether the audit should be repeated on a finer grid, if time remains.

        That is so if its own errors decide whether `value` meets the tolerance. It is also so if
        they are not negligible and exceed the distance from `value` to the audit's estimate.
        """
        tolerated = self.settings.tolerance * self._size(value)
        distance = abs(raw.mean + audit.residual.mean - value)
        own = audit.time_error(LEAST_NOISE * self._size(value)) + max(audit.doubt)
        decisive = distance - own < tolerated < distance + own + audit.residual.ci95
        return not expired() and (decisive or not own <= max(distance, COARSE_SHARE * tolerated))

    def _sharpen(self, audit: Audit, raw: Estimate, value: float) -> None:
        """Sample until the audit's noise is small beside the other errors of `value`."""
        small, tolerated = (n * self._size(value) for n in (LEAST_NOISE, self.settings.tolerance))
        other_errors = (
            abs(raw.mean + audit.residual.mean - value) + audit.time_error(small) + max(audit.doubt)
        )
        wanted = max(NOISE_SHARE * other_errors, small)
        if other_errors < 2 * tolerated:
            wanted = min(wanted, NOISE_SHARE * tolerated)
        audit.sharpen(self.settings.check.particles, wanted)
        if other_errors < tolerated < other_errors + 2 * audit.residual.ci95:
            # The check's own noise should not make a run suspect.
            budget = getattr(self.settings.train, "level_budget", 0)
            audit.sharpen(budget // self.grid.steps, NOISE_SHARE * tolerated)

    def _reported(
        self, raw: Estimate, shift: Errors | None, audit: Audit, negligible: float
    ) -> tuple[Timeline, Report]:
        """Apply the correction `shift` if it is credible, and return the networks and their report.

        The true value is the raw one plus the audit's residual, up to the audit's time error,
        regret and noise. `value_error` is the total of those errors plus the distance from the
        reported value to that estimate. A time error below `negligible` is not examined on a third
        grid.
        """
        problem, timeline, value, corrected = self.grid.problem, self.trained, raw, False
        if shift and self._is_credible(shift, raw):
            timeline = timeline.raised(shift.all)
            value = finite_value(raw + shift.first)
            corrected = True
        # `best` is the audit's estimate of the true value, and `gap` its distance above `value`.
        best, saving = raw + audit.residual, audit.regret().total
        (below, above), gap = audit.doubt, best.mean - value.mean
        bias, is_control = abs(gap), isinstance(problem, ControlProblem)
        # The regret has a sign, so it may point back towards the reported value.
        fit = max(abs(gap - below), abs(gap + above)) - bias
        parts = ErrorParts(audit.time_error(negligible), fit, best.ci95)
        error, size = parts.total + bias, self._size(value.mean)
        if is_control and error > size / 2:
            error += size  # So poor a control says nothing about how low the optimal cost is.
        # A corrected value differs from the audit's only by its time step. An uncorrected one also
        # contains the error of the fit.
        cause = "time_step" if corrected else "fit"
        # DBDP reports the gradient of its Z network, as the paper does. For a scheme of second
        # order, the gradient of U itself is more accurate.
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
            control_error=audit.regret().control_error if is_control else None,
        )

    def _policy_cost(self, raw: Estimate) -> tuple[Estimate, float]:
        """Return the simulated cost of the networks' control, and the seconds that this took."""
        started, particles = time.perf_counter(), self.settings.check.particles
        cost = policy_cost(self.grid, self.trained, raw, self._size(raw.mean), particles, self.rng)
        return cost, time.perf_counter() - started
