"""Whether a problem and settings can go together."""

import math

from meanfield_cli.core.values import require
from meanfield_cli.kinds import PRINTED, STABLE
from meanfield_cli.model.base import Problem
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.preflight.choices import asks_for_layers, solved_size
from meanfield_cli.problems.fit_functions import FitFunction
from meanfield_cli.settings import Settings


def check_compatible(problem: Problem | FitFunction, settings: Settings) -> None:
    if isinstance(problem, FitFunction):
        require(not settings.is_game, "goal=nash needs a control problem, not a fitting test")
        return
    name, scheme, net = settings.scheme.name, settings.scheme.kind, settings.net
    if settings.is_game:
        _check_game(problem, settings)
    require(
        not problem.has_stopping or (scheme.backward and math.inf > problem.N),
        f"problem.exercise_dates needs a finite N and a backward scheme, such as scheme={STABLE}",
    )
    require(
        solved_size(problem, settings) < math.inf,
        "N=inf needs a network that takes clouds of any size: use net=deepset with mean pooling, "
        "train=fast and a backward scheme",
    )
    require(
        settings.explore.name == "forward" or problem.mean_field,
        f"explore={settings.explore.name} draws random laws, so it needs a mean-field problem",
    )
    require(
        not net.pooling_kind.extremal or (problem.d == 1 and settings.dtype == "float64"),
        f"net.pooling={net.pooling} needs d = 1 and dtype=float64",
    )
    is_control = isinstance(problem, ControlProblem)
    require(is_control or not scheme.needs_control, f"scheme={name} needs a control problem")
    require(
        not settings.scheme.induction or (is_control and scheme.backward and scheme.explicit),
        "scheme.induction=true needs a control problem, and scheme=dbdp or second_order",
    )
    require(
        not net.has_splines or not (scheme.explicit or asks_for_layers(settings)),
        f"net.basis=splines needs scheme={STABLE}, and has no layers, activation, optimizer "
        "or Z network to set: leave those keys out, or use net.basis=layers",
    )


def _check_game(problem: Problem, settings: Settings) -> None:
    require(
        isinstance(problem, ControlProblem),
        f"goal=nash needs a control problem, whose particles have costs of their own, and "
        f"{type(problem).__name__} is a PDE",
    )
    require(
        settings.scheme.name == STABLE and settings.train.kind.regression,
        f"goal=nash needs scheme={STABLE} and train=fast: leave out scheme and train",
    )
    require(
        not asks_for_layers(settings) and settings.net.basis != "layers",
        "goal=nash has a spline network of its own: leave out net, net.basis, net.phi, net.psi, "
        "net.pooling, derivative, activation and train.optimizer",
    )


def check_second_derivatives(problem: Problem, settings: Settings) -> None:
    if not problem.fully_nonlinear or not settings.scheme.kind.reads_hessian:
        return
    require(
        settings.scheme.kind.fully_nonlinear,
        f"scheme={settings.scheme.name} solves semilinear PDEs, and this one is fully nonlinear: "
        f"use scheme={PRINTED}",
    )
    advice = "activation=tanh" if settings.derivative == "shared" else "activation.z=tanh"
    require(
        settings.gradient_activation != "relu",
        "this problem needs the Hessian, and a ReLU network's second derivative vanishes: "
        f"use {advice} (or silu)",
    )
