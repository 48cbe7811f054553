"""Test the replay of CUDA graphs, and the training that relies on it."""

import itertools
import warnings
from functools import partial
from unittest import mock

import pytest
import torch
from gpu_machine import DEVICE, REAL_DEVICE, machine

from meanfield_cli import Check, NotCompiled, PaperTraining, solve
from meanfield_cli.core.replay import replayable
from meanfield_cli.core.rng import Rng
from meanfield_cli.events import ignore
from meanfield_cli.problems.mean_variance import MeanVariance
from meanfield_cli.problems.systemic import Systemic
from meanfield_cli.solvers.dbdp import fused

pytestmark = pytest.mark.gpu


def paper_value(problem, **options):
    """Return the raw value after a few iterations of the paper's training."""
    train = PaperTraining(batch=4, first_iterations=6, iterations=4, first_rate=0.01, rate=0.01)
    brief = {"N_T": 2, "max_work": 0.01, "check": Check(particles=60, steps=2)} | options
    return solve(problem, train=train, listener=ignore, **brief).report.raw_value


def test_a_replay_draws_anew_and_sees_a_change_in_place():
    with machine():
        rng, twin = Rng(0, DEVICE), Rng(0, DEVICE)
        weight, work = rng.tensor(1.0), mock.Mock(side_effect=lambda: [weight * rng.normal(5)])
        again = replayable(work, rng)
        for factor in (1, 2, 3):
            weight.fill_(factor)
            assert again()[0].tolist() == (factor * twin.normal(5)).tolist()
        assert rng.normal(5).tolist() == twin.normal(5).tolist()
    assert work.call_count == 3


@pytest.mark.parametrize(
    "unsafe",
    [
        lambda x, counter: x * float(x[0]),
        lambda x, counter: x * x.new_tensor([1, 2, 3]),
        lambda x, counter: x[x > -10],
        lambda x, counter: x * torch.linalg.eigvalsh(x.diag()),
        lambda x, counter: x * next(counter),
    ],
    ids=["read", "upload", "mask", "eigenvalues", "state in Python"],
)
def test_work_that_cannot_be_replayed_is_called_plainly_with_its_draws_unspent(unsafe):
    def work():
        return [unsafe(rng.normal(3), counter)]

    with machine():
        rng, counter = Rng(0, DEVICE), itertools.count(1)
        assert replayable(work, rng) is work
        assert rng.normal(3).tolist() == Rng(0, DEVICE).normal(3).tolist()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (Systemic(N=3, T=0.1, rho=0.3), {}),
        (Systemic(N=3, T=0.1), {"activation": "relu", "derivative": "direct"}),
        (MeanVariance(N=3, T=0.1), {"derivative": "shared"}),
    ],
    ids=["systemic", "relu", "mean_variance"],
)
def test_the_papers_training_is_replayed_and_gives_the_same_networks(problem, options):
    replayed = []

    def recorded(work, rng):
        found = replayable(work, rng)
        replayed.append(found is not work)
        return found

    def raw_value(wrapper):
        with mock.patch.object(fused, "replayable", wrapper):
            return paper_value(problem, device=DEVICE, **options)

    with machine():
        assert raw_value(recorded) == pytest.approx(raw_value(lambda work, rng: work), rel=1e-9)
    assert replayed == [True, True]


@pytest.fixture
def compiling(monkeypatch):
    """Compile even a tiny training. Without a GPU, trace it but generate no kernels."""
    monkeypatch.setattr(fused, "pays_to_compile", lambda settings, x: True)
    if not REAL_DEVICE:
        monkeypatch.setattr(torch, "compile", partial(torch.compile, backend="aot_eager"))
    fused._compiled.cache_clear()
    yield
    fused._compiled.cache_clear()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "strategy"), [(Systemic(N=3, T=0.1), "direct"), (MeanVariance(N=3, T=0.1), "ad")]
)
def test_compiled_networks_are_trained_to_the_same_value(request, problem, strategy):
    value = partial(paper_value, problem, derivative=strategy, device=REAL_DEVICE or "cpu")
    expected = value()
    request.getfixturevalue("compiling")
    with warnings.catch_warnings(action="error", category=NotCompiled):
        assert value() == pytest.approx(expected, rel=1e-7)
    assert fused._compiled.cache_info().currsize == 2


@pytest.mark.slow
def test_training_goes_on_if_the_compiler_fails(monkeypatch):
    def broken(function):
        raise torch._dynamo.exc.TorchDynamoException("no C compiler\nand a long explanation")

    with machine():
        expected = paper_value(Systemic(N=3, T=0.1), device=DEVICE)
        monkeypatch.setattr(fused, "pays_to_compile", lambda settings, x: True)
        monkeypatch.setattr(fused, "_compiled", broken)
        with pytest.warns(NotCompiled, match="no C compiler$") as caught:
            assert paper_value(Systemic(N=3, T=0.1), device=DEVICE) == pytest.approx(expected)
    assert [each.category for each in caught].count(NotCompiled) == 1
