"""Test the messages for models that the grid cannot solve, or that have no solution."""

import math
from math import inf

import pytest
import torch
from models import Walkers
from worlds import STEADY, Corridor

from meanfield_cli import Circle, InputError, Line, Price, Regime, UnusedGpu, solve
from meanfield_cli.problems.aiyagari import Aiyagari
from meanfield_cli.problems.epidemic import Epidemic
from meanfield_cli.problems.huggett import Huggett
from meanfield_cli.problems.systemic import Systemic
from meanfield_cli.solvers.grid import fixed_point, tactics


def changed(base, **methods):
    return type("Mine", (base,), {"__module__": __name__, **methods})


def with_cost(cost, **fields):
    return lambda: changed(Walkers, discomfort=lambda s, t, x: cost(t, x[..., 0]))(
        **{"N": inf, "std0": 0.3} | fields
    )


def living_in(kind, base=Walkers, methods=(), **fields):
    return lambda: changed(base, coordinates=lambda s: {"place": kind()}, **dict(methods))(
        **{"N": inf} | fields
    )


BEFORE_SOLVING = {
    "N=100.*set N=inf, or use scheme=semi_lagrangian": Walkers,
    "takes 2 continuous coordinates, not 3: use scheme=semi": lambda: Walkers(N=inf, d=3),
    "common_volatility makes random: use scheme=semi_lagrangian": lambda: Systemic(N=inf, rho=0.5),
    "a common coordinate makes random": living_in(lambda: Line(common=True)),
    "running_cost reads the law through amax": with_cost(lambda t, x: x.amax(1, True) - x),
    "running_cost grows with N": with_cost(lambda t, x: x.square().sum(1, True)),
    "100.00% of the particles with place outside its walls": living_in(lambda: Line(1, 2)),
    r"with skill off its values, \(1.0, 2.0\)": lambda: Aiyagari(initial=None, x0=(0.3, 1.5)),
    r"rates\[0\]\[1\] must be at least 0": living_in(lambda: Regime((0, 1), [[0, -1], [1, 0]])),
    "switching_rates is not defined": living_in(lambda: Regime((0, 1))),
    "a dict with an entry for 'ill'": changed(Epidemic, switching_rates=lambda s, t, x, a: a),
    "volatility is not zero on the constrain wall of place": living_in(
        lambda: Line(0, walls="constrain")
    ),
    "running_cost depends on t and does not settle": with_cost(
        lambda t, x: x**2 * (2 + math.sin(t)), T=inf
    ),
    "d = 1 contradicts coordinates.., which has 2": lambda: Aiyagari(d=1),
    "initial=stationary needs T=inf": lambda: Aiyagari(T=1),
    "unknown wall 'absorbing'. Did you mean 'absorb'": living_in(
        lambda: Line(0, walls="absorbing")
    ),
    "high must be greater than 1": living_in(lambda: Circle(1, 0)),
    "not to prices alone": living_in(lambda: Price(0, 1)),
    "excess_demand is not defined": changed(Huggett, excess_demand=Walkers.excess_demand),
    "nothing uses exit_costs. Did you mean 'exit_cost'": changed(
        Corridor, N=inf, exit_costs=lambda s, t, x: x
    ),
}


@pytest.mark.parametrize("message", BEFORE_SOLVING)
def test_what_cannot_work_is_refused_before_any_solving(message):
    with pytest.raises(InputError, match=message):
        solve(BEFORE_SOLVING[message](), scheme="grid", goal="nash", listener=pytest.fail)


def test_what_only_a_planner_or_a_deepset_cannot_do():
    above_the_mean = with_cost(lambda t, x: x**2 + (x > x.mean(1, True)))
    with pytest.raises(InputError, match="running_cost has no derivative in the law"):
        solve(above_the_mean(), scheme="grid", listener=pytest.fail)
    with pytest.raises(InputError, match="use goal=nash"):
        solve(Huggett(), listener=pytest.fail)
    with pytest.raises(InputError, match="set N=inf, or use scheme=galerkin"):
        solve(Corridor(N=50), scheme="grid")


SWEPT_AWAY = {
    "drift": lambda s, t, x, a: a - 1,
    "volatility": lambda s, t, x, a: 0.0,
    "control_bounds": lambda s: (-0.5, 0.5),
}
ONCE_KNOWN = {
    "no control keeps a particle inside": living_in(
        lambda: Line(0, walls="constrain"), methods=SWEPT_AWAY, x0=0.2
    ),
    "switching_rates gives a negative rate": changed(
        Epidemic, switching_rates=lambda s, t, x, a: {"ill": torch.cat([a - 2, a], 2)}
    ),
    r"no interest from -0.05 to 0 clears .* is -0.1\d* at -0.05, and -0.0\d* at 0": lambda: Huggett(
        interest=(-0.05, 0.0)
    ),
    "no stationary law.*wealth goes to": changed(
        Aiyagari, prices=lambda s, x: (0.06, 1.0), observables=Walkers.observables
    ),
    "no stationary law, and its cost may diverge": with_cost(lambda t, x: -x, **STEADY),
}


@pytest.mark.parametrize("message", ONCE_KNOWN)
@pytest.mark.slow
def test_a_model_without_a_solution_says_why(message):
    with pytest.raises(InputError, match=message):
        solve(ONCE_KNOWN[message](), goal="nash")


@pytest.mark.parametrize("goal", ["optimum", "nash"])
def test_a_fixed_point_that_is_not_reached_is_suspect(goal, monkeypatch):
    monkeypatch.setattr(fixed_point, "MOST_RESPONSES", 0)
    monkeypatch.setattr(tactics, "MOST_FAILURES", 0)
    report = solve(Epidemic(), goal=goal, max_work=0.01).report
    assert "a fixed point that was not reached" in report.warnings[0]


def test_a_gpu_that_is_asked_for_is_said_to_be_unused():
    with pytest.warns(UnusedGpu, match="scheme=grid runs on the CPU"):
        assert solve(Epidemic(), goal="nash", device="cuda").report.device == "cpu"
