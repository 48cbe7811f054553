"""An observable is judged like the value: by its error bar, and against a floor near zero."""

import math

import pytest
import torch
from small_models import QUICK, few_walkers

from meanfield_cli import Rng, solve
from meanfield_cli.io.display.terminal import summary_rows
from meanfield_cli.io.results import solution_result
from meanfield_cli.numerics.scales import observable_scales
from meanfield_cli.problems.epidemic import Epidemic


def observed(**functions):
    def observables(self, t, x, a):
        return {name: function(x[..., 0]) for name, function in functions.items()}

    return few_walkers(lambda t, x: x**2, methods={"observables": observables})


def test_the_floor_of_a_mean_is_that_of_one_particle_and_a_positive_statistic_has_almost_none():
    problem = observed(own=lambda x: x, mean=lambda x: x.mean(1), spread=lambda x: x.std(1))
    x = 2 * Rng().normal(4, 1000, 1)
    scales = observable_scales(problem, [(0.0, x, torch.zeros_like(x))])
    assert scales["own"] == pytest.approx(2 / math.sqrt(2 * math.pi), rel=0.05)
    assert 0.5 < scales["mean"] / scales["own"] < 1 and scales["spread"] < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["semi_lagrangian", "galerkin"])
def test_an_observable_that_is_zero_by_symmetry_is_ok_and_within_its_error(scheme):
    report = solve(
        observed(centre=lambda x: x.mean(1)), scheme=scheme, **QUICK | {"N_T": 12}
    ).report
    centre = report.observables["centre"]
    assert report.status == "ok" and abs(centre.mean) < centre.ci95 < 5e-3


@pytest.mark.slow
def test_an_observable_that_is_mostly_noise_makes_an_accurate_run_suspect():
    problem = observed(tail=lambda x: 1.0 * (x.mean(1) > 0.3))
    report = solve(problem, **QUICK).report
    assert report.value_error < 0.02 * report.value and "(tail by " in report.warnings[0]


@pytest.mark.slow
def test_the_distance_to_the_limit_is_no_error_of_a_finite_population():
    result = solution_result(solve(Epidemic(N=3), **QUICK))
    assert result["reference_kind"] == "limit" and result["rel_error"] is None
    assert result["references"][0]["rel_gap"] > 0.5
    assert dict(summary_rows(result))["reference"].endswith("% away at this N")
