"""The mesh, its chain, the best control at a node, and the extrapolation."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

from meanfield_cli import Circle, Line, Regime
from meanfield_cli.numerics.richardson import three_mesh_limit
from meanfield_cli.solvers.grid.chain import MarkovChain, TimeSteps
from meanfield_cli.solvers.grid.mesh import Axis, Mesh
from meanfield_cli.solvers.grid.parabolas import AxisTerms, Parabola, minimise_hamiltonian

SEEDS = st.integers(0, 1000)


def uneven(rng, count=9, **walls):
    return Axis(0, Line(0, 1, **walls), np.r_[0, np.sort(rng.uniform(size=count - 2)), 1])


@given(SEEDS)
def test_the_rates_have_the_drift_and_the_variance_and_none_is_negative(seed):
    rng = np.random.default_rng(seed)
    mesh = Mesh([uneven(rng)], 1)
    (stencil,), b, D = mesh.stencils, rng.normal(size=9), rng.uniform(0, 0.2, 9)
    raised = np.maximum(D, (b * stencil.upwind).max(0))
    rates, jumps = (
        b * stencil.drift + raised * stencil.diffusion,
        mesh.points[mesh.targets, 0] - mesh.points.T,
    )
    assert rates.min() > -1e-9
    np.testing.assert_allclose((rates * jumps).sum(0)[1:-1], b[1:-1], atol=1e-9)
    np.testing.assert_allclose((rates * jumps**2).sum(0)[1:-1], 2 * raised[1:-1], atol=1e-9)


def random_chain(rng, steps):
    axes = [Axis(0, Circle(0, 1), np.arange(4) / 4), Axis(1, Regime((0, 1)), np.arange(2.0), False)]
    mesh = Mesh(axes, 2)
    return MarkovChain(mesh, np.repeat(rng.uniform(size=(4, 1, 8)), steps, 1))


@given(SEEDS, st.booleans())
def test_the_value_of_the_start_is_the_cost_of_the_flow(seed, monotone):
    rng = np.random.default_rng(seed)
    steps, chain = (
        TimeSteps(np.sort(rng.uniform(0, 3, 8)), rng.uniform(), monotone),
        random_chain(rng, 7),
    )
    costs, final, start = rng.normal(size=(7, 8)), rng.normal(size=8), rng.dirichlet(np.ones(8))
    law = steps.solve_forward(chain, start)
    paid = steps.weights @ (costs * law.during).sum(1) + steps.final_weight * final @ law.at[-1]
    assert steps.solve_backward(chain, costs, final, start).at[0] @ start == pytest.approx(paid)


def test_the_law_converges_at_second_order():
    def error(count):
        chain, generator = random_chain(np.random.default_rng(0), count), np.zeros((8, 8))
        for targets, rates in zip(chain.mesh.targets, chain.rates[:, 0], strict=True):
            generator += rates[:, None] * (np.eye(8)[targets] - np.eye(8))
        found = (
            TimeSteps(np.linspace(0, 1, count + 1), 0.3, False)
            .solve_forward(chain, np.eye(8)[0])
            .at[-1]
        )
        return abs(found - linalg.expm(generator)[0]).max()

    assert error(64) / error(128) == pytest.approx(4, rel=0.1)


@given(SEEDS)
def test_the_best_control_is_no_worse_than_any_on_a_fine_list(seed):
    rng = np.random.default_rng(seed)
    (stencil,) = Mesh([uneven(rng, walls="constrain")], 1).stencils

    def draw():
        return rng.normal(size=(1, 9))

    cost, drift = (
        Parabola(draw(), {0: draw()}, {(0, 0): draw()}),
        Parabola(draw() / 9, {0: 1 + draw() ** 2}, {}),
    )
    noise, first, second = Parabola(0.01 * draw() ** 2, {}, {}), draw(), 9 * draw()

    def hamiltonian(s):
        b = drift.at(s)
        total = (
            cost.at(s)
            + b * first
            + np.maximum(noise.value, np.maximum(*(b * u for u in stencil.upwind))) * second
        )
        return np.where(b * stencil.outward > 1e-8, np.inf, total)

    zero = np.zeros((1, 1, 9))
    best = minimise_hamiltonian(
        cost, [AxisTerms(drift, noise, first, second, stencil)], zero, zero - 2, zero + 2
    )
    assert (
        hamiltonian(best) <= hamiltonian(np.linspace(-2, 2, 401)[None, :, None]).min(0) + 1e-9
    ).all()


@given(SEEDS)
def test_masses_keep_their_sum_and_the_absorbed_stay_so_on_another_mesh(seed):
    rng = np.random.default_rng(seed)
    old, new = (Mesh([uneven(rng, count, walls=("absorb", "reflect"))], 1) for count in (9, 40))
    mass = old.deposit(np.r_[0, 0, rng.uniform(0.3, 1, 8)][:, None])
    moved = new.transferred(old, mass, is_mass=True)
    assert (mass.sum(), moved.sum(), moved[0]) == pytest.approx((1, 1, mass[0]), abs=1e-9)


@pytest.mark.parametrize("upwind", [False, True])
@pytest.mark.parametrize("order", [0.3, 0.5, 1, 1.5, 2])
@pytest.mark.parametrize("sizes", [(4, 2, 1), (1, 2 / 3, 1 / 2)])
def test_the_extrapolation_is_within_its_error_at_any_order(sizes, order, upwind):
    value, error = three_mesh_limit(sizes, [7 + h**order for h in sizes], upwind)
    assert abs(value - 7) <= error * (1 + 1e-9) <= 1.5 * sizes[-1] ** order
