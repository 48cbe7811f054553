"""Test the choice of device and dtype, and that a solve's tensors stay on that device."""

from unittest import mock

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import TINY

from meanfield_cli import Check, DeviceError, FastTraining, InputError, Settings, UnusedGpu, solve
from meanfield_cli.cli.runs.gpus import free_gpu
from meanfield_cli.core import calculus
from meanfield_cli.core.devices import device_for_slot, require_dtype, resolve_device
from meanfield_cli.core.rng import Rng
from meanfield_cli.kinds import SCHEMES
from meanfield_cli.model.response import control_form
from meanfield_cli.numerics.simulation.step import Dynamics
from meanfield_cli.problems.basket import Basket
from meanfield_cli.problems.kuramoto import Kuramoto
from meanfield_cli.problems.mean_variance import MeanVariance
from meanfield_cli.problems.systemic import Systemic
from meanfield_cli.solvers.backward.interval import Interval
from meanfield_cli.solvers.backward.networks.build import build_pair
from meanfield_cli.solvers.backward.networks.frame import Frame
from meanfield_cli.solvers.backward.networks.snapshot import Trained
from meanfield_cli.solvers.backward.scheme import scheme_named
from meanfield_cli.solvers.dbdp.paper_training import paper_residuals
from meanfield_cli.solvers.lagrangian.audit.extrapolated_value import Audit


class Recorder:
    def __init__(self, now):
        self.now, self.labels, self.has_z = now, [], now.Z is not None
        self.fit_value = self.fit_gradient = self.labels.append


@pytest.mark.parametrize("problem", [Systemic(N=5, rho=0.3), Systemic(N=5, d=2), MeanVariance(N=5)])
@pytest.mark.parametrize(
    ("net", "derivative"), [("deepset", "ad"), ("deepset", "shared"), ("pointnet", "direct")]
)
def test_labels_and_losses_never_leave_the_device(problem, net, derivative):
    """A meta tensor has no data, so reading one on the host, or mixing devices, raises."""
    control_form(problem, problem.sample_initial(Rng(0), 1))  # measured once, with real data
    rng = Rng(0, "meta")
    x = problem.sample_initial(rng, 3)
    pair = build_pair(Settings(net=net, derivative=derivative), Frame(x, problem.d), 5, rng)
    now = Trained(*pair, x[:2, 0], x[:2])
    interval, recorder = (
        Interval(Dynamics(problem, x, rng), 0.0, 0.1, now),
        Recorder(now),
    )
    # An implicit step asks whether its iteration has settled, and so reads the device.
    for name in (name for name, kind in SCHEMES.items() if kind.backward and kind.explicit):
        scheme_named(name).train(interval, x, rng, recorder)
    residuals = paper_residuals(interval, now, x, interval.dynamics.draw(rng, x, interval.dt))
    outputs = [residuals, *(t for pair in recorder.labels for t in pair)]
    assert len(outputs) > 4 and {tensor.device.type for tensor in outputs} == {"meta"}


@pytest.mark.parametrize(
    "problem", [Systemic(N=4), Systemic(N=3, d=2), MeanVariance(N=3), Basket(N=3), Kuramoto(N=3)]
)
@pytest.mark.slow
def test_no_tensor_of_a_solve_is_made_on_the_default_device(problem):
    train = FastTraining(clouds=16, first_iterations=2, iterations=1, pilots=1, level_budget=5000)
    options = {"N_T": 3, "device": "cpu", "train": train, "check": Check(particles=300, steps=2)}
    options["max_work"] = 0.01
    with torch.device("meta"):
        value = solve(problem, **options).report.value
    assert value == solve(problem, **options).report.value


def test_a_missing_device_or_dtype_is_explained(monkeypatch):
    with pytest.raises(InputError, match="cuda:99 is not available"):
        resolve_device("cuda:99", torch.float64)

    def refuse(*shape, **options):
        raise TypeError("Cannot convert a MPS Tensor to float64")

    monkeypatch.setattr(torch, "zeros", refuse)
    with pytest.raises(InputError, match="mps does not support float64"):
        require_dtype(torch.device("mps"), torch.float64, "Use device=cpu")


def test_a_device_that_fails_gives_its_own_reason(monkeypatch):
    monkeypatch.setattr(torch, "zeros", mock.Mock(side_effect=RuntimeError("no kernel image")))
    with pytest.raises(DeviceError, match="cuda fails: no kernel image"):
        require_dtype(torch.device("cuda"), torch.float64, "")


@pytest.mark.skipif(torch.cuda.is_available(), reason="a GPU can be used here")
def test_a_gpu_that_cannot_be_used_is_warned_of_with_the_reason(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0")
    monkeypatch.setattr(torch.version, "cuda", "13.0")
    monkeypatch.setattr(torch.cuda, "init", mock.Mock(side_effect=RuntimeError("driver too old")))
    with pytest.warns(UnusedGpu, match="built for CUDA 13.0, says: driver too old"):
        assert resolve_device("auto", torch.float64).type == "cpu"


def test_side_by_side_jobs_take_different_gpus(monkeypatch, tmp_path):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    with free_gpu(tmp_path) as first, free_gpu(tmp_path) as second, free_gpu(tmp_path) as third:
        taken = [device_for_slot("auto", seat) for seat in (first, second, third)]
    assert taken == ["cuda:0", "cuda:1", "cuda:0"] and device_for_slot("cuda:0", 1) == "cuda:0"


@pytest.mark.slow
def test_running_out_of_memory_can_be_resumed(work):
    with mock.patch.object(Audit, "__init__", side_effect=torch.OutOfMemoryError("CUDA is full")):
        outcome = work.run(*TINY, "hydra.run.dir=run")
    assert outcome.code == 1 and "out of memory" in outcome.err and "mfsolve resume" in outcome.err
    shown, device = work.ok("resume", "run").out, work.result("run")["device"]
    assert f" s on {device}" in shown and work.runs()[0].data.tags["device"] == device


@given(d=st.integers(1, 4), rank=st.integers(0, 4), seed=st.integers(0, 99))
def test_small_blocks_agree_with_the_library(d, rank, seed):
    root = Rng(seed).normal(2, 5, d, rank)
    matrices = root @ root.mT
    with mock.patch.object(calculus, "MOST_MATRICES", 3):
        values, axes = calculus.eigen(matrices)
        inverse = calculus.pseudo_inverse(matrices)
    torch.testing.assert_close(values, torch.linalg.eigvalsh(matrices))
    torch.testing.assert_close(axes * values[..., None, :] @ axes.mT, matrices)
    expected = torch.linalg.pinv(matrices, hermitian=True, rtol=1e-13)
    torch.testing.assert_close(inverse, expected, rtol=1e-5, atol=1e-6)


def test_a_gpu_that_pytorch_has_no_code_for_gets_the_build_that_has(monkeypatch):
    cuda = {"is_available": True, "device_count": 1, "get_arch_list": ["sm_75", "sm_120"]}
    cuda |= {"get_device_capability": (7, 0), "get_device_name": "Tesla V100"}
    for name, answer in cuda.items():
        monkeypatch.setattr(torch.cuda, name, mock.Mock(return_value=answer))
    with pytest.warns(UnusedGpu, match="no code for the Tesla V100.*cu126"):
        assert resolve_device("auto", torch.float64).type == "cpu"
    with pytest.raises(InputError, match="cu126"):
        resolve_device("cuda", torch.float64)


def test_a_device_without_double_precision_is_refused_before_training(monkeypatch):
    def zeros(*shape, device, dtype):
        if dtype == torch.float64:
            raise TypeError("Cannot convert a MPS Tensor to float64")

    monkeypatch.setattr(torch, "zeros", zeros)
    monkeypatch.setattr(torch, "mps", mock.Mock(device_count=lambda: 1))
    with pytest.raises(InputError, match=r"mps does not support float64.*device=cpu"):
        solve(Systemic(), device="mps", dtype="float32", listener=pytest.fail)
