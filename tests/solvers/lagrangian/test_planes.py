"""Test the choice of planes in many dimensions, and the check of what no plane can represent."""

import pytest
import torch
from hills import Hill, errors
from support import relative

from meanfield_cli import Settings, load, solve
from meanfield_cli.core.bsplines import stencil
from meanfield_cli.core.calculus import derivative, probed_diagonal, tracked, value_and_gradient
from meanfield_cli.core.rng import Rng
from meanfield_cli.events import ignore
from meanfield_cli.problems.systemic import Systemic
from meanfield_cli.solvers.backward.networks.base import Labels
from meanfield_cli.solvers.backward.sizes import resolution
from meanfield_cli.solvers.lagrangian.splines import fit, network


def clouds(seed):
    rng = Rng(seed)
    return 0.2 * rng.normal(96, 1, 4) + 0.6 * rng.normal(96, 40, 4)


def bowl(x):
    return (x.square().sum(2) + x[..., 0] * x[..., 2] + x[..., 1].sin()).mean(1)


def two_bumps(x):
    return bowl(x) + sum((-x[..., pair].square().sum(2)).exp().mean(1) for pair in ([1, 3], [0, 2]))


def slanted(x):
    first, second = (x.sum(2) - 2 * x[..., 1]) / 2, (x[..., 0] + x[..., 1]) / 1.4
    return (x.square().sum(2) + (-(first**2) - second**2).exp()).mean(1)


def fitted(function, noise=0.0):
    x = clouds(0)
    value, gradient = value_and_gradient(function, x)
    labels = Labels(value, gradient + noise * gradient.std() * Rng(5).normal(*x.shape))
    sizes = resolution(Settings(), Systemic(d=4), 0)
    return fit.fit_splines(x, labels, torch.ones(len(x)), sizes, False, None)[0]


@pytest.mark.parametrize("noise", [0.0, 0.3])
def test_a_sum_of_lines_and_products_gets_no_plane(noise):
    assert not fitted(bowl, noise).basis.planes.groups


@pytest.mark.parametrize(("function", "pairs"), [(two_bumps, {(0, 2), (1, 3)}), (slanted, set())])
def test_planes_go_where_the_coordinates_interact(function, pairs):
    found, x = fitted(function), clouds(1)
    assert set(found.basis.planes.pairs) == pairs and bool(found.basis.planes.oblique) != bool(
        pairs
    )
    assert relative(found.gradient(x), value_and_gradient(function, x)[1]) < 0.015


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize(
    "function", [lambda x: bowl(x) + x[..., :2].prod(2).sin().mean(1), slanted]
)
def test_lines_beside_planes_have_autograds_derivatives_and_are_restored(
    function, compiled, monkeypatch
):
    found, x = fitted(function), clouds(1)[:3, :5]
    assert [part.width for part in found.basis.parts] == [2, 1]
    for module in (stencil, network):
        monkeypatch.setattr(module, "is_compiled", lambda like: compiled)
    gradient = derivative(found.plain(point := tracked(x)), point)
    torch.testing.assert_close(found.gradient(x), gradient)
    torch.testing.assert_close(
        found.hessian_diagonal(x), probed_diagonal(gradient, point, probes=5)
    )
    other = network.SplineSet(found.frame, 1, False)
    other.restore(found.state_dict())
    assert torch.equal(other(x), found(x))


def round_a_hill(**options):
    problem = Hill(d=4, N=40, oblique=True)
    return solve(problem, accuracy=1e-2, max_work=0.01, listener=ignore, **options)


@pytest.mark.slow
def test_a_crowd_steers_round_an_oblique_hill(tmp_path):
    solution = round_a_hill()
    (value, control, sideways), report = errors(solution), solution.report
    assert report.status == "ok" and abs(value) < report.value_error / report.value
    assert control < 0.03 and sideways < 0.1
    solution.save(tmp_path / "run")
    x = solution.paths(times=[0.5], paths=1).states[0, 0]
    assert load(tmp_path / "run").value(0.5, x) == solution.value(0.5, x)


@pytest.mark.slow
def test_the_check_sees_a_hill_that_neither_fit_can_represent(monkeypatch):
    monkeypatch.setattr(fit, "MOST_PLANES", 0)
    solution = round_a_hill()
    (value, control, _), report = errors(solution), solution.report
    assert report.status == "suspect" and 0.005 < value < report.value_error / report.value
    assert 0.7 * control < report.control_error < 2 * control
