"""This module connects DBDP and its second-order variant to the protocol that all solvers share."""

from __future__ import annotations

from typing import TYPE_CHECKING

from meanfield_cli.kinds import DBDP
from meanfield_cli.model.base import Problem
from meanfield_cli.settings import Settings
from meanfield_cli.solvers.lagrangian.solver import StepwiseSolver

if TYPE_CHECKING:
    from meanfield_cli.solvers.backward.method import Method


class DbdpSolver(StepwiseSolver):
    """This solver runs an explicit backward scheme: `scheme=dbdp` or `scheme=second_order`."""

    takes_starts = ("networks",)
    takes_own_code = True

    def is_automatic(self, problem: Problem, settings: Settings) -> bool:
        """Return whether `scheme=auto` should choose this solver.

        It chooses DBDP for `train=paper` and for forward induction. It also does so for a problem
        that is marked `from_the_paper`, unless that has optimal stopping or an `accuracy` is set.
        Otherwise it chooses the second-order scheme for a network of the user's own.
        """
        # The mark is not inherited, since a subclass of such a problem is a user's own model.
        is_published = vars(type(problem)).get("from_the_paper", False) and not problem.has_stopping
        if self.scheme != DBDP:
            return settings.net.kind.own
        return (
            not settings.train.kind.regression
            or settings.scheme.induction
            or (is_published and settings.accuracy is None)
        )

    def check_own_code(self, problem: Problem, settings: Settings) -> None:
        from meanfield_cli.solvers.dbdp.preparation import check_own_code

        check_own_code(problem, settings)

    def with_optimizer(self, problem: Problem, settings: Settings) -> Settings:
        from meanfield_cli.solvers.dbdp.preparation import with_optimizer

        return with_optimizer(problem, settings)

    def method(self, problem: Problem) -> type[Method]:
        from meanfield_cli.solvers.dbdp.method import DbdpMethod, DbdpStoppingMethod

        return DbdpStoppingMethod if problem.has_stopping else DbdpMethod

    def estimated_seconds(self, problem: Problem, settings: Settings, iterations: int) -> float:
        """Time that many iterations of `train=paper`, and scale the time to those of all steps."""
        from meanfield_cli.solvers.backward.preparation import checked_problem
        from meanfield_cli.solvers.dbdp.timing import seconds_per_iteration

        train = settings.train
        total = train.first_iterations + (settings.N_T - 1) * train.iterations
        problem, rng = checked_problem(self, problem, settings)
        return total * seconds_per_iteration(problem, settings, rng, iterations)
