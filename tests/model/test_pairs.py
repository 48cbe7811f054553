"""`pair_mean` against the sum over all pairs."""

from unittest import mock

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from models import CASES, Walkers
from support import GLANCE, relative

from meanfield_cli import FastTraining, InputError, Rng, SlowKernel, pair_mean, solve
from meanfield_cli.core.calculus import derivative
from meanfield_cli.model import pairs


def bump(width):
    return lambda r: torch.exp(-r.square().sum(-1) / (2 * width**2))


KERNELS = {
    "bump": bump(0.3),
    "growing, with a small bump": lambda r: r.square().sum(-1) + 0.3 * bump(0.3)(r),
    "odd, with several outputs": lambda r: (2 * r + 0.5).sin() / (1 + r.square().sum(-1, True)),
}


def with_derivatives(function, x):
    x, (first, second) = x.clone().requires_grad_(), Rng(1).normal(2, *x.shape)
    value = function(x)
    gradient = derivative(value.reshape(*x.shape[:2], -1) * (1 + first[..., :1] / 2), x)
    return value.detach(), gradient.detach(), derivative(gradient * second, x, graph=False)


def assert_agrees(x, kernel, tolerances):
    found = with_derivatives(lambda x: pair_mean(x, kernel), x)
    right = with_derivatives(lambda x: kernel(x[:, :, None] - x[:, None]).mean(2), x)
    for ours, theirs, tolerance in zip(found, right, tolerances, strict=True):
        assert ours.shape == theirs.shape and relative(ours, theirs) < tolerance


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize(("d", "N"), [(1, 300), (2, 600)])
def test_a_grid_gives_values_and_two_derivatives(name, d, N):
    x = Rng(0).normal(2, N, d) * torch.tensor([0.2, 0.45])[:, None, None] + 40
    with mock.patch.object(pairs, "_summed", pytest.fail):
        assert_agrees(x, KERNELS[name], (1e-3, 1e-2, 5e-2))


def test_more_dimensions_are_summed_in_pieces():
    with mock.patch.object(pairs, "PIECE", 2000):
        for N in (9, 60):
            assert_agrees(
                Rng(0).normal(20, N, 3), KERNELS["odd, with several outputs"], [1e-12] * 3
            )


def test_a_narrow_kernel_gets_a_finer_grid_or_is_noticed():
    assert_agrees(Rng(0).normal(1, 1000, 1), bump(0.004), (1e-3, 1e-2, 5e-2))
    with pytest.warns(SlowKernel):
        assert_agrees(Rng(0).normal(1, 1000, 2), bump(0.01), [1e-9] * 3)


@given(st.integers(0, 99), st.floats(0, 30))
def test_it_is_symmetric_and_keeps_clouds_apart(seed, spread):
    rng = Rng(seed)
    x, order = (
        rng.normal(2, 200, 1) * rng.tensor([1.0, spread])[:, None, None],
        rng.permutation(200),
    )
    together = pair_mean(x, bump(0.5))
    torch.testing.assert_close(
        pair_mean(x[:, order], bump(0.5)), together[:, order], rtol=0, atol=1e-12
    )
    torch.testing.assert_close(pair_mean(x[:1], bump(0.5)), together[:1], rtol=0, atol=1e-12)


def test_a_kernel_that_reduces_the_wrong_axis_is_told():
    with pytest.raises(InputError, match="reduce over the last axis"):
        pair_mean(torch.zeros(1, 5, 1), lambda r: r.sum(1))


@pytest.mark.slow
def test_a_crowd_that_keeps_its_distance():
    class Aversion(Walkers):
        def discomfort(self, t, x):
            return pair_mean(x, bump(0.2))

        def terminal_cost(self, x):
            return (x[..., 0] - 1) ** 2

    train = FastTraining(clouds=48, pilots=2, level_budget=100_000)
    report = solve(Aversion(N=2000, std0=0.2), N_T=8, train=train, check=GLANCE).report
    assert not report.traits["running_jumps"]
    assert report.value == pytest.approx(CASES["aversion"].value, rel=0.003)
    assert report.raw_value == pytest.approx(CASES["aversion"].value, rel=0.015)


@pytest.mark.parametrize("d", [1, 2])
@pytest.mark.parametrize("radius", [0.3, 0.55, 1.13])
@pytest.mark.parametrize("background", [0, 1])
def test_a_thin_ring_between_the_points_of_the_grid_is_seen(d, radius, background):
    def kernel(r):
        return background * bump(1.0)(r) + 10 * bump(0.005)(r.norm(dim=-1, keepdim=True) - radius)

    x = Rng().normal(1, 400, d)
    assert relative(pair_mean(x, kernel), kernel(x[:, :, None] - x[:, None]).mean(2)) < 1e-3
