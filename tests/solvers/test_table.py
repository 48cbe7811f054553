"""Test every method on every kind of problem, and the effect of each member a model overrides."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
from support import GLANCE

from meanfield_cli import (
    ControlProblem,
    FastTraining,
    FullyNonlinearPDE,
    InputError,
    Line,
    Scheme,
    SemilinearPDE,
    solve,
)
from meanfield_cli.kinds import SCHEMES
from meanfield_cli.solvers.dbdp.baselines import comparison
from meanfield_cli.solvers.galerkin import passes, preparation
from meanfield_cli.solvers.lagrangian.audit import large_n as large


@dataclass(kw_only=True)
class Heat(SemilinearPDE):
    N: int = 2
    x0: float = 1.0
    T: float = 0.25

    def volatility(self, t, x):
        return 0.5

    def terminal(self, x):
        return x.square().mean((1, 2))


@dataclass(kw_only=True)
class Stopping(Heat):
    """Waiting always pays."""

    exercise_dates: int = 2

    def stopping_payoff(self, t, x):
        return x.square().mean((1, 2))


@dataclass(kw_only=True)
class Curved(FullyNonlinearPDE):
    N: int = 2
    x0: float = 1.0
    T: float = 0.25

    def volatility(self, t, x):
        return 0.5

    def generator(self, t, x, y, z, hessian):
        return 0.05 * hessian.diagonal.sum((1, 2, 3))

    def terminal(self, x):
        return x.square().mean((1, 2))


@dataclass(kw_only=True)
class Steering(ControlProblem):
    N: int = 2
    x0: float = 1.0
    T: float = 0.25

    def drift(self, t, x, a):
        return a

    def volatility(self, t, x, a):
        return 0.5

    def running_cost(self, t, x, a):
        return a.square().sum(2) / 2

    def terminal_cost(self, x):
        return x.square().sum(2) / 2


class Walled(Steering):
    """The cost is even, so a wall at zero changes nothing."""

    def coordinates(self):
        return {"x": Line(low=0)}


STEERED = 1 / 2.5 + math.log(1.25) / 8
KINDS = {
    "semilinear": (Heat(), {}, 1.0625),
    "fully nonlinear": (Curved(), {}, 1.0875),
    "stopping": (Stopping(), {}, 1.0625),
    "planner": (Steering(), {}, STEERED),
    "game": (Steering(), {"goal": "nash"}, STEERED),
    "limit": (Steering(N=math.inf), {}, STEERED),
    "walls": (Walled(N=math.inf), {}, STEERED),
}
# What a method says when it refuses. Every other pair solves.
NO_GAMES = "does not solve for goal=nash: use scheme=semi_lagrangian"
NO_STOPPING = "exercise_dates: use scheme=semi_lagrangian"
NO_LIMIT = "set a finite N, or use scheme=semi_lagrangian"
NO_WALLS = "walls.*: use scheme=grid"
REFUSALS = {
    ("dbdp", "game"): NO_GAMES,
    ("second_order", "game"): NO_GAMES,
    ("deep_bsde", "fully nonlinear"): "solves semilinear PDEs",
    ("deep_bsde", "stopping"): NO_STOPPING,
    ("deep_bsde", "game"): NO_GAMES,
    ("deep_bsde", "limit"): NO_LIMIT,
    ("global_policy", "semilinear"): "needs a control problem",
    ("global_policy", "fully nonlinear"): "needs a control problem",
    ("global_policy", "stopping"): NO_STOPPING,
    ("global_policy", "game"): NO_GAMES,
    ("global_policy", "limit"): NO_LIMIT,
    ("global_policy", "walls"): NO_WALLS,
    ("deep_bsde", "walls"): NO_WALLS,
    ("dbdp", "walls"): NO_WALLS,
    ("second_order", "walls"): NO_WALLS,
    ("galerkin", "semilinear"): "needs a control problem",
    ("galerkin", "fully nonlinear"): "needs a control problem",
    ("galerkin", "stopping"): "needs a control problem",
    ("grid", "semilinear"): "needs a control problem",
    ("grid", "fully nonlinear"): "needs a control problem",
    ("grid", "stopping"): "needs a control problem",
    ("grid", "planner"): "set N=inf",
    ("grid", "game"): "set N=inf",
}


def solved(problem, scheme, iterations=30, **options):
    train = FastTraining(clouds=32, first_iterations=8, iterations=2, pilots=1, level_budget=4000)
    scheme = Scheme(name=scheme, iterations=iterations)
    steps = 16 if scheme.name == "grid" else 2
    return solve(
        problem, N_T=steps, scheme=scheme, train=train, check=GLANCE, max_work=0.01, **options
    )


def learned(solution):
    """The value before its simulated correction, which is noisy on so few paths."""
    return solution.report.raw_value or solution.report.value


@pytest.mark.parametrize(("scheme", "kind"), REFUSALS)
def test_a_method_that_cannot_solve_a_kind_of_problem_says_why(scheme, kind):
    problem, options, _ = KINDS[kind]
    with pytest.raises(InputError, match=REFUSALS[scheme, kind]):
        solved(problem, scheme, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "kind"), [(s, kind) for s in SCHEMES for kind in KINDS if (s, kind) not in REFUSALS]
)
def test_each_method_solves_every_other_kind_of_problem(scheme, kind, monkeypatch):
    monkeypatch.setattr(large, "SIZE_WORK", 20_000)
    monkeypatch.setattr(passes, "LARGEST_CLOUD", 64)
    monkeypatch.setattr(preparation, "CLOUD_SIZE", 32)
    problem, options, right = KINDS[kind]
    report = solved(problem, scheme, **options).report
    assert abs(report.value - right) < min(1.5 * report.value_error + 1e-3, 0.15 * right)


def shifted(self, t, x, dt, dW, dW0):
    return x + dt * (self.forward_drift(t, x) + 1) + self.noise(t, x, dW, dW0)


SHARED = {
    "common_volatility": lambda self, t, x: 1.0,
    "sample_initial": lambda self, rng, batch: 2 + 0 * rng.normal(batch, self.N, 1),
    "step": shifted,
}
OF_A_PDE = SHARED | {
    "drift": lambda self, t, x: 1.0,
    "volatility": lambda self, t, x: 1.2,
    "generator": lambda self, t, x, y, z: 1 + 0 * y,
    "terminal": lambda self, x: 1 + x.square().mean((1, 2)),
}
OF_A_CONTROL = SHARED | {
    "drift": lambda self, t, x, a: a + 1,
    "volatility": lambda self, t, x, a: 1.2,
    "running_cost": lambda self, t, x, a: 1 + a.square().sum(2) / 2,
    "terminal_cost": lambda self, x: x.square().sum(2),
    "terminal": lambda self, x: x.square().mean((1, 2)),
    "control_bounds": lambda self: (0.5, 1.0),
    "minimiser": lambda self, t, x, p, gamma: 1 + 0 * p,
}
OVERRIDES = {
    "semilinear": OF_A_PDE,
    "stopping": OF_A_PDE | {"stopping_payoff": lambda self, t, x: 2 + 0 * x.sum((1, 2))},
    "planner": OF_A_CONTROL,
    "game": OF_A_CONTROL,
}
# A solver that chooses the drift builds its own steps, and players have costs of their own.
REFUSED = {("planner", "step"), ("game", "step"), ("game", "terminal")}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "kind"),
    [(s, kind) for s in SCHEMES for kind in OVERRIDES if (s, kind) not in REFUSALS]
    + [("grid", "planner"), ("grid", "game")],
)
def test_each_overridden_method_moves_the_answer_or_is_refused_by_name(scheme, kind, monkeypatch):
    # Only the value is read, so a global method needs no second solve to bound its error.
    monkeypatch.setattr(comparison, "compared_with_backward", lambda outcome, *_: outcome)
    problem, options, _ = KINDS[kind]
    N = math.inf if scheme == "grid" else problem.N
    plain = learned(solved(type(problem)(N=N), scheme, **options))
    for name, method in OVERRIDES[kind].items():
        mine = type("Mine", (type(problem),), {"__module__": __name__, name: method})(N=N)
        if (kind, name) in REFUSED or (scheme, name) == ("grid", "common_volatility"):
            with pytest.raises(InputError, match=f"(Mine:|that) {name} "):
                solved(mine, scheme, **options)
        else:
            try:
                value = learned(solved(mine, scheme, **options))
            except InputError as error:
                assert name == "minimiser" and name in str(error)
            else:
                assert not np.isclose(value, plain, rtol=0.05), name
