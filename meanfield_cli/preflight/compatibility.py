"""Whether a problem and settings can go together."""

import math

from meanfield_cli.core.values import require
from meanfield_cli.kinds import GALERKIN, GRID, PRINTED, STABLE
from meanfield_cli.model.base import Problem
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.coordinates import Regime, is_continuous
from meanfield_cli.preflight.choices import (
    MOST_GRID_AXES,
    asks_for_layers,
    moving_axes,
    solved_size,
)
from meanfield_cli.problems.fit_functions import FitFunction
from meanfield_cli.settings import Settings

# Each combination of the own regimes has a table of its own, and so has each pair of axes.
MOST_STATES, MOST_AXES = 64, 6
PRICED = (
    "only a grid takes a Price, since in a random law it would be an unknown function of that law. "
    "Where a formula gives the price from the cloud, put that into drift and running_cost"
)


def check_compatible(problem: Problem | FitFunction, settings: Settings) -> None:
    if isinstance(problem, FitFunction):
        require(not settings.is_game, "goal=nash needs a control problem, not a fitting test")
        return
    name, scheme, net = settings.scheme.name, settings.scheme.kind, settings.net
    if scheme.on_grid:
        require(not (reason := why_no_grid(problem, settings.is_game)), f"{reason}")
        return
    if scheme.confined:
        _check_confined(problem, settings)
        return
    require(
        not isinstance(problem, ControlProblem) or problem.roams_freely,
        f"scheme={name} cannot solve a model with walls, circles, regimes, prices, T=inf or a "
        "control of the common noise: leave out scheme",
    )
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


def why_no_grid(problem: Problem, is_game: bool, limit: bool = False) -> str | None:
    """For the problem, or its `limit`. Only PyTorch can tell whether it has common noise."""
    if not isinstance(problem, ControlProblem):
        return f"scheme={GRID} needs a control problem: use scheme={STABLE}"
    other = f"use scheme={STABLE if problem.roams_freely else GALERKIN}"
    other = PRICED if problem.price_coordinates else other
    if math.inf > problem.N and not limit:
        joint = ";" if problem.price_coordinates else ", or"
        return f"scheme={GRID} solves the limit, not N={problem.N}: set N=inf{joint} {other}"
    if problem.has_common_coordinates:
        return f"scheme={GRID} needs a law that is not random, and so no common coordinate: {other}"
    if (moving := moving_axes(problem)) > MOST_GRID_AXES:
        return f"scheme={GRID} takes {MOST_GRID_AXES} continuous coordinates, not {moving}: {other}"
    if not is_game and problem.price_coordinates:
        return "a Price clears a market among those who take it as given: use goal=nash"
    return None


def _check_confined(problem: Problem, settings: Settings) -> None:
    name = f"scheme={settings.scheme.name}"
    require(isinstance(problem, ControlProblem), f"{name} needs a control problem")
    assert isinstance(problem, ControlProblem)
    require(not problem.price_coordinates, f"{name} cannot clear a market: {PRICED}")
    require(
        not asks_for_layers(settings) and settings.net.basis != "layers",
        f"{name} has a spline network of its own: leave out net, net.basis, net.phi, net.psi, "
        "net.pooling, derivative, activation and train.optimizer",
    )
    require(settings.dtype == "float64", f"{name} takes differences, and needs dtype=float64")
    require(
        settings.explore.name == "forward" and not settings.scheme.induction,
        f"{name} trains around the solved law: leave out explore and scheme.induction",
    )
    kinds = problem.named_coordinates.values()
    require(
        (axes := sum(map(is_continuous, kinds))) <= MOST_AXES,
        f"{name} takes {MOST_AXES} continuous coordinates for a particle, not {axes}",
    )
    states = math.prod(len(k.values) for k in kinds if isinstance(k, Regime) and not k.common)
    require(
        states <= MOST_STATES,
        f"{name} takes {MOST_STATES} combinations of a particle's regimes, not {states}: make one "
        f"of them a Line, or use N=inf and scheme={GRID}",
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
    if not settings.scheme.kind.reads_hessian or not problem.fully_nonlinear:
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
