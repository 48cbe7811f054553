"""The interface of a solver.

The command line asks a solver what it refuses before it imports PyTorch, so that a mistake is
answered at once. This module and each solver's `solver.py` therefore import their numerical code
only inside the methods that need it.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import TYPE_CHECKING, ClassVar, NamedTuple

from meanfield_cli.errors import InputError
from meanfield_cli.model.base import Problem
from meanfield_cli.model.resizing import LARGE_N
from meanfield_cli.settings import OBSERVABLE_MARGIN, Settings

if TYPE_CHECKING:
    from torch import Tensor

    from meanfield_cli.core.arrays import Array
    from meanfield_cli.core.rng import Rng
    from meanfield_cli.model.shocks import Shock
    from meanfield_cli.numerics.journal import Journal
    from meanfield_cli.numerics.sampling import Estimate
    from meanfield_cli.solvers.outcome import Outcome
    from meanfield_cli.solvers.solved import SolvedModel


class Refusal(NamedTuple):
    """One reason why a solver cannot take a model.

    `reason` completes a sentence that begins with the solver, as in "needs a control problem".
    `remedy` is a change after which the same solver has no such objection, if there is one.
    """

    reason: str
    remedy: str = ""


NEEDS_A_CONTROL = Refusal("needs a control problem")
# This is the advice for a model with a `Price` that no grid can take.
PRICE_AS_A_FORMULA = (
    "only a grid takes a Price, because under a random law the price would be an unknown function "
    "of that law. If a formula gives the price from the cloud, use it in drift and running_cost"
)


class Solver(ABC):
    """A method of solution, which the user selects by the name of its `scheme`."""

    # These are the values of `goal` that it solves for.
    goals: ClassVar[tuple[str, ...]] = ("optimum",)
    # Its answer is of this form, "networks" or "mesh", if another solve can start from it.
    gives_start: ClassVar[str | None] = None
    # It can start from answers of these forms.
    takes_starts: ClassVar[tuple[str, ...]] = ()
    # It can train a network, a pooling or a loss of the user's own.
    takes_own_code: ClassVar[bool] = False
    uses_gpu: ClassVar[bool] = True
    # It chooses its time steps with or without `accuracy`, unless the user sets `N_T`.
    chooses_steps: ClassVar[bool] = False
    # This entry of `ErrorParts` measures how well it resolves the value function in space.
    resolution_error: ClassVar[str] = "fit"
    # An observable may be off by this many times the value's tolerance.
    observable_margin: ClassVar[float] = OBSERVABLE_MARGIN
    # Beyond this many particles, it extrapolates in 1 / N.
    largest_exact_size: ClassVar[int] = LARGE_N

    def __init__(self, scheme: str) -> None:
        self.scheme = scheme

    @abstractmethod
    def refusals(self, problem: Problem, goal: str) -> Iterator[Refusal]:
        """Yield each reason why it cannot solve that model for that goal, whatever the settings."""

    def is_automatic(self, problem: Problem, settings: Settings) -> bool:
        """Return whether `scheme=auto` may choose it, provided that it does not refuse."""
        return True

    def check_settings(self, problem: Problem, settings: Settings) -> None:  # noqa: B027
        """Raise `InputError` for a setting that it cannot honour on that problem."""

    def chooses_features(self, settings: Settings) -> bool:
        """Return whether it sets `net.features` from the dimension, unless the user does."""
        return False

    @abstractmethod
    def memory_needed(self, problem: Problem, settings: Settings) -> float:
        """Return an upper estimate of the bytes that the start of a solve takes on a CPU."""

    @abstractmethod
    def check_model(self, problem: Problem, settings: Settings) -> None:
        """Make the checks with which `solve` begins: of the device and the model's functions."""

    @abstractmethod
    def solve(
        self, problem: Problem, settings: Settings, journal: Journal, start: Outcome | None
    ) -> Outcome:
        """Check the model, solve it, and refine the answer as far as the settings ask and allow.

        `start` is the outcome of a nearby problem. Progress and checkpoints go to the `journal`.
        """

    @abstractmethod
    def restore(
        self, problem: Problem, settings: Settings, state: dict[str, Tensor], rng: Rng
    ) -> SolvedModel:
        """Rebuild a solved model from its `state`, on the device of `rng`."""

    @abstractmethod
    def remedies(self, cause: str, settings: Settings) -> list[str]:
        """Return the changes to the settings that would reduce that entry of `ErrorParts`."""

    @abstractmethod
    def derivative(self, outcome: Outcome, field: str, seed: int) -> Estimate:
        """Return the derivative of the value in a numeric field of the solved problem.

        The interval covers the errors of the differentiation, and not those of the solve.
        """

    def preview(self, outcome: Outcome, problem: Problem) -> Outcome | None:
        """Solve a `problem` near the solved one roughly, or return None if it has no quick way.

        The answer is unchecked. Its statistics are biased, but by about the same amount for all
        such problems, so that their differences are good.
        """
        return None

    def impulse_response(
        self, outcome: Outcome, shock: Shock, times: Array | None, is_linear: bool
    ) -> tuple[Array, dict[str, tuple[Array, Array]]]:
        """Return the `times` since a shock, or its own, and each moment's response and error."""
        raise InputError(
            f"scheme={self.scheme} gives no impulse responses: solve with scheme=grid, which "
            "needs N=inf and no common noise"
        )

    def exploitability(self, outcome: Outcome, seed: int) -> Estimate | None:
        """Return what one particle gains by its best response, if it has a method of its own."""
        return None

    def start_features(self, problem: Problem, settings: Settings) -> dict[str, object]:
        """Return what another solve must have in common with this one to start from its answer."""
        return {}

    def optimizer(self, problem: Problem, settings: Settings) -> str | None:
        """Return the name of the method that fits its networks, if it has any."""
        return None

    def estimated_seconds(self, problem: Problem, settings: Settings, iterations: int) -> float:
        """Time that many iterations of `train=paper`, and scale them to the whole budget."""
        return 0.0


def keys_to_relax(limits: dict[str, bool]) -> list[str]:
    """Return the advice to relax the config keys that are marked true, if there are any."""
    keys = [key for key, is_limiting in limits.items() if is_limiting]
    return [f"raise or leave out {', '.join(keys)}"] if keys else []
