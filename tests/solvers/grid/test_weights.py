"""Test that a weighted cloud gives the same results as an unweighted one with repeated points."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from meanfield_cli import Rng
from meanfield_cli.solvers.grid.weights import WeightedReductions

POINTS, N = 20, 60
REDUCTIONS = {
    "mean": lambda x: x.mean(1, keepdim=True) * x,
    "two axes": lambda x: torch.mean(x.square(), dim=(1, 2))[:, None, None] + x,
    "sum": lambda x: x.sum(-2, keepdim=True) / x.shape[1] - x,
    "count": lambda x: (x > 0).sum(1, keepdim=True) + x,
    "std": lambda x: x / x.std(1, correction=0, keepdim=True),
    "var_mean": lambda x: sum(torch.var_mean(x, 1, correction=0))[:, None] + x,
    "pairs": lambda x: (x[:, :, None] - x[:, None]).cos().mean(2),
    "all pairs": lambda x: (x[..., :1] - x[..., :1].mT).abs().mean((1, 2))[:, None, None] + x,
    "matmul": lambda x: x @ (x.mT @ x) / x.shape[1],
    "einsum": lambda x: torch.einsum("bid,bjd,bje->bie", x, x, x),
    "logsumexp": lambda x: x.logsumexp(1, keepdim=True) + x,
    "softmax": lambda x: x.softmax(1),
    "quantile": lambda x: x - x.quantile(0.3, dim=1, keepdim=True),
    "median": lambda x: x - x.median(1, keepdim=True).values,
    "topk": lambda x: x - x.topk(6, dim=1).values.mean(1, keepdim=True),
    "sort": lambda x: x + (x.sort(1, descending=True).values.cumsum(1) ** 2).mean(1, keepdim=True),
}


def clouds(seed):
    """Points, copies of them with no weight just beside them, their weights, and their repeats."""
    rng = Rng(seed)
    points, picks = rng.normal(3, POINTS, 2), rng.integers(POINTS, 3, N)
    weights = torch.stack([row.bincount(minlength=N) for row in picks]).double() / N
    return (
        torch.cat([points, points + 1e-9, points - 1e-9], 1),
        weights,
        picks[..., None].expand(-1, -1, 2),
    )


@pytest.mark.parametrize("name", REDUCTIONS)
@given(seed=st.integers(0, 1000))
def test_a_reduction_takes_the_weights(name, seed):
    (x, weights, picks), function = clouds(seed), REDUCTIONS[name]
    with WeightedReductions(weights):
        found = function(x)
    torch.testing.assert_close(
        found.gather(1, picks), function(x.gather(1, picks)), atol=1e-5, rtol=1e-6
    )


@given(seed=st.integers(0, 1000))
def test_a_points_rank_is_the_mean_of_those_of_its_repeats(seed):
    x, weights, picks = clouds(seed)
    with WeightedReductions(weights):
        ranks = x.argsort(1).argsort(1)
        doubled = (2.0 * torch.arange(N))[ranks]
    plain = x.gather(1, picks).argsort(1).argsort(1).double()
    means = torch.zeros_like(x).scatter_reduce(1, picks, plain, "mean", include_self=False)
    torch.testing.assert_close(ranks.gather(1, picks), means.gather(1, picks))
    torch.testing.assert_close(doubled, 2 * ranks)


def test_the_derivative_of_a_tail_mean_in_the_law_is_a_hinge():
    x = torch.linspace(0, 1, 601).double()[None, :, None]
    weights = torch.full((1, 601), 1 / 601).double().requires_grad_()
    with WeightedReductions(weights / weights.sum()):
        tail = x.topk(120, dim=1).values.mean()
    (slope,) = torch.autograd.grad(tail, weights)
    assert (slope[0] - slope[0, 0]).tolist() == pytest.approx(
        (5 * (x - 0.8).relu()).flatten().tolist(), abs=0.01
    )
