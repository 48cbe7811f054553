"""The two methods that the paper compares itself with. Each trains one network for all times."""

from __future__ import annotations

import math
import time
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

from meanfield_cli.core.values import require
from meanfield_cli.errors import NotLearned
from meanfield_cli.kinds import SEMI_LAGRANGIAN
from meanfield_cli.model.base import Problem
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.settings import Settings
from meanfield_cli.solvers.backward.memory import Workload, whole_path_memory
from meanfield_cli.solvers.backward.solver import WholeSpaceSolver, needs_hessian
from meanfield_cli.solvers.protocol import NEEDS_A_CONTROL, Refusal

if TYPE_CHECKING:
    from torch import Tensor

    from meanfield_cli.core.rng import Rng
    from meanfield_cli.numerics.journal import Journal
    from meanfield_cli.numerics.sampling import Estimate
    from meanfield_cli.solvers.backward.preparation import Prepared
    from meanfield_cli.solvers.dbdp.baselines.common import GlobalModel
    from meanfield_cli.solvers.outcome import Outcome


class BaselineSolver(WholeSpaceSolver):
    """A method that descends by Adam on a loss over whole paths."""

    gives_start, takes_starts = None, ()

    @abstractmethod
    def model_class(self) -> type[GlobalModel]:
        """Return the class of its network, which knows how to train itself."""

    def refusals(self, problem: Problem, goal: str) -> Iterator[Refusal]:
        yield from super().refusals(problem, goal)
        if problem.has_stopping:
            yield Refusal("cannot solve a problem with exercise_dates")
        if math.isinf(problem.N):
            yield Refusal("cannot extrapolate to N=inf", "set a finite N")

    def is_automatic(self, problem: Problem, settings: Settings) -> bool:
        return False

    def training_memory(self, workload: Workload) -> float:
        return whole_path_memory(workload)

    def train(self, ready: Prepared, journal: Journal) -> Outcome:
        from meanfield_cli.solvers.dbdp.baselines.comparison import compared_with_backward

        outcome = self.model_class().solve(ready.grid, ready.settings, ready.rng, journal)
        return compared_with_backward(outcome, ready.grid, ready.rng)

    def restore(
        self, problem: Problem, settings: Settings, state: dict[str, Tensor], rng: Rng
    ) -> GlobalModel:
        from meanfield_cli.solvers.backward.preparation import restorable

        return self.model_class().restored(restorable(problem, rng), settings, state, rng)

    def remedies(self, cause: str, settings: Settings) -> list[str]:
        other = f"scheme={SEMI_LAGRANGIAN} accuracy={settings.tolerance:g}"
        return [f"raise scheme.iterations, or use {other}"]

    def derivative(self, outcome: Outcome, field: str, seed: int) -> Estimate:
        raise NotLearned(f"scheme={self.scheme} has no sensitivities: use scheme={SEMI_LAGRANGIAN}")

    def estimated_seconds(self, problem: Problem, settings: Settings, iterations: int) -> float:
        from meanfield_cli.numerics.journal import Journal

        brief = replace(settings, scheme=replace(settings.scheme, iterations=iterations))
        stamps: list[float] = []
        self.solve(problem, brief, Journal(lambda _: stamps.append(time.perf_counter())), None)
        return (stamps[1] - stamps[0]) / iterations * settings.scheme.iterations


class GlobalPolicySolver(BaselineSolver):
    """A feedback network that is trained on its simulated cost."""

    def refusals(self, problem: Problem, goal: str) -> Iterator[Refusal]:
        yield from super().refusals(problem, goal)
        if not isinstance(problem, ControlProblem):
            yield NEEDS_A_CONTROL

    def check_curvature(self, problem: Problem, settings: Settings) -> None:
        """Any activation will do, because this method takes no second derivative."""

    def model_class(self) -> type[GlobalModel]:
        from meanfield_cli.solvers.dbdp.baselines.global_policy import PolicyNetwork

        return PolicyNetwork


class DeepBsdeSolver(BaselineSolver):
    """The Deep BSDE method, which matches the terminal condition along forward paths."""

    def refusals(self, problem: Problem, goal: str) -> Iterator[Refusal]:
        yield from super().refusals(problem, goal)
        if needs_hessian(problem):
            yield Refusal("solves semilinear PDEs, and this one is fully nonlinear")

    def check_curvature(self, problem: Problem, settings: Settings) -> None:
        """Refuse a controlled volatility that only the checker of the model has discovered."""
        require(
            not needs_hessian(problem),
            f"scheme={self.scheme} cannot control a volatility: use scheme={SEMI_LAGRANGIAN}",
        )

    def model_class(self) -> type[GlobalModel]:
        from meanfield_cli.solvers.dbdp.baselines.deep_bsde import TimeDependent

        return TimeDependent
