"""Test the baseline methods (global policy and deep BSDE) and the paper's fitting tests."""

import pytest
import torch
from support import GLANCE

from meanfield_cli import Check, InputError, Net, Scheme, Settings, fit, solve
from meanfield_cli.core.rng import Rng
from meanfield_cli.io.checkpoints import FileCheckpoints
from meanfield_cli.problems.fit_functions import FUNCTIONS, FitFunction
from meanfield_cli.problems.hjb import HJB
from meanfield_cli.problems.min_lq import MinLQ
from meanfield_cli.solvers.dbdp.fitting.approximant import Approximant
from meanfield_cli.solvers.dbdp.fitting.last_layers import with_solved_last_layers

CHECK = Check(particles=8000, steps=4)
NET = Net(phi=(32,), features=8, psi=(96,))


@pytest.mark.slow
def test_the_global_policy_nears_the_limit():
    problem = MinLQ(N=500, case=2)
    scheme = Scheme(name="global_policy", iterations=160)
    solution = solve(problem, N_T=12, scheme=scheme, activation="tanh", check=CHECK, max_work=0.01)
    assert solution.report.value == pytest.approx(problem.references()[0].value, rel=0.03)
    # Against a grid, this brief training leaves the control 16% off.
    (warning,) = solution.report.warnings
    assert "the control may be off" in warning and 0.15 < solution.report.control_error < 0.3
    with pytest.raises(InputError, match="does not learn"):
        solution.value(0, problem.sample_initial(Rng(0), 1))


@pytest.mark.slow
def test_an_untrained_global_policy_is_suspect():
    scheme = Scheme(name="global_policy", iterations=1, rate=1e-6)
    assert (
        solve(MinLQ(N=200), N_T=5, scheme=scheme, check=GLANCE, max_work=0.01).status == "suspect"
    )


@pytest.mark.slow
def test_deep_bsde_solves_a_small_case():
    problem = HJB(N=10)
    report = solve(
        problem, N_T=6, scheme=Scheme(name="deep_bsde", iterations=200), check=GLANCE, max_work=0.01
    ).report
    assert report.value == pytest.approx(problem.references()[0].value, rel=0.02)


@pytest.mark.parametrize(
    ("function", "options"),
    [
        ("value1", {}),
        ("value2", {"activation": "relu"}),
        ("time1", {}),
        ("gradient3", {"derivative": "direct"}),
        ("gradient2", {"derivative": "direct", "activation": "relu"}),
    ],
)
@pytest.mark.slow
def test_a_fit_stops_at_its_threshold(function, options):
    problem = FitFunction(
        function=function, N=50, rounds=6, samples=2000, threshold=1e-4, rate=2e-3
    )
    fitted = fit(problem, net=NET, **options)
    t, x, target = fitted.approximant.draw(Rng(7), 2000)
    assert fitted.error < 1e-4 and fitted.rounds < 6
    assert (fitted.approximant(t, x) - target).square().mean() < 3e-4


@pytest.mark.slow
def test_least_squares_mends_the_features_of_a_copy():
    """This field depends on the rest of the cloud through its mean alone."""
    problem = FitFunction(function="gradient1", N=100, rate=2e-3)
    net = Net(phi=(32,), features=2, psi=(128,))
    settings = Settings(net=net, activation="relu", derivative="direct")
    model = Approximant(problem, settings, Rng(0))
    model.standardise(Rng(1))
    optimizer, rng = torch.optim.Adam(model.requires_grad_().parameters(), 5e-3), Rng(2)
    for _ in range(200):
        t, x, target = model.draw(rng, 100)
        optimizer.zero_grad()
        (model(t, x, 4) - target[:, :4]).square().mean().backward()
        optimizer.step()
    model.requires_grad_(False)
    x = rng.normal(1000, 100, 1)

    def unexplained(model):
        features = torch.cat([model.network.encoder(x), torch.ones_like(x[:, 0])], 1)
        return (features @ torch.linalg.lstsq(features, x.mean(1)).solution - x.mean(1)).std()

    before = unexplained(model)
    assert unexplained(with_solved_last_layers(model, Rng(3), 4)) < before / 3
    assert unexplained(model) == pytest.approx(before)


@pytest.mark.slow
@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize(
    ("net", "train"), [("deepset", "paper"), ("pointnet", "fast"), ("feedforward", "fast")]
)
def test_every_function_is_symmetric_and_runs_on_every_network(function, net, train):
    problem = FitFunction(
        function=function, N=4, batch=20, iterations=3, rounds=2, samples=30, std=0.3
    )
    fitted = fit(problem, net=net, train=train)
    t, x, target = fitted.approximant.draw(Rng(0), 5)
    torch.testing.assert_close(problem.target(t, x.flip(1)), target.flip(1))
    assert 0 < fitted.error < float("inf")


@pytest.mark.slow
def test_rounds_resume_to_the_same_error(tmp_path):
    problem = FitFunction(function="time2", N=5, batch=30, iterations=5, rounds=4, samples=100)

    def stop(event):
        if getattr(event, "index", None) == 1:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fit(problem, net=NET, listener=stop, checkpoints=FileCheckpoints(tmp_path))
    rounds = []
    resumed = fit(problem, net=NET, listener=rounds.append, checkpoints=FileCheckpoints(tmp_path))
    assert [event.index for event in rounds[1:]] == [1, 2, 3]
    assert resumed.error == fit(problem, net=NET).error
