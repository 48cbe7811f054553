"""Test `initial_density`, the density of one kind, and the measures of inequality."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from small_models import QUICK, walkers

from meanfield_cli import Circle, InputError, Line, Regime, density, gini, solve, top_share
from meanfield_cli.core.rng import Rng
from meanfield_cli.model.laws import within

KINDS = {"x": Line(), "kind": Regime((0, 1), [[0, 0], [0, 0]])}


def drawn(shape, lives_in=None, **fields):
    methods = {"initial_density": lambda self, x: shape(*x.unbind(2))}
    problem = walkers(lives_in=lives_in, methods=methods, N=20_000, **fields)
    return problem.sample_initial(Rng(0), 1)[0].numpy().T


@pytest.mark.parametrize(
    ("shape", "kind", "law"),
    [
        (lambda x: (-((x - 300) ** 2) / 8).exp(), Line(), stats.norm(300, 2)),
        (lambda x: (-((1e4 * x) ** 2) / 2).exp(), Line(), stats.norm(0, 1e-4)),
        (lambda x: 7 / (1 + x**2), Line(), stats.cauchy()),
        (lambda x: (x.abs() < 0.5).double(), Line(), stats.uniform(-0.5, 1)),
        (lambda x: x**-2.5, Line(low=1), stats.pareto(1.5)),
        (lambda x: x**-0.5, Line(0, 1), stats.beta(0.5, 1)),
        (lambda x: (2 * x.cos()).exp(), Circle(-math.pi, math.pi), stats.vonmises(2)),
    ],
    ids=["far", "narrow", "cauchy", "box", "pareto", "pole", "circle"],
)
def test_an_initial_density_is_sampled(shape, kind, law):
    assert stats.kstest(drawn(shape, {"x": kind})[0], law.cdf).pvalue > 0.01


def test_the_coordinates_of_an_initial_density_may_depend_on_each_other():
    x, y = drawn(lambda x, y: (-(x**2) / 2 - 2 * (y - x) ** 2).exp(), d=2)
    assert np.cov(x, y) == pytest.approx(np.array([[1, 1], [1, 1.25]]), abs=0.04)
    x, kind = drawn(lambda x, kind: (-((x - 3 * kind) ** 2) / 2).exp() * (1 + 2 * kind), KINDS)
    assert [kind.mean(), x[kind == 1].mean()] == pytest.approx([0.75, 3], abs=0.02)


@pytest.mark.parametrize(
    ("shape", "fields", "cause"),
    [
        (lambda x: 1 - x**2, {}, r"negative or not finite at x = \[-?1\.0"),
        (lambda x: 1 + 0 * x, {}, "no finite integral"),
        (lambda x: 0 * x, {}, "is 0 wherever"),
        (lambda x: x.sum(), {}, "one number for each particle"),
        (lambda *x: x[0], {"d": 4}, "3 continuous coordinates, not 4"),
    ],
)
def test_what_is_no_density_is_refused(shape, fields, cause):
    with pytest.raises(InputError, match=cause):
        drawn(shape, **fields)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"scheme": "grid"}, QUICK], ids=["grid", "deepset"])
def test_an_initial_density_gives_the_value_of_its_law(options):
    methods = {"initial_density": lambda self, x: (-2 * (x[..., 0] - 1) ** 2).exp()}
    N = 4 if options is QUICK else math.inf
    problem = walkers(None, lambda x: x[..., 0] ** 2 / 2, methods=methods, N=N)
    report = solve(problem, **options).report
    assert abs(report.value - 1.25 / 4 - 0.045 * math.log(2)) < report.value_error < 0.03


@pytest.mark.parametrize("N", [30, 3000])
def test_the_density_of_a_kind_is_its_share_of_its_own_density(N):
    rng = Rng(0)
    kind = (rng.uniform(1, N, 1) < 0.3).double()
    x = torch.cat([rng.normal(1, N, 1) + kind, kind], 2)
    with within(KINDS):
        found = density(x, 0.4, same="kind")
        with pytest.raises(InputError, match="Did you mean 'kind'"):
            density(x, same="kinds")
    kernel = stats.norm.pdf(x[0, :, :1] - x[0, :, 0], scale=0.4)
    np.testing.assert_allclose(found[0], (kernel * (kind[0] == kind[0].T).numpy()).mean(1), 0.02)


@given(st.lists(st.floats(0.01, 100), min_size=1, max_size=12), st.integers(1, 10))
def test_inequality_is_that_of_its_definition(wealth, tenths):
    values = torch.tensor([wealth], dtype=torch.float64)
    gaps = (values - values.T).abs().mean() / (2 * values.mean())
    assert float(gini(values)) == pytest.approx(float(gaps), abs=1e-12)
    richest = values.repeat(1, 10).topk(tenths * len(wealth)).values
    share = float(richest.sum() / (10 * values.sum()))
    assert float(top_share(values[..., None], tenths / 10)) == pytest.approx(share)
