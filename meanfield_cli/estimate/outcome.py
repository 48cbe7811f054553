"""What a solve leaves behind."""

from dataclasses import dataclass, field
from enum import Enum

from torch import Tensor

from meanfield_cli.approx.timeline import Model
from meanfield_cli.core.rng import Rng
from meanfield_cli.core.values import require
from meanfield_cli.dynamics.step import Dynamics
from meanfield_cli.estimate.policy_cost import controlled_paths
from meanfield_cli.estimate.report import Report
from meanfield_cli.model.base import Problem
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.resizing import finite
from meanfield_cli.settings import Settings


class Stop(Enum):
    """Why a solve made no further round."""

    DONE = "done"
    WORK = "work"
    STALLED = "stalled"
    MEMORY = "memory"
    TIME = "time"


@dataclass(repr=False)
class Outcome:
    """`settings` are those of the pass that gave the answer, and `asked` those of the call.

    `stop` says why there was no further round. `advice` maps a cause of error to what the solver
    knows about it in this run, which a warning gives in place of the general advice.
    """

    problem: Problem
    settings: Settings
    model: Model
    report: Report
    asked: Settings | None = None
    stop: Stop = Stop.DONE
    advice: dict[str, str] = field(default_factory=dict)

    @property
    def status(self) -> str:
        """`ok`, or `suspect` if the run failed its own checks."""
        return self.report.status

    def simulate(self, paths: int = 1, seed: int = 0) -> Tensor:
        self._require_control()
        like = self.model.span(self.problem.t0)
        rng = Rng(seed, like.device, like.dtype)
        problem = finite(self.problem)
        dynamics, x = Dynamics.of(problem, rng), problem.sample_initial(rng, paths)
        return controlled_paths(dynamics, self.model.action, self.model.times, x, rng)

    def _require_control(self) -> None:
        require(isinstance(self.problem, ControlProblem), "this is not a control problem")
