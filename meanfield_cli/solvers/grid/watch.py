"""This module reports the progress of a solve on one mesh, and lets the caller end it early."""

from collections.abc import Callable
from dataclasses import dataclass

from meanfield_cli.events import Step
from meanfield_cli.numerics.journal import Journal
from meanfield_cli.solvers.grid.best_response import MeshFlow


@dataclass
class Watch:
    """The observer of a solve, which ends it once `until(flow, count)` is true.

    `count` is the number of iterations so far, and `has_ended` records the latest answer.
    """

    journal: Journal
    until: Callable[[MeshFlow, int], bool] = lambda flow, count: False
    count: int = 0
    has_ended: bool = False

    def report(self, residual: float) -> None:
        """Tell the journal of one more iteration, which left that `residual` in units of cost."""
        self.journal.listener(Step(self.journal.name, self.count, residual))
        self.count += 1

    def __call__(self, flow: MeshFlow) -> bool:
        """Report the flow of a best response, and return whether to end the solve with it."""
        self.report(flow.residual_norm)
        self.has_ended = self.until(flow, self.count)
        return self.has_ended
