"""This module decides what to refine next, when to stop, and which round gives the answer.

A round trains networks at one `Size` and estimates the error of the value by cause. The error from
the time step falls with more steps, and the error of the fit falls with a higher level of detail.
The decisions depend only on the finished rounds, so they can be tested without a solve.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

from meanfield_cli.core.sizes import MAX_DETAIL
from meanfield_cli.numerics.refinement import Stop, affordable, covering
from meanfield_cli.numerics.report import SETTLED, Report
from meanfield_cli.settings import MAX_TIME_STEPS


class Size(NamedTuple):
    """This is the resolution of a round: its number of time steps and its level of detail.

    Each level of detail doubles the work of the fit.
    """

    steps: int
    detail: int


class FinishedRound(NamedTuple):
    """This holds a round's size, the work of its training, and its report (None if it failed)."""

    size: Size
    work: float
    report: Report | None = None


@dataclass(frozen=True)
class Controller:
    """This chooses the size of each round from the reports of the earlier ones.

    `accuracy` is the relative error of the value to aim for. Without it, only the fit is refined
    for the value's sake. `free_steps` says whether the number of time steps may be changed.
    `max_work` is the budget of the whole solve, in steps of one particle. If a `tolerance` is given
    and the value meets it, rounds also continue while an observable or the control is too
    inaccurate.
    """

    accuracy: float | None
    free_steps: bool
    max_work: float
    max_detail: int = MAX_DETAIL
    tolerance: float | None = None
    # A cause of error is refined if it exceeds this share of the goal. There are three main causes:
    # the time step, the fit and the sampling noise.
    share: float = 0.3
    # Sampling noise calls for refinement only above this share of the goal, because the estimators
    # stop sampling at about half of the goal.
    noise_share: float = 0.6
    # Without `accuracy`, the fit is refined only while its error exceeds this share of the value.
    fit_goal: float = 2e-3
    # The last refinement must also have cut that error to less than this share of what it was.
    fit_gain: float = 0.7
    # A round has diverged if its error is more than this many times the best round's. A check with
    # fewer samples cannot explain so large a rise.
    divergence: float = 10.0
    # Refinement stops after this many rounds without progress. A single one may be bad luck.
    setbacks: int = 2
    # While the distribution is unsettled, each round must cut its movement to this share or less.
    settling: float = 0.7

    def best(self, rounds: Sequence[FinishedRound]) -> tuple[int, Report]:
        """Return the index and the report of the round that gives the answer.

        Rounds whose distribution has settled are preferred, and `_ranking_key` ranks them. If a
        later round that settled and did not diverge contradicts the best one's error bar, the
        returned error is widened to reach that round's value.
        """
        reports = {n: done.report for n, done in enumerate(rounds) if done.report}
        n, best = min(
            reports.items(), key=lambda pair: (not pair[1].settled, *self._ranking_key(pair[1]))
        )
        later = (report for m, report in reports.items() if m > n and report.settled)
        return n, covering(best, (each for each in later if not self._diverged(each, best)), "fit")

    def trusts_latest(self, rounds: Sequence[FinishedRound]) -> bool:
        """Return whether the latest round neither failed nor diverged.

        Otherwise it says nothing about what to refine, or about where to train next.
        """
        latest = rounds[-1].report
        return latest is not None and not self._diverged(latest, self.best(rounds)[1])

    def next(self, rounds: Sequence[FinishedRound], spent: float) -> Size | Stop:
        """Return the size of the next round, or the reason to stop.

        `spent` is all the work so far. A failed round is retried with twice the steps, if they are
        free.
        """
        size, work, latest = rounds[-1]
        if latest is None:
            wanted = Size(size.steps * (1 + self.free_steps), size.detail)
        else:
            report = latest if self.trusts_latest(rounds) else self.best(rounds)[1]
            wanted = self._refined(report, size) if self.accuracy else self._finer_fit(rounds)
            if self._observable_error(report):
                wanted = self._for_observables(size)
            # Refinement cannot help if most of the error is a better control or region, far away.
            if report.error_parts and report.error_parts.search > report.value_error / 2:
                wanted = size
        if wanted == size or 4 * wanted.steps > MAX_TIME_STEPS:
            return Stop.DONE
        if self._count_setbacks(rounds) >= self.setbacks or self._is_cycling(rounds):
            return Stop.STALLED
        return wanted if self.affords(wanted, FinishedRound(size, work), spent) else Stop.WORK

    def resumed(self, size: Size, report: Report, least: Size) -> Size:
        """Return the first size for a warm start from a nearby problem's `size` and `report`.

        Halving the steps, or dropping a level of detail, makes that part of the error about four
        times larger. Each is done if the total error would still be well within the goal. The
        result is never smaller than `least`.
        """
        parts, room = report.error_parts, 2 * self.share * (self.accuracy or 0.0) * report.size
        steps, detail = size.steps if self.free_steps else least.steps, size.detail
        if parts and steps > least.steps:
            coarser = replace(parts, time_step=4 * parts.time_step)
            steps, parts = (steps // 2, coarser) if coarser.total < room else (steps, parts)
        detail -= bool(parts and replace(parts, fit=4 * parts.fit).total < room)
        return Size(max(steps, least.steps), max(detail, least.detail))

    def affords(self, wanted: Size, like: FinishedRound, spent: float) -> bool:
        """Return whether a round of the `wanted` size is within the limits on work and on steps.

        Its work is scaled up from that of the finished round `like`.
        """
        growth = wanted.steps / like.size.steps * 2 ** (wanted.detail - like.size.detail)
        within = affordable(growth * like.work, spent, self.max_work)
        return within and 4 * wanted.steps <= MAX_TIME_STEPS

    def _observable_error(self, report: Report) -> float:
        """Return the largest relative error that is too large, of an observable or the control.

        It is zero if there is none, and also as long as the value itself exceeds the tolerance.
        """
        if self.tolerance is None or report.exceeds(report.value_error, self.tolerance):
            return 0.0
        # With a fixed number of steps, a control's error is mostly that of the step, and stays.
        is_loose = self.free_steps and report.control_excess(self.tolerance) > 1
        control = report.control_error if is_loose else None
        return max([control or 0.0, *report.loose_observables(self.tolerance).values()])

    def _ranking_key(self, report: Report) -> tuple[bool, float, float]:
        """Return a key that orders reports from the best to the worst."""
        inaccurate = self.tolerance is not None and report.exceeds(
            report.value_error, self.tolerance
        )
        return inaccurate, self._observable_error(report), report.value_error

    def _for_observables(self, size: Size) -> Size:
        """Return the next size when an observable or the control is too inaccurate.

        An observable is of first order in the error of the control, so the steps and the fit are
        both refined.
        """
        return Size(size.steps * (1 + self.free_steps), min(size.detail + 1, self.max_detail))

    def _is_cycling(self, rounds: Sequence[FinishedRound]) -> bool:
        """Return whether the last two rounds left the distribution unsettled, with little gain."""
        moves = [done.report.law_movement or 0.0 for done in rounds if done.report][-2:]
        return len(moves) == 2 and min(moves) > SETTLED and moves[1] > self.settling * moves[0]

    def _diverged(self, report: Report, best: Report) -> bool:
        """Return whether the report's error is far larger than the best one's, or is NaN."""
        return not report.value_error <= self.divergence * best.value_error

    def _count_setbacks(self, rounds: Sequence[FinishedRound]) -> int:
        """Count the rounds after the best that failed, diverged, or did not beat the one before."""
        if not any(done.report for done in rounds):
            return 0
        n, best = self.best(rounds)
        reports = [done.report for done in rounds[n:] if done.report]
        worse = (
            self._diverged(b, best) or self._ranking_key(b) >= self._ranking_key(a)
            for a, b in pairwise(reports)
        )
        return sum(worse) + len(rounds) - n - len(reports)

    def _refined(self, report: Report, size: Size) -> Size:
        """Return the size that reduces the main causes of error, when an `accuracy` is set.

        The steps double, the detail rises by one level, or both. The size is unchanged if the goal
        is met with a settled distribution, or if no allowed refinement would help.
        """
        assert self.accuracy and report.error_parts
        goal, parts = self.accuracy * report.size, report.error_parts
        if report.value_error <= goal and report.settled:
            return size
        small, has_finer_fit = self.share * goal, size.detail < self.max_detail
        if not self.free_steps:
            # A finer fit is useless if the time step has the largest error and exceeds the goal.
            threshold = parts.time_step if parts.time_step > goal else small
            return Size(
                size.steps,
                size.detail + (has_finer_fit and not max(parts.fit, parts.sampling) <= threshold),
            )
        # Shorter steps also make the regression targets and the residuals less noisy. So the steps
        # are doubled against sampling noise too, and whenever the fit is not refined.
        coarse = not (
            parts.time_step + parts.mesh <= small and parts.sampling <= self.noise_share * goal
        )
        finer_fit = has_finer_fit and not parts.fit <= max(
            small, parts.time_step / 10, parts.sampling / 10
        )
        return Size(size.steps * (1 + (coarse or not finer_fit)), size.detail + finer_fit)

    def _finer_fit(self, rounds: Sequence[FinishedRound]) -> Size:
        """Return the next size when no `accuracy` is set, which keeps the number of steps.

        The detail rises by one level if the error of the fit exceeds both `fit_goal` and the error
        of the time step, and if the last refinement reduced it enough.
        """
        (size, _, report), earlier = rounds[-1], rounds[:-1]
        assert report and report.error_parts
        before = self.best(earlier)[1].error_parts if earlier else None
        fit, time = report.error_parts.fit, report.error_parts.time_step
        gains = before is None or fit < self.fit_gain * before.fit
        finer = gains and fit > max(self.fit_goal * report.size, time)
        return Size(size.steps, size.detail + (finer and size.detail < self.max_detail))
