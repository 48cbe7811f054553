"""This module implements the parts of the `Solver` interface that the network solvers share.

Like `protocol`, it imports numerical code only inside the methods that need it.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, ClassVar

from meanfield_cli.core.sizes import Pieces
from meanfield_cli.core.values import require, set_by_user
from meanfield_cli.kinds import SECOND_ORDER, SEMI_LAGRANGIAN
from meanfield_cli.model.base import Problem
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.settings import Check, FastTraining, Scheme, Settings
from meanfield_cli.solvers.backward import memory
from meanfield_cli.solvers.backward.choices import asks_for_layers, solved_size, with_network
from meanfield_cli.solvers.backward.sizes import optimizer_name
from meanfield_cli.solvers.protocol import Refusal, Solver, keys_to_relax

if TYPE_CHECKING:
    from meanfield_cli.core.rng import Rng
    from meanfield_cli.numerics.journal import Journal
    from meanfield_cli.solvers.backward.preparation import Prepared
    from meanfield_cli.solvers.outcome import Outcome


class NetworkSolver(Solver):
    """A solver whose answer is a set of networks, trained on clouds of particles."""

    gives_start: ClassVar[str | None] = "networks"
    takes_starts: ClassVar[tuple[str, ...]] = ("networks", "mesh")

    def chooses_features(self, settings: Settings) -> bool:
        return settings.has_small_steps and settings.scheme.kind.backward

    def memory_needed(
        self,
        problem: Problem,
        settings: Settings,
        N: int = 0,
        pieces: Pieces = memory.ON_A_CPU,
        jumps: bool = False,
        detail: int | None = None,
    ) -> float:
        """Return an upper estimate of the bytes for a round at that `detail`, or the first round.

        The clouds have N particles, if that is given, and are evaluated in chunks of the size
        `pieces`. `jumps` says that the terminal condition is discontinuous, which takes more
        clouds.
        """
        N, settings = N or solved_size(problem, settings), with_network(settings, problem.d, False)
        training = self.training_memory(
            memory.Workload(problem, settings, N, pieces, jumps, detail)
        )
        return memory.fixed_memory(settings, N, problem.d, pieces) + training

    def training_memory(self, workload: memory.Workload) -> float:
        """Return the bytes of the networks, their training clouds and their equations."""
        return memory.stepwise_memory(workload)

    def optimizer(self, problem: Problem, settings: Settings) -> str:
        return optimizer_name(settings, problem.d)

    def start_features(self, problem: Problem, settings: Settings) -> dict[str, object]:
        """Require the same network and precision, and the same N unless any size will do."""
        takes_any_size = problem.mean_field and settings.net.kind.symmetric
        size = None if takes_any_size else problem.N
        return {"net": settings.net.name, "dtype": settings.dtype, "N": size}

    def remedies(self, cause: str, settings: Settings) -> list[str]:
        """Return the changes that would reduce the error from that cause, such as "fit".

        With train=fast, the first is to relax any limit of the user's that holds the solver back.
        """
        train, net, accuracy = settings.train, settings.net, f"accuracy={settings.tolerance:g}"
        if not isinstance(train, FastTraining):
            more = "N_T" if cause == "time_step" else "train.iterations and train.first_iterations"
            return [f"raise {more}, or use train=fast {accuracy}"]
        limits = {
            "time_step": {
                "N_T": set_by_user(settings.N_T) and settings.accuracy is not None,
                "check.steps": settings.check.steps < Check.steps,
            },
            "fit": {
                "train.iterations": train.iterations < FastTraining.iterations,
                "train.first_iterations": train.first_iterations < FastTraining.first_iterations,
                "train.pilots": set_by_user(train.pilots),
                "train.clouds": set_by_user(train.clouds),
                "net.features": set_by_user(net.features),
                "net.knots": set_by_user(net.knots) and net.knots > 0,
                "net.phi": net.phi != net.kind.phi,
                "scheme.truncation": settings.scheme.truncation < Scheme.truncation,
            },
            "sampling": {
                "check.particles": set_by_user(settings.check.particles),
                "train.level_budget": set_by_user(train.level_budget) and settings.accuracy is None,
            },
        }
        changes = keys_to_relax(limits.get(cause, {}))
        if cause == "fit" and not net.kind.separable:
            changes.append("use net=deepset")
        if settings.scheme.kind.explicit and not net.kind.own:
            changes.append(f"use scheme={SEMI_LAGRANGIAN}")
        elif settings.scheme.kind.order == 1:
            changes.append(f"use scheme={SECOND_ORDER}")
        if settings.accuracy is None:
            changes.append(f"set {accuracy} in place of N_T")
        return changes


class WholeSpaceSolver(NetworkSolver):
    """A solver with networks for problems on the whole space and with a finite horizon."""

    def refusals(self, problem: Problem, goal: str) -> Iterator[Refusal]:
        if isinstance(problem, ControlProblem) and not problem.is_finite_on_whole_space:
            yield Refusal(
                "cannot solve a model with walls, circles, regimes, prices, jumps, impulses, T=inf "
                "or a control of the common noise"
            )

    def check_settings(self, problem: Problem, settings: Settings) -> None:
        net, kind = settings.net, settings.scheme.kind
        require(
            solved_size(problem, settings) < float("inf"),
            "N=inf needs a network that takes clouds of any size: use net=deepset with mean "
            "pooling, and train=fast",
        )
        require(
            settings.explore.name == "forward" or problem.mean_field,
            f"explore={settings.explore.name} draws random laws, so it needs a mean-field problem",
        )
        require(
            not net.pooling_kind.extremal or (problem.d == 1 and settings.dtype == "float64"),
            f"net.pooling={net.pooling} needs d = 1 and dtype=float64",
        )
        can_induce = isinstance(problem, ControlProblem) and kind.backward and kind.explicit
        require(
            can_induce or not settings.scheme.induction,
            "scheme.induction=true needs a control problem, and scheme=dbdp or second_order",
        )
        require(
            not net.has_splines or not (kind.explicit or asks_for_layers(settings)),
            f"net.basis=splines needs scheme={SEMI_LAGRANGIAN}, and has no layers, activation, "
            "optimizer or Z network to set: leave those keys out, or use net.basis=layers",
        )
        self.check_curvature(problem, settings)

    def check_curvature(self, problem: Problem, settings: Settings) -> None:
        """Refuse a ReLU network if the problem needs its second derivative."""
        advice = "activation=tanh" if settings.derivative == "shared" else "activation.z=tanh"
        require(
            settings.gradient_activation != "relu"
            or settings.net.module is not None
            or not needs_hessian(problem),
            "this problem needs the Hessian, and a ReLU network's second derivative vanishes: "
            f"use {advice} (or silu)",
        )

    def check_model(self, problem: Problem, settings: Settings) -> None:
        from meanfield_cli.solvers.backward.preparation import checked_problem

        checked_problem(self, problem, settings)

    def check_training_problem(self, problem: Problem, rng: Rng) -> None:
        """Make any checks of this solver's own, on the problem resized to a training cloud."""

    def check_own_code(self, problem: Problem, settings: Settings) -> None:
        """Check the user's own network, pooling or loss, if this solver takes any."""

    def with_optimizer(self, problem: Problem, settings: Settings) -> Settings:
        """Return the settings with `train.optimizer` resolved, where that needs the network."""
        return settings

    def solve(
        self, problem: Problem, settings: Settings, journal: Journal, start: Outcome | None
    ) -> Outcome:
        """Check and prepare the problem, `train` its networks, and measure its observables."""
        from meanfield_cli.solvers.backward.preparation import prepared
        from meanfield_cli.solvers.statistics import with_observables

        with prepared(self, problem, settings, start) as ready:
            outcome = self.train(ready, journal)
            outcome.report = with_observables(outcome)
        outcome.report.device = str(ready.rng.tensor(0).device)
        return outcome

    @abstractmethod
    def train(self, ready: Prepared, journal: Journal) -> Outcome:
        """Train the networks of a problem that has passed its checks, and estimate their error."""


def needs_hessian(problem: Problem) -> bool:
    """Return whether the problem is fully nonlinear, which may take a call of its volatility."""
    # If that call fails, the checker of the model names the fault.
    with suppress(Exception):
        return problem.fully_nonlinear
    return False


def require_spline_network(settings: Settings, chosen_by: str) -> None:
    """Refuse the settings of a layered network, since the setting `chosen_by` implies splines."""
    require(
        not asks_for_layers(settings) and settings.net.basis != "layers",
        f"{chosen_by} has a spline network of its own: leave out net, net.basis, net.phi, net.psi, "
        "net.pooling, derivative, activation and train.optimizer",
    )
