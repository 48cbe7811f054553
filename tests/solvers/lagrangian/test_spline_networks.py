"""Spline networks and their fit, against autograd, finite differences and known functions."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import relative

from meanfield_cli import Settings
from meanfield_cli.core.bsplines import stencil as grid
from meanfield_cli.core.calculus import derivative, probed_diagonal, tracked, value_and_gradient
from meanfield_cli.core.rng import Rng
from meanfield_cli.numerics.lattice import LatticeRng
from meanfield_cli.problems.hjb import HJB
from meanfield_cli.problems.systemic import Systemic
from meanfield_cli.solvers.backward.networks.base import Labels
from meanfield_cli.solvers.backward.sizes import player_sizes, resolution
from meanfield_cli.solvers.games import network as player_sets
from meanfield_cli.solvers.games.fit import PlayerFit
from meanfield_cli.solvers.lagrangian.splines import design
from meanfield_cli.solvers.lagrangian.splines import network as spline_sets
from meanfield_cli.solvers.lagrangian.splines.fit import fit_splines


def clouds(seed, batch=120, N=20, d=1):
    rng = Rng(seed)
    spread = rng.uniform(batch, 1, d, low=0.5, high=1.2)
    return 0.5 * rng.normal(batch, 1, d) + spread * rng.normal(batch, N, d)


def fitted(function, x, problem=None, logarithmic=False, detail=0):
    sizes = resolution(Settings(), problem or Systemic(d=x.shape[2]), detail)
    labels = Labels(*value_and_gradient(function, x))
    return fit_splines(x, labels, torch.ones(len(x)), sizes, logarithmic, None)[0]


def wavy(x):
    return x.sum(2).sin().mean(1) + x.prod(2).mean(1) + x.mean((1, 2)) ** 2


def gradient_error(network, function, x):
    exact = value_and_gradient(function, x)[1]
    return (network.gradient(x) - exact).norm() / exact.norm()


@pytest.mark.parametrize("axes", [1, 2])
@pytest.mark.parametrize("compiled", [True, False])
def test_spline_sums_have_the_derivatives_of_finite_differences(axes, compiled, monkeypatch):
    monkeypatch.setattr(grid, "is_compiled", lambda like: compiled)
    position = Rng(0).uniform(2, 6, axes, low=-2, high=6).requires_grad_()

    def sums(position):
        return grid.Stencil(position, 4).sums()

    torch.testing.assert_close(sums(position).sum(1), position.new_full((2,), 6))
    assert torch.autograd.gradcheck(sums, position)
    assert torch.autograd.gradgradcheck(sums, position)


def test_a_fit_without_the_compiled_loops_is_the_same(monkeypatch):
    x = clouds(0, d=2)
    compiled = fitted(wavy, x)(x)
    for module in (grid, design, spline_sets):
        monkeypatch.setattr(module, "is_compiled", lambda like: False)
    torch.testing.assert_close(fitted(wavy, x)(x), compiled, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("d", "detail", "logarithmic"), [(1, 0, True), (2, 0, False), (3, 0, False), (3, 1, False)]
)
def test_hessian_blocks_match_autograd(d, detail, logarithmic):
    x = clouds(1, N=5, d=d)
    x = x.exp() if logarithmic else x
    network, point = fitted(wavy, x, None, logarithmic, detail), tracked(x[:4])
    expected = probed_diagonal(network.gradient(point), point, probes=5)
    torch.testing.assert_close(network.hessian_diagonal(x[:4]), expected)


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize(("d", "logarithmic"), [(1, True), (2, False), (3, False)])
def test_closed_forms_are_the_plain_networks_derivatives(d, logarithmic, compiled, monkeypatch):
    x = clouds(1, N=5, d=d)
    x = x.exp() if logarithmic else x
    network, point = fitted(wavy, x, None, logarithmic), tracked(x[:4])
    vector = Rng(2).normal(4, 5, d)
    monkeypatch.setattr(spline_sets, "is_compiled", lambda like: compiled)

    gradient = derivative(network.plain(point), point)
    torch.testing.assert_close(network.gradient(x[:4]), gradient)
    torch.testing.assert_close(network.variation(x[:4]).slopes(x[:4]), 5 * gradient)
    found, right = (
        derivative(first * vector, point, graph=False)
        for first in (network.gradient(point), gradient)
    )
    assert relative(found, right) < 1e-6


@pytest.mark.parametrize(("N", "d"), [(1, 1), (20, 1), (2, 3)])
def test_the_compiled_head_has_autograds_derivatives_where_it_levels_off_too(N, d, monkeypatch):
    network = fitted(wavy, clouds(1, N=N, d=d), HJB(d=d) if d == 1 else None)
    x = torch.cat([clouds(2, 70, N, d), 3 + 2 * clouds(3, 70, N, d)])

    def derivatives():
        point = tracked(x)
        found = [network(x), network(point)]
        for _ in range(3):
            found.append(derivative(found[-1].sin(), point))
        return [*found, network.hessian_diagonal(x)]

    compiled = derivatives()
    for module in (grid, spline_sets):
        monkeypatch.setattr(module, "is_compiled", lambda like: False)
    torch.testing.assert_close(compiled, derivatives(), rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize(
    ("N", "d", "tolerance"), [(2, 1, 1e-9), (5, 2, 1e-9), (3, 3, 1e-9), (60, 1, 1e-3)]
)
def test_a_players_own_gradient_is_autograds(N, d, tolerance, compiled, monkeypatch):
    x = clouds(1, 200, N, d)
    labels = x.sum(2).sin() * (1 + x.mean((1, 2)) + x.square().mean((1, 2)))[:, None]
    sizes = player_sizes(Settings(), Systemic(N=N, d=d), 0)
    network, _ = PlayerFit(x, x.new_ones(len(x)), sizes, False, None).fitted(labels)
    for module in (grid, player_sets):
        monkeypatch.setattr(module, "is_compiled", lambda like: compiled)
    point = tracked(torch.cat([x[:3], 2 + 1.5 * x[:3]]))
    values = network.values(point)
    right = torch.stack([derivative(values[:, i], point)[:, i] for i in range(N)], 1).detach()
    torch.testing.assert_close(network.values(point.detach()), values.detach())
    assert relative(network.own_gradients(point), right) < tolerance


@pytest.fixture(scope="module")
def planar():
    return fitted(wavy, clouds(2, d=2))


@given(order=st.permutations(range(20)), seed=st.integers(0, 1000))
def test_particles_may_come_in_any_order(planar, order, seed):
    x = clouds(seed, batch=2, d=2)
    torch.testing.assert_close(planar(x[:, order]), planar(x))
    torch.testing.assert_close(planar.gradient(x[:, order]), planar.gradient(x)[:, order])


@pytest.mark.parametrize(("N", "d"), [(2, 1), (50, 1), (20, 2), (10, 4)])
def test_a_variance_is_fitted_exactly(N, d):
    def variance(x):
        return x.var(1, correction=0).sum(1)

    network = fitted(variance, clouds(3, 300, N, d))
    assert gradient_error(network, variance, 0.7 * clouds(4, 20, N, d)) < 1e-3


def test_a_steep_function_of_one_statistic():
    def front(x):
        return torch.sigmoid(12 * x.mean((1, 2)))

    network = fitted(front, clouds(5, 300), HJB())
    assert gradient_error(network, front, clouds(6, 50)) < 2e-3


def test_values_tell_the_levels_of_two_wells_with_nothing_between():
    def step(x):
        return torch.sigmoid(20 * x).mean((1, 2))

    rng = Rng(7)
    right = rng.uniform(100, 50, 1) < rng.uniform(100, 1, 1, low=0.3, high=0.7)
    x = 2.0 * right - 1 + 0.05 * rng.normal(100, 50, 1)
    own = fitted(step, x).variation(x[:1]).values(x.new_tensor([[[-1.0], [1.0]]]))
    assert float(own[0, 1] - own[0, 0]) == pytest.approx(1, abs=0.02)


def test_slopes_stay_tame_far_outside_the_clouds():
    def synchrony(x):
        return x.cos().mean((1, 2)) ** 2 + x.sin().mean((1, 2)) ** 2

    x = clouds(8, 200, 100)
    network = fitted(synchrony, x)
    inside = network.gradient(x).abs().max()
    for far in (x + 50, 30 * x, x - 1e6):
        assert network.gradient(far).abs().max() < 5 * inside


def test_a_lattice_has_independent_rows_and_even_columns():
    rng = LatticeRng(Rng(0), 61)
    draws = torch.stack([rng.normal(61, 10) for _ in range(400)])
    assert float((draws.mean(2) ** 2).mean()) == pytest.approx(0.1, rel=0.05)
    assert float((draws**2).mean()) == pytest.approx(1, rel=0.005)
    assert draws.mean(1).std() < 0.3 / 61**0.5
