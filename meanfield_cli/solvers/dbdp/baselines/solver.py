"""This module connects the two baselines to the protocol that all solvers share."""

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
    """This is the base of the solvers that train one network by Adam, on a loss over whole paths.

    `scheme=auto` never chooses them, and they cannot start from an earlier solution.
    """

    gives_start, takes_starts = None, ()

    @abstractmethod
    def model_class(self) -> type[GlobalModel]:
        """Return the class of the method's network, whose `solve` builds and trains one."""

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
        """Train the network, and estimate its error by comparison with a backward solve."""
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
        """Time a solve with that many iterations, and scale the time to `scheme.iterations`.

        The time is that between the first two events, which enclose the first round of Adam. So
        `iterations` must not exceed the length of a round, `common.ROUND`.
        """
        from meanfield_cli.numerics.journal import Journal

        brief = replace(settings, scheme=replace(settings.scheme, iterations=iterations))
        stamps: list[float] = []
        self.solve(problem, brief, Journal(lambda _: stamps.append(time.perf_counter())), None)
        return (stamps[1] - stamps[0]) / iterations * settings.scheme.iterations


class GlobalPolicySolver(BaselineSolver):
    """This solver trains a feedback control on its simulated cost: `scheme=global_policy`."""

    def refusals(self, problem: Problem, goal: str) -> Iterator[Refusal]:
        yield from super().refusals(problem, goal)
        if not isinstance(problem, ControlProblem):
            yield NEEDS_A_CONTROL

    def check_curvature(self, problem: Problem, settings: Settings) -> None:
        """Accept any activation, because this method takes no second derivative."""

    def model_class(self) -> type[GlobalModel]:
        from meanfield_cli.solvers.dbdp.baselines.global_policy import PolicyNetwork

        return PolicyNetwork


class DeepBsdeSolver(BaselineSolver):
    """This solver runs the Deep BSDE method on a semilinear problem: `scheme=deep_bsde`."""

    def refusals(self, problem: Problem, goal: str) -> Iterator[Refusal]:
        yield from super().refusals(problem, goal)
        if needs_hessian(problem):
            yield Refusal("solves semilinear PDEs, and this one is fully nonlinear")

    def check_curvature(self, problem: Problem, settings: Settings) -> None:
        """Refuse a problem that needs the Hessian, because its control enters the volatility.

        `refusals` cannot always tell, since the checks of the model may discover this later.
        """
        require(
            not needs_hessian(problem),
            f"scheme={self.scheme} cannot control a volatility: use scheme={SEMI_LAGRANGIAN}",
        )

    def model_class(self) -> type[GlobalModel]:
        from meanfield_cli.solvers.dbdp.baselines.deep_bsde import DeepBsdeNetwork

        return DeepBsdeNetwork
