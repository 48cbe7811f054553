"""Test the symmetry of the networks, their tabulated features and their derivatives."""

from dataclasses import replace
from unittest import mock

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from meanfield_cli import Net
from meanfield_cli.core.calculus import derivative, probed_diagonal
from meanfield_cli.core.rng import Rng
from meanfield_cli.settings import ACTIVATIONS
from meanfield_cli.solvers.backward.networks.build import build_network
from meanfield_cli.solvers.backward.networks.frame import Frame
from meanfield_cli.solvers.backward.networks.snapshot import FieldHessian, truncation_bounds
from meanfield_cli.solvers.dbdp.networks import frozen
from meanfield_cli.solvers.dbdp.networks.table import Located, interpolation

SMALL = {"phi": (6, 5), "features": 3, "psi": (7, 4), "hidden": (8,)}
NETS = {
    "mean": Net(pooling="mean", **SMALL),
    "sum": Net(pooling="sum", **SMALL),
    "direct": Net(pooling="mean", knots=0, **SMALL),
    "softmax": Net(pooling="softmax", **SMALL),
    "max": Net(name="pointnet", **SMALL),
    "dense": Net(name="feedforward", **SMALL),
}


def make(net, N, d, activation="silu", logarithmic=False, seed=0, **options):
    rng = Rng(seed)
    x = 2 + rng.normal(40, N, d) if not logarithmic else rng.normal(40, N, d).mul(0.3).exp()
    network = build_network(net, Frame.around(x, logarithmic), N, activation, rng, **options)
    network.scale = rng.tensor(1.7)
    return network, x[:3]


@given(
    kind=st.sampled_from(["mean", "sum", "direct", "softmax", "max"]),
    activation=st.sampled_from(ACTIVATIONS),
    order=st.integers(1, 12).flatmap(lambda N: st.permutations(range(N))),
    d=st.integers(1, 3),
    seed=st.integers(0, 99),
)
def test_values_are_invariant_and_gradients_equivariant(kind, activation, order, d, seed):
    d = 1 if kind == "softmax" else d
    value, x = make(NETS[kind], len(order), d, activation, seed=seed)
    field, _ = make(NETS[kind], len(order), d, activation, seed=seed, field=True)
    torch.testing.assert_close(value(x[:, order]), value(x))
    torch.testing.assert_close(field.gradient(x[:, order]), field.gradient(x)[:, order])
    if (kind, activation) != ("max", "relu"):  # dead ReLUs tie, and a tie has no gradient
        torch.testing.assert_close(value.gradient(x[:, order]), value.gradient(x)[:, order])


def test_a_dense_network_is_not_invariant():
    network, x = make(NETS["dense"], 5, 1)
    assert not torch.allclose(network(x.flip(1)), network(x))


@pytest.mark.parametrize("field", [False, True])
@pytest.mark.parametrize("kind", ["mean", "sum", "softmax"])
def test_the_table_agrees_with_direct_evaluation(kind, field):
    net = replace(NETS[kind], knots=400)
    table, x = make(net, 500, 1, field=field)
    direct, _ = make(net, 500, 1, field=field, tabulated=False)
    for method, tolerance in (("forward", 1e-5), ("gradient", 1e-3), ("hessian_diagonal", 1e-2)):
        wanted = getattr(direct, method)(x)
        assert (getattr(table, method)(x) - wanted).norm() < tolerance * wanted.norm()


def test_the_spline_is_differentiable_twice_in_points_and_table():
    rng = Rng(0)
    u, table = rng.normal(2, 5).requires_grad_(), rng.normal(9).requires_grad_()

    def mean_and_values(u, table):
        located = Located(u, rng.tensor([-1.0]), rng.tensor([1.0]), 9)
        polynomial = interpolation(9, u.device, u.dtype) @ table
        return located.moments(4) @ polynomial.flatten(), located.read(polynomial.expand(2, -1, -1))

    assert torch.autograd.gradcheck(mean_and_values, (u, table))
    assert torch.autograd.gradgradcheck(mean_and_values, (u, table))


def test_the_spline_continues_a_parabola_beyond_its_knots():
    knots, u = (
        torch.linspace(-1, 1, 9).double(),
        torch.tensor([[-7.0, -1.01, 0.3, 1.2, 30]]).double(),
    )
    polynomial = interpolation(9, u.device, u.dtype) @ (knots**2 - knots)
    torch.testing.assert_close(
        Located(u, knots[:1], knots[-1:], 9).read(polynomial[None]), u**2 - u
    )


@pytest.mark.parametrize("logarithmic", [False, True])
@pytest.mark.parametrize("field", [False, True])
@pytest.mark.parametrize(
    ("kind", "d"),
    [*((kind, 1) for kind in NETS), ("mean", 3), ("sum", 2), ("max", 2), ("dense", 2)],
)
def test_hessian_blocks_and_products_agree_with_autograd(kind, d, field, logarithmic):
    network, x = make(NETS[kind], 4, d, "tanh", logarithmic, field=field)
    full = torch.autograd.functional.jacobian(lambda y: network.gradient(y[None])[0], x[0])
    hessian, vector = FieldHessian(network, x), Rng(1).normal(*x.shape)
    torch.testing.assert_close(hessian.diagonal[0], torch.einsum("iaib->iab", full))
    torch.testing.assert_close(
        hessian.times(vector)[0], torch.einsum("ia,iajb->jb", vector[0], full)
    )


def test_probes_give_a_mean_field_diagonal_to_order_one_over_N():
    x = Rng(0).normal(2, 300, 1).requires_grad_()
    (gradient,) = torch.autograd.grad(x.var(1, correction=0).sum(), x, create_graph=True)
    exact = 2 * (1 - 1 / 300) / 300
    assert (probed_diagonal(gradient, x, 64) / exact - 1).abs().max() < 3 / 300


@given(
    pooling=st.sampled_from(["mean", "sum"]),
    activation=st.sampled_from(ACTIVATIONS),
    N=st.sampled_from([1, 4, 40]),
    d=st.integers(1, 3),
    logarithmic=st.booleans(),
)
@pytest.mark.parametrize("compiled", [True, False])
def test_a_frozen_network_has_the_derivatives_that_autograd_finds(
    compiled, pooling, activation, N, d, logarithmic
):
    net, activation = (
        Net(pooling=pooling, phi=(9,), psi=(5,), knots=16),
        activation if d == 1 else "silu",
    )
    network, x = make(net, N, d, activation, logarithmic, regression=True)
    network.psi.linear.copy_(Rng(1).normal(4, 1))
    x, vector = (1.5 * x).requires_grad_(), Rng(2).normal(*x.shape)

    def derivatives(function):
        # Squared, so that the factor handed back to the network depends on x too.
        value = function(x).square()
        gradient = derivative(value, x)
        product = derivative(gradient * vector, x)
        third = derivative(product * vector, x)
        return value, gradient, derivative(gradient * vector, x, graph=False), product, third

    with mock.patch.object(frozen, "is_compiled", lambda like: compiled):
        closed, diagonal = derivatives(network), network.hessian_diagonal(x.detach())
    assert network.frozen.made is not None
    network.requires_grad_()
    torch.testing.assert_close(closed, derivatives(network))
    torch.testing.assert_close(diagonal, probed_diagonal(network.gradient(x), x, N))


def test_a_frozen_network_follows_every_change_of_its_weights():
    network, x = make(Net(), 5, 1, regression=True)
    changes = [
        lambda: network.psi.output.mul_(2),
        lambda: setattr(network, "level", network.level + 1),
        lambda: setattr(network.encoder, "origin", network.encoder.origin + 1),
        lambda: network.load_state_dict(make(Net(), 5, 1, seed=1, regression=True)[0].state_dict()),
    ]
    for change in changes:
        before = network(x)
        change()
        assert not torch.allclose(network(x), before)
        torch.testing.assert_close(network(x), network.plain(x))
    torch.testing.assert_close(network.raised(2.0)(x), network(x) + 2)


@given(st.integers(1, 300), st.floats(0.51, 1))
def test_truncation_bounds_are_quantiles(count, level):
    x = Rng(count).normal(1, count, 2)
    right = x[0].quantile(x.new_tensor([1 - level, level]), 0)
    assert torch.allclose(truncation_bounds(x, level), right)
