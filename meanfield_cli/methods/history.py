"""Which round is the answer so far, and whether finer ones still gain."""

from meanfield_cli.estimate.outcome import Outcome
from meanfield_cli.estimate.report import Report

# A bound this many times the best round's is more than a check that sampled less can explain.
DIVERGED = 10
# One round that fails to gain may be bad luck.
MOST_SETBACKS = 2


class History:
    """A setback is a round that `diverged`, or that is no better than the one before it."""

    def __init__(self) -> None:
        self.best: Outcome | None = None
        self.diverged = False
        self._latest: Report | None = None
        self._setbacks = 0

    def add(self, outcome: Outcome) -> None:
        report, before = outcome.report, self._latest
        self._latest = report
        if self.best is None or before is None or _supersedes(report, self.best.report):
            self.best, self.diverged, self._setbacks = outcome, False, 0
            return
        self.diverged = report.value_error > DIVERGED * self.best.report.value_error
        self._setbacks += self.diverged or report.value_error >= before.value_error

    @property
    def trusted(self) -> Report:
        """The report to go by. One that diverged says nothing of what to refine."""
        assert self.best is not None and self._latest is not None
        return self.best.report if self.diverged else self._latest

    @property
    def gained(self) -> bool:
        """Whether the latest round is the best."""
        return self.best is not None and self.best.report is self._latest

    @property
    def stalled(self) -> bool:
        return self._setbacks >= MOST_SETBACKS


def _supersedes(new: Report, old: Report) -> bool:
    """A coarser round's bound is void if a finer round lands outside it."""
    refuted = abs(new.value - old.value) > old.value_error + new.value_error / 2
    return new.value_error <= old.value_error or refuted
