"""Test which scheme a model gets, and which models and settings the Galerkin solver refuses."""

from math import inf

import pytest
from confined import Capacity, Portfolios, Room
from models import Walkers
from worlds import Corridor, Forever

from meanfield_cli import InputError, Line, Regime, Settings, solve
from meanfield_cli.problems.epidemic import Epidemic
from meanfield_cli.problems.huggett import Huggett
from meanfield_cli.problems.krusell_smith import KrusellSmith
from meanfield_cli.solvers.registry import scheme_for


def changed(base, N=10, T=1, **methods):
    return type("Mine", (base,), {"__module__": __name__, **methods})(N=N, T=T)


@pytest.mark.parametrize(
    ("problem", "scheme"),
    [
        (Corridor(N=inf), "grid"),
        (changed(Corridor, inf, common_volatility=lambda s, t, x: 0.0), "grid"),
        (changed(Corridor, inf, common_volatility=lambda s, t, x: 0.1), "galerkin"),
        (Corridor(N=10), "galerkin"),
        (Room(N=inf), "galerkin"),
        (Forever(N=5, T=inf), "galerkin"),
        (Portfolios(N=inf), "galerkin"),
        (KrusellSmith(), "galerkin"),
        (changed(Walkers, common_volatility=lambda s, t, x, scale=0.1: scale), "semi_lagrangian"),
    ],
)
def test_a_grid_solves_what_it_can(problem, scheme):
    assert scheme_for(problem, Settings()) == scheme


REFUSED = {
    "only a grid takes a Price": Huggett(N=100),
    "running_cost depends on t": changed(Forever, T=inf, discomfort=lambda s, t, x: t + x[..., 0]),
    "drift differs between particles along demand": changed(
        Capacity, drift=lambda s, t, x, a: x[..., :1] + a
    ),
    "volatility mixes demand": changed(Capacity, volatility=lambda s, t, x, a: [[1, 0], [1, 1]]),
    "switching_rates gives a negative rate for ill": changed(
        Epidemic, switching_rates=lambda s, t, x, a: {"ill": (a - 2).repeat(1, 1, 2)}
    ),
    "a dict with an entry for 'ill'": changed(Epidemic, switching_rates=lambda s, t, x, a: a),
    "exit_cost returned shape": changed(
        Walkers,
        coordinates=lambda s: {"place": Line(-1, walls="absorb")},
        exit_cost=lambda s, t, x: x,
    ),
    "with place outside its walls": changed(Walkers, coordinates=lambda s: {"place": Line(1, 2)}),
    "not zero on the constrain wall": changed(
        Walkers, coordinates=lambda s: {"place": Line(0, walls="constrain")}
    ),
    "the only noise at the absorbing wall": changed(
        Walkers,
        coordinates=lambda s: {"place": Line(-1, walls="absorb")},
        volatility=lambda s, t, x, a: 0.0,
        common_volatility=lambda s, t, x: 0.3,
    ),
    "minimiser does not minimise": changed(Corridor, minimiser=lambda s, t, x, p, gamma: p),
    "takes 6 continuous coordinates for a particle, not 7": Room(axes=7),
    "64 combinations of a particle's regimes, not 81": changed(
        Epidemic, coordinates=lambda s: {f"r{n}": Regime((0, 1, 2)) for n in range(4)}
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_work_is_refused_before_any_training(message):
    with pytest.raises(InputError, match=message):
        solve(REFUSED[message], goal="nash", listener=pytest.fail)


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ({"dtype": "float32"}, "needs dtype=float64"),
        ({"net": "pointnet"}, "leave out net"),
        ({"explore": "mixture"}, "leave out explore"),
        ({"scheme": "dbdp"}, "use scheme=galerkin"),
    ],
)
def test_so_are_settings_that_it_does_not_have(option, message):
    with pytest.raises(InputError, match=message):
        solve(Corridor(N=10), listener=pytest.fail, **option)
