"""This module defines `Outcome`, the result that every solver returns."""

from dataclasses import dataclass, field

from meanfield_cli.model.base import Problem
from meanfield_cli.numerics.refinement import Stop
from meanfield_cli.numerics.report import Report
from meanfield_cli.settings import Settings
from meanfield_cli.solvers.solved import SolvedModel


@dataclass(repr=False)
class Outcome:
    """The result of a solve: the `problem`, its solved `model`, and the `report` of its errors.

    `settings` are those of the round that gave the answer, with the solver's choices filled in, and
    `asked` are those that the user gave. `stop` says why there was no further round. `advice` maps
    a cause of error to what the solver knows about it in this run, which a warning gives in place
    of the general advice.
    """

    problem: Problem
    settings: Settings
    model: SolvedModel
    report: Report
    asked: Settings | None = None
    stop: Stop = Stop.DONE
    advice: dict[str, str] = field(default_factory=dict)

    @property
    def status(self) -> str:
        """The run's status: `ok`, or `suspect` if it failed its own checks."""
        return self.report.status
