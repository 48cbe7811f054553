"""Test Newton's method against the iteration of best responses, for each way the law can enter."""

from math import inf

import numpy as np
import pytest
import torch
from small_models import AT_REST, walkers
from worlds import PriceFormation

from meanfield_cli import Circle, Line, Regime, density, pair_mean
from meanfield_cli.core.rng import Rng
from meanfield_cli.numerics.journal import Journal
from meanfield_cli.problems.aiyagari import Aiyagari
from meanfield_cli.problems.epidemic import Epidemic
from meanfield_cli.problems.price_impact import PriceImpact
from meanfield_cli.solvers.grid.congestion import _dissection_order
from meanfield_cli.solvers.grid.coupled import Equations, point_of
from meanfield_cli.solvers.grid.fixed_point import find_fixed_point
from meanfield_cli.solvers.grid.grading import build_mesh
from meanfield_cli.solvers.grid.linearisation import Linearisation
from meanfield_cli.solvers.grid.mesh import Axis, Mesh
from meanfield_cli.solvers.grid.preparation import prepared_limit
from meanfield_cli.solvers.grid.prices import flow_excess

ROOM = {"x": Line(-1, 1)}
TWO_KINDS = ROOM | {"kind": Regime((0, 1), [[0, 1], [2, 0]])}


def roomed(cost, ending=None, lives_in=ROOM, methods=(), **fields):
    """Walkers between walls, who are drawn towards 0.3 and also pay that `cost(x)`."""

    def discomfort(t, x):
        return (x[..., 0] - 0.3) ** 2 + cost(x)

    methods = {"initial_density": lambda self, x: 1.2 - x[..., 0]} | dict(methods)
    return walkers(discomfort, ending, 0.5, lives_in, methods, **fields)


def mean(x):
    return x[..., :1].mean(1)


MODELS = {
    "density": roomed(lambda x: 0.3 * density(x), lambda x: 0.1 * density(x).log(), discount=0.3),
    "density at rest": roomed(lambda x: 0.1 * density(x), **AT_REST),
    "density on a circle": roomed(lambda x: 0.3 * density(x), lives_in={"x": Circle(-1, 1)}),
    "density by kind": roomed(
        lambda x: 0.4 * density(x, same="kind") * (1 + x[..., 1]) - 0.1 * density(x),
        lives_in=TWO_KINDS,
    ),
    "density in the plane": roomed(lambda x: density(x), lives_in=ROOM | {"y": Line(-1, 1)}),
    "kernel": roomed(lambda x: pair_mean(x, lambda gaps: (-4 * gaps[..., 0] ** 2).exp())),
    "mean in the drift": roomed(
        lambda x: 0, methods={"drift": lambda self, t, x, a: a - 0.5 * x.mean(1, keepdim=True)}
    ),
    "mean in the noise": roomed(
        lambda x: 0, methods={"volatility": lambda self, t, x, a: 0.5 + 0.2 * mean(x)[..., None]}
    ),
    "mean in an exit cost": roomed(
        lambda x: 0,
        lives_in={"x": Line(-1, 1, walls="absorb")},
        methods={"exit_cost": lambda self, t, x: x[..., 0] * mean(x)},
    ),
    "law of the controls": PriceImpact(N=inf),
    "few states": Epidemic(T=3),
    "constraint": Aiyagari(x0=(0.1, 1.0), T=2.0, initial=None),
}


def discretised(problem, planner):
    limit, first, guess = prepared_limit(problem, planner, Rng(0))
    count = 10 if len(first.outline.moving) > 1 else 40
    mesh = build_mesh(first.outline, [count * axis.moves for axis in first.outline.axes])
    discrete = limit.discretised(mesh, 0 if problem.starts_stationary else 8, Journal())
    return discrete, *guess.interpolated_to(discrete)


@pytest.mark.parametrize("planner", [False, True], ids=["game", "planner"])
@pytest.mark.parametrize("name", MODELS)
@np.errstate(all="ignore")
def test_one_step_from_nearby_returns_to_the_fixed_point_of_best_responses(name, planner):
    """A wrong derivative would leave an error of the order of the perturbation."""
    discrete, population, prices = discretised(MODELS[name], planner)
    first = discrete.best_response(population, prices, None, 1e-10)
    flow = find_fixed_point(discrete, first, 1e-9, lambda flow: False)
    right, random = point_of(discrete, flow), np.random.default_rng(0)
    wave = np.sin(random.uniform(1, 3) * np.linspace(0, 3, discrete.mesh.size))
    law = discrete.mesh.with_shares_of(right.law * (1 + 1e-3 * wave), discrete.start)
    law[0] = law[0] if discrete.is_stationary else discrete.start
    point = right._replace(
        law=law, value=right.value + 1e-5 * flow.scale * wave * discrete.mesh.alive
    )
    equations = Equations(discrete, point)
    linear = Linearisation(equations)
    found = point.plus(1, linear.step(equations.residual))
    assert abs(found.law - right.law).sum() < 0.02 * abs(point.law - right.law).sum()


@np.errstate(all="ignore")
def test_the_jacobian_of_a_path_of_prices_is_that_of_new_solves():
    discrete, population, prices = discretised(PriceFormation(N=inf, std0=0.4), False)
    flow = discrete.best_response(population, prices, None, 1e-12)
    change = 1e-6 * np.random.default_rng(0).normal(size=prices.shape)
    other = discrete.best_response(population, prices + change, flow, 1e-12)
    excess = flow_excess(discrete, other) - flow_excess(discrete, flow)
    inverse = Linearisation(Equations(discrete, point_of(discrete, flow))).price_jacobian.inverse
    torch.testing.assert_close(inverse @ excess, change, rtol=0, atol=1e-8)


@pytest.mark.parametrize("kind", [Line(0, 1), Circle(0, 1)], ids=["line", "circle"])
@pytest.mark.parametrize(("nodes", "steps"), [(3, 1), (17, 40), (50, 7)])
def test_the_dissection_numbers_each_unknown_once(kind, nodes, steps):
    regime = Axis(0, Regime((0, 1)), np.arange(2.0), moves=False)
    order = _dissection_order(Mesh([regime, Axis(1, kind, np.arange(nodes) / nodes)], 2), steps)
    assert sorted(order) == list(range(4 * nodes * steps))
