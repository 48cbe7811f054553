"""Test the training and the checks of a network, a pooling or a loss of the user's own."""

import warnings
from functools import partial

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import GLANCE, Memory, relative
from torch import nn

from meanfield_cli import (
    FastTraining,
    InputError,
    Net,
    NotSmooth,
    NotSymmetric,
    PaperTraining,
    Rng,
    Settings,
    SlowOptimizer,
    fit,
    load,
    solve,
)
from meanfield_cli.analysis.truth import Truth
from meanfield_cli.core.calculus import value_and_gradient
from meanfield_cli.events import Iteration
from meanfield_cli.networks.moments import MomentNetwork
from meanfield_cli.networks.set_transformer import SetTransformer
from meanfield_cli.problems.fit_functions import FitFunction
from meanfield_cli.problems.huggett import Huggett
from meanfield_cli.problems.mean_variance import MeanVariance
from meanfield_cli.problems.systemic import Systemic
from meanfield_cli.solver import preflight
from meanfield_cli.solvers.backward.networks.base import Labels
from meanfield_cli.solvers.backward.networks.build import build_network
from meanfield_cli.solvers.backward.networks.frame import Frame
from meanfield_cli.solvers.backward.networks.hessian_form import HessianForm
from meanfield_cli.solvers.dbdp import paper_training, preparation
from meanfield_cli.solvers.dbdp.regression.generic import GenericFit
from meanfield_cli.solvers.dbdp.regression.misfit import Misfit

TRAIN = FastTraining(clouds=100, first_iterations=20, pilots=1, level_budget=0)
QUICK = {"train": TRAIN, "check": GLANCE, "N_T": 8, "scheme": "second_order"}
TINY_ADAM = PaperTraining(batch=12, first_iterations=4, iterations=2)


class Plain(nn.Module):
    def __init__(self, d, outputs, activation=nn.SiLU):
        super().__init__()
        self.phi = nn.Sequential(nn.Linear(d, 12), activation(), nn.Linear(12, 4))
        self.psi = nn.Sequential(nn.Linear(4, 12), activation(), nn.Linear(12, outputs))

    def forward(self, x):
        return self.psi(self.phi(x).mean(1))


def changed(forward=None, **parts):
    """Return a subclass of `Plain` with another `forward`, and more attributes from `parts`."""

    class Mine(Plain):
        def __init__(self, d, outputs):
            super().__init__(d, outputs)
            for name, make in parts.items():
                setattr(self, name, make())

    Mine.forward = forward or Plain.forward
    return Mine


def built(module, N=6, d=2, seed=0):
    rng = Rng(seed)
    return build_network(Net(module=module), Frame(rng.tensor(0.0), d), N, "silu", rng)


def weighted_mean(features):
    return (features.softmax(1) * features).sum(1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        ({"net": Plain}, 0.01),
        ({"net": Plain, "derivative": "shared", "dtype": "float32"}, 0.01),
        ({"net": "moments", "derivative": "direct"}, 0.01),
        ({"net": partial(SetTransformer, width=8)}, 0.01),
        ({"net": Net(pooling=weighted_mean, phi=(12,), psi=(12,)), "derivative": "direct"}, 0.03),
        ({"train": FastTraining(**vars(TRAIN) | {"optimizer": "generic"})}, 0.01),
    ],
)
def test_each_network_finds_the_value_and_the_control_of_riccati(options, tolerance):
    problem = Systemic(N=8, T=0.2, c=1.0, std0=0.5, rho=0.4)
    solution = solve(problem, **QUICK | options)
    errors = Truth.exact(problem).errors_of(solution)
    assert solution.settings.train.optimizer == "generic"
    assert errors.raw_value < tolerance and errors.control < 2 * tolerance
    assert abs(solution.report.value - problem.references()[0].value) < solution.report.value_error


@pytest.mark.slow
def test_a_fully_nonlinear_problem_takes_its_hessian_from_the_module():
    problem = MeanVariance(N=4)
    errors = Truth.exact(problem).errors_of(solve(problem, net="moments", **QUICK | {"N_T": 24}))
    assert errors.raw_value < 0.01 and errors.control < 0.1


@pytest.mark.slow
def test_the_errors_of_a_comparison_see_a_wrong_solution():
    """Without q the control is -p, and with it the control is q (m - x) - p."""
    wrong, problem = solve(Systemic(N=8, q=0.0), **QUICK), Systemic(N=8)
    errors = Truth.exact(problem).errors_of(wrong)
    exact = [each.references()[0].value for each in (wrong.problem, problem)]
    assert errors.raw_value == pytest.approx(exact[0] / exact[1] - 1, rel=0.1)
    assert errors.gradient > 0.5 and errors.control > 0.1


@pytest.mark.parametrize(("noise", "tolerance"), [(0.0, 0.006), (1.0, 0.03)])
def test_the_generic_fit_recovers_a_function_from_its_labels(noise, tolerance):
    """With noise, the sketch alone is not accurate enough, and the exact steps are needed."""

    def function(x):
        return x.square().mean((1, 2)) + x.mean((1, 2)).sin()

    rng, network = Rng(1), built(Plain, N=40, d=1)
    x = rng.normal(200, 40, 1) * rng.uniform(200, 1, 1, low=0.5) + 0.5 * rng.normal(200, 1, 1)
    value, gradient = value_and_gradient(function, x)
    labels = Labels(value, gradient + noise * rng.normal(*x.shape) / 40)
    GenericFit(rng).fit(Misfit(network, x, labels, cold=True), 40, 1e-7)
    assert relative(network(x), value) < tolerance / 2
    assert relative(network.gradient(x).detach(), gradient) < tolerance


@given(st.integers(0, 100), st.booleans())
def test_the_control_variate_has_mean_zero_without_exact_blocks(seed, common):
    """A sum over the 2 N signed unit vectors, times two for the common noise, is an exact mean."""
    network, x = built(Plain, N=3, d=1, seed=seed), Rng(seed).normal(1, 3, 1)
    units = 3**0.5 * torch.eye(3, dtype=x.dtype)[..., None]
    own = torch.cat([units, -units, units, -units])
    shared = x.new_tensor([0.5] * 6 + [-0.5] * 6).view(-1, 1, 1) if common else None
    form = HessianForm([(1.0, network)], x.expand(12, -1, -1))
    mean = form.mean(1.0, 0.5 if common else None, 1)[0]
    assert float(form.at(own, shared).mean()) == pytest.approx(float(mean), abs=1e-12)


def test_the_seed_alone_fixes_the_initial_weights():
    before = torch.get_rng_state()
    first = built(Plain).layers.phi[0].weight
    assert torch.get_rng_state().equal(before) and torch.get_default_dtype() == torch.float32
    torch.rand(3)
    assert built(Plain).layers.phi[0].weight.equal(first)
    assert not built(Plain, seed=1).layers.phi[0].weight.equal(first)


def test_frozen_and_unused_weights_are_not_counted():
    frozen = changed(phi=lambda: nn.Linear(2, 4).requires_grad_(False))
    assert built(frozen).parameter_count == built(frozen).unknowns == 5 * 12 + 13
    assert built(MomentNetwork).parameter_count == 5 * 32 + 33 < built(MomentNetwork).unknowns


def listed_layers(self, x):
    return self.psi(self.extra[0](self.phi(x)).mean(1))


@pytest.mark.parametrize(
    ("net", "message"),
    [
        (changed(lambda s, x: Plain.forward(s, x)[:, 0]), r"to \[3, 1\], but it gives \[3\]"),
        (changed(lambda s, x: s.psi(x)), r"raised RuntimeError.*test_own_network.py, line"),
        (changed(lambda s, x: Plain.forward(s, x - x.mean())), "mixes the clouds"),
        (changed(lambda s, x: s.psi(s.phi(x).mean(1).squeeze())), "squeeze"),
        (changed(lambda s, x: Plain.forward(s, x.detach())), "wrong or non-finite derivative"),
        (changed(lambda s, x: Plain.forward(s, x.log())), "not finite"),
        (changed(lambda s, x: Plain.forward(s, x.add_(1))), "in place"),
        (changed(lambda s, x: Plain.forward(s, x + torch.randn_like(x))), "at each call"),
        (changed(drop=lambda: nn.Dropout(0.1)), "dropout in Dropout 'drop'"),
        (changed(layer=lambda: nn.TransformerEncoderLayer(4, 2)), "set dropout=0"),
        (changed(norm=lambda: nn.BatchNorm1d(4)), "batch normalisation"),
        (changed(listed_layers, extra=lambda: [nn.Linear(4, 4)]), "nn.ModuleList"),
        (nn.Linear, "building the network Linear raised TypeError"),
        (lambda d, outputs: 3, "not a torch.nn.Module"),
        (Net(pooling=lambda features: features.mean(2)), "net.pooling must map"),
    ],
)
def test_a_faulty_network_is_named_before_training(net, message):
    with pytest.raises(InputError, match=message):
        preflight(Systemic(N=10), Settings(net=net))


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (Systemic(N=4), {"scheme": "semi_lagrangian"}, "does not take net=Plain: use scheme=dbdp"),
        (Systemic(N=4), {"scheme": "deep_bsde"}, "scheme=deep_bsde does not take"),
        (Systemic(N=4), {"goal": "nash"}, "does not solve for goal=nash: use net=deepset"),
        (Huggett(), {"goal": "nash"}, "net=Plain needs scheme=dbdp"),
        (Systemic(N=float("inf")), {}, "N=inf needs"),
        (Systemic(N=4), {"derivative": "direct"}, "has no method field"),
        (Systemic(N=4), {"net": Plain(1, 1)}, "given by its class"),
        (Systemic(N=10**6), {"net": SetTransformer, "N_T": 1}, "GB of memory"),
        (MeanVariance(N=4), {"net": partial(Plain, activation=nn.ReLU)}, "needs the Hessian"),
        (Systemic(N=4), {"train": PaperTraining(loss=torch.square)}, "a tensor of one number"),
        (Systemic(N=4), {"train": PaperTraining(loss=lambda r: r.detach().sum())}, "gradient"),
    ],
)
def test_what_cannot_work_is_refused_by_name(problem, options, message):
    with pytest.raises(InputError, match=message):
        preflight(problem, Settings(**{"net": Plain} | options))


class Dense(nn.Module):
    def __init__(self, N, d, outputs):
        super().__init__()
        self.layers = nn.Sequential(nn.Flatten(), nn.Linear(N * d, 8), nn.Tanh())
        self.last = nn.LazyLinear(outputs)

    def forward(self, x):
        return self.last(self.layers(x))


@pytest.mark.parametrize(
    ("net", "category"), [(Dense, NotSymmetric), (partial(Plain, activation=nn.ReLU), NotSmooth)]
)
def test_a_fair_baseline_only_gets_a_warning(net, category):
    with pytest.warns(category) as caught:
        preflight(Systemic(N=10), Settings(net=net))
    assert len(caught) == 1


@pytest.mark.parametrize("net", [Plain, "moments", "set_transformer", Net(pooling=weighted_mean)])
@pytest.mark.parametrize("d", [1, 3])
def test_a_sound_network_passes_in_silence(net, d):
    with warnings.catch_warnings(action="error"):
        preflight(Systemic(N=10, d=d), Settings(net=net))


def test_a_network_that_gauss_newton_cannot_run_falls_back_with_a_warning():
    branching = changed(lambda s, x: Plain.forward(s, x) if x.isfinite().all() else None)
    with pytest.warns(SlowOptimizer, match="vmap"):
        chosen = preparation.with_optimizer(Systemic(N=4), Settings(net=branching))
    assert chosen.train.optimizer == "lbfgs"


@pytest.mark.slow
def test_a_resumed_solve_and_a_saved_one_give_the_same_numbers(tmp_path):
    store, problem = Memory(), Systemic(N=4, T=0.1)
    options = QUICK | {"net": partial(Plain, activation=nn.Tanh), "N_T": 3}
    whole = solve(problem, checkpoints=store, **options)
    store.steps = {key: state for key, state in store.steps.items() if key[1] > 1}
    assert solve(problem, checkpoints=store, **options).report.value == whole.report.value
    whole.save(tmp_path / "run")
    cloud = [0.1, -0.2, 0.0, 0.3]
    assert load(tmp_path / "run").value(0.05, cloud) == pytest.approx(whole.value(0.05, cloud))


@pytest.mark.slow
def test_an_own_loss_sees_the_whole_batch_however_that_is_split(monkeypatch):
    """The mean square as an own loss must train as the paper's does, and another loss must not."""

    def trained(loss):
        events, train = [], PaperTraining(**vars(TINY_ADAM) | {"loss": loss})
        options = {"N_T": 2, "train": train, "check": GLANCE, "listener": events.append}
        value = solve(Systemic(N=4, T=0.1), net=Plain, **options).report.raw_value
        return value, [event for event in events if isinstance(event, Iteration)]

    def mean_square(residuals):
        sizes.add(len(residuals))
        return residuals.square().mean()

    monkeypatch.setattr(paper_training, "clouds_per_chunk", lambda *_: 5)
    sizes, (usual, logged) = set(), trained(None)
    own, own_logged = trained(mean_square)
    assert own == pytest.approx(usual, rel=1e-9) and sizes == {7, 12}
    assert [each.loss for each in own_logged] == pytest.approx([each.loss for each in logged])
    assert [(each.time_step, each.index) for each in logged][3:] == [(1, 4), (0, 5), (0, 6)]
    assert trained(lambda residuals: residuals.mean())[0] != pytest.approx(usual, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "derivative"),
    [("value2", "ad"), ("time1", "ad"), ("gradient1", "ad"), ("gradient1", "direct")],
)
def test_a_fitting_test_trains_an_own_network(function, derivative):
    def error(iterations):
        sizes = {"rounds": 1, "iterations": iterations, "samples": 500, "batch": 50}
        problem = FitFunction(function=function, N=50, rate=1e-2, **sizes)
        return fit(problem, net=partial(SetTransformer, width=8), derivative=derivative).error

    assert error(300) < error(1) / 3
