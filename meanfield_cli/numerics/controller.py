"""What to refine, when to stop, and which round is the answer: pure functions of the rounds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

from meanfield_cli.core.sizes import MAX_DETAIL
from meanfield_cli.numerics.refinement import Stop, affordable, covering
from meanfield_cli.numerics.report import SETTLED, Report
from meanfield_cli.settings import MAX_TIME_STEPS


class Size(NamedTuple):
    """Time steps, and the level of detail of the fit. Each level doubles the work."""

    steps: int
    detail: int


class FinishedRound(NamedTuple):
    """One round: its size, the work of its training, and its report unless it failed."""

    size: Size
    work: float
    report: Report | None = None


@dataclass(frozen=True)
class Controller:
    """Without `accuracy` only the fit is refined. `max_work` is in particle-steps.

    With a `tolerance` for the value, rounds also go on while observables miss it by far.
    """

    accuracy: float | None
    free_steps: bool
    max_work: float
    max_detail: int = MAX_DETAIL
    tolerance: float | None = None
    # There are three causes of error, so one is refined if it takes more than this share of the
    # goal.
    share: float = 0.3
    # Estimators sample until the noise has about half of the goal, so only more than that counts.
    noise_share: float = 0.6
    # Without `accuracy`, the fit is refined while it costs this share of the value...
    fit_goal: float = 2e-3
    # ...and each refinement leaves less than this share of that cost.
    fit_gain: float = 0.7
    # A bound this many times the best round's is more than a check that sampled less can explain.
    divergence: float = 10.0
    # One round that fails to gain may be bad luck.
    setbacks: int = 2
    # An unsettled law is refined only while each round leaves less than this share of its movement.
    settling: float = 0.7

    def best(self, rounds: Sequence[FinishedRound]) -> tuple[int, Report]:
        """The round with the least error, of those whose law has settled if there are any.

        If a later round, not diverged, lies wholly outside its bound, the bound grows to that
        value.
        """
        reports = {n: done.report for n, done in enumerate(rounds) if done.report}
        n, best = min(reports.items(), key=lambda pair: (not pair[1].settled, *self._miss(pair[1])))
        later = (report for m, report in reports.items() if m > n and report.settled)
        return n, covering(best, (each for each in later if not self._diverged(each, best)), "fit")

    def trusts_latest(self, rounds: Sequence[FinishedRound]) -> bool:
        """A round that failed or diverged says nothing of what to refine, or of where to train."""
        latest = rounds[-1].report
        return latest is not None and not self._diverged(latest, self.best(rounds)[1])

    def next(self, rounds: Sequence[FinishedRound], spent: float) -> Size | Stop:
        """`spent` is all the work so far."""
        size, work, latest = rounds[-1]
        if latest is None:
            wanted = Size(size.steps * (1 + self.free_steps), size.detail)
        else:
            report = latest if self.trusts_latest(rounds) else self.best(rounds)[1]
            wanted = self._refined(report, size) if self.accuracy else self._finer_fit(rounds)
            if self._looseness(report):
                wanted = self._for_observables(size)
            # No refinement brings the solver to a control or a region that it has not found.
            if report.error_parts and report.error_parts.search > report.value_error / 2:
                wanted = size
        if wanted == size or 4 * wanted.steps > MAX_TIME_STEPS:
            return Stop.DONE
        if self._setbacks(rounds) >= self.setbacks or self._cycles(rounds):
            return Stop.STALLED
        return wanted if self.affords(wanted, FinishedRound(size, work), spent) else Stop.WORK

    def resumed(self, size: Size, report: Report, least: Size) -> Size:
        """The first size for a problem near one that had that report: the same, or less where that
        left room to spare. Half the steps, or a level less, make about four times their error.
        """
        parts, room = report.error_parts, 2 * self.share * (self.accuracy or 0.0) * report.size
        steps, detail = size.steps if self.free_steps else least.steps, size.detail
        if parts and steps > least.steps:
            coarser = replace(parts, time_step=4 * parts.time_step)
            steps, parts = (steps // 2, coarser) if coarser.total < room else (steps, parts)
        detail -= bool(parts and replace(parts, fit=4 * parts.fit).total < room)
        return Size(max(steps, least.steps), max(detail, least.detail))

    def affords(self, wanted: Size, like: FinishedRound, spent: float) -> bool:
        growth = wanted.steps / like.size.steps * 2 ** (wanted.detail - like.size.detail)
        within = affordable(growth * like.work, spent, self.max_work)
        return within and 4 * wanted.steps <= MAX_TIME_STEPS

    def _looseness(self, report: Report) -> float:
        """Return the worst relative error of the loose observables, once the value is accurate."""
        if self.tolerance is None or report.exceeds(report.value_error, self.tolerance):
            return 0.0
        return max(report.loose_observables(self.tolerance).values(), default=0.0)

    def _miss(self, report: Report) -> tuple[bool, float, float]:
        """Return a key that orders reports from the best to the worst."""
        missed = self.tolerance is not None and report.exceeds(report.value_error, self.tolerance)
        return missed, self._looseness(report), report.value_error

    def _for_observables(self, size: Size) -> Size:
        """An observable is of first order in the error of the control, so everything is refined."""
        return Size(size.steps * (1 + self.free_steps), min(size.detail + 1, self.max_detail))

    def _cycles(self, rounds: Sequence[FinishedRound]) -> bool:
        """Return whether two rounds in a row have left the law unsettled, with little progress."""
        moves = [done.report.law_movement or 0.0 for done in rounds if done.report][-2:]
        return len(moves) == 2 and min(moves) > SETTLED and moves[1] > self.settling * moves[0]

    def _diverged(self, report: Report, best: Report) -> bool:
        return not report.value_error <= self.divergence * best.value_error

    def _setbacks(self, rounds: Sequence[FinishedRound]) -> int:
        """Rounds since the best one that failed, diverged, or did no better than the one before."""
        if not any(done.report for done in rounds):
            return 0
        n, best = self.best(rounds)
        reports = [done.report for done in rounds[n:] if done.report]
        worse = (
            self._diverged(b, best) or self._miss(b) >= self._miss(a) for a, b in pairwise(reports)
        )
        return sum(worse) + len(rounds) - n - len(reports)

    def _refined(self, report: Report, size: Size) -> Size:
        assert self.accuracy and report.error_parts
        goal, parts = self.accuracy * report.size, report.error_parts
        if report.value_error <= goal and report.settled:
            return size
        small, can = self.share * goal, size.detail < self.max_detail
        if not self.free_steps:
            # No fit helps while the time step alone misses the goal, and is the largest error.
            fixed = parts.time_step if parts.time_step > goal else small
            return Size(
                size.steps, size.detail + (can and not max(parts.fit, parts.sampling) <= fixed)
            )
        # Shorter steps also make labels and residuals less noisy, so they serve where nothing else
        # can.
        coarse = not (
            parts.time_step + parts.mesh <= small and parts.sampling <= self.noise_share * goal
        )
        finer_fit = can and not parts.fit <= max(small, parts.time_step / 10, parts.sampling / 10)
        return Size(size.steps * (1 + (coarse or not finer_fit)), size.detail + finer_fit)

    def _finer_fit(self, rounds: Sequence[FinishedRound]) -> Size:
        (size, _, report), earlier = rounds[-1], rounds[:-1]
        assert report and report.error_parts
        before = self.best(earlier)[1].error_parts if earlier else None
        fit, time = report.error_parts.fit, report.error_parts.time_step
        gains = before is None or fit < self.fit_gain * before.fit
        finer = gains and fit > max(self.fit_goal * report.size, time)
        return Size(size.steps, size.detail + (finer and size.detail < self.max_detail))
