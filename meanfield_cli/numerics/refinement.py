"""This module holds every solver's loop: solve, estimate the error, and refine the resolution.

One turn of the loop is called a round. If a round fails, the answers of earlier ones are kept.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from enum import Enum
from typing import Generic, TypeVar

from meanfield_cli.core.deadline import OutOfTime, expired
from meanfield_cli.errors import SolveError, is_out_of_memory
from meanfield_cli.numerics.report import Report

# With the check of its error, a round takes about this many times the work of its solve.
ROUND_OVERHEAD = 3.0

RoundSize = TypeVar("RoundSize")


class Stop(Enum):
    """The reason why a solve made no further round."""

    # The answer is accurate enough, or no finer round could improve it.
    DONE = "done"
    # The next round would exceed `max_work`.
    WORK = "work"
    # The last rounds failed, or did no better than those before them.
    STALLED = "stalled"
    MEMORY = "memory"
    TIME = "time"


class Refinement(ABC, Generic[RoundSize]):
    """This runs the rounds. A subclass solves each, keeps its answer, and chooses the next."""

    @property
    @abstractmethod
    def has_answer(self) -> bool:
        """Return whether any round has produced an answer."""

    @abstractmethod
    def solve_round(self, resolution: RoundSize) -> None:
        """Solve at that resolution, estimate the error, and keep the answer."""

    @abstractmethod
    def after_round(self, resolution: RoundSize) -> RoundSize | Stop:
        """Return the resolution of the next round, or the reason why there will be none."""

    def after_failure(self, resolution: RoundSize) -> RoundSize | Stop:
        """Return the next resolution after a round raised `SolveError`. The default is to stop."""
        return Stop.STALLED

    def refine(self, first: RoundSize) -> Stop:
        """Make rounds from the `first` resolution on, and return why they ended.

        If no round gives an answer, this raises the error that ended the last one.
        """
        wanted: RoundSize | Stop = first
        while not isinstance(wanted, Stop):
            try:
                self.solve_round(wanted)
            except OutOfTime as error:
                failure: BaseException = error
                wanted = Stop.TIME
            except SolveError as error:
                failure, wanted = error, self.after_failure(wanted)
            except (MemoryError, RuntimeError) as error:
                if not is_out_of_memory(error):
                    raise
                failure, wanted = error, Stop.MEMORY
            else:
                wanted = self.after_round(wanted)
            if expired() and not isinstance(wanted, Stop):
                wanted = Stop.TIME
        if not self.has_answer:
            raise failure
        return wanted


def covering(best: Report, later: Iterable[Report], cause: str) -> Report:
    """Return the best round's report, with an error that later rounds do not contradict.

    If a later value lies so far away that the two error bars do not meet, one of them is wrong. The
    best round's error then grows, under that `cause`, until it reaches the later value.
    """
    reach = best.value_error
    for report in later:
        gap = abs(report.value - best.value)
        if gap > best.value_error + report.value_error:
            reach = max(reach, gap)
    return best.widened(cause, reach - best.value_error) if reach > best.value_error else best


def affordable(work: float, spent: float, budget: float) -> bool:
    """Return whether a round that solves with that much `work` fits into the remaining budget."""
    return spent + ROUND_OVERHEAD * work <= budget
