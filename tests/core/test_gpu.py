"""Test resumption, plots and host synchronisation on a GPU, and the stand-in for a GPU itself."""

import math
import statistics
from contextlib import suppress
from itertools import pairwise
from unittest import mock

import numpy as np
import pytest
import torch
from stand_in import GPU, stand_in
from support import BRIEF, GLANCE, ROOT

from meanfield_cli import DeviceError, FastTraining, PaperTraining, SolveError, load, solve
from meanfield_cli.core.transfers import constant
from meanfield_cli.events import Step
from meanfield_cli.io.checkpoints import FileCheckpoints
from meanfield_cli.io.display.plots import save_plots
from meanfield_cli.model.timing import first_change
from meanfield_cli.problems.different_rates import DifferentRates
from meanfield_cli.problems.mean_variance import MeanVariance
from meanfield_cli.problems.min_lq import MinLQ
from meanfield_cli.problems.systemic import Systemic
from meanfield_cli.solvers.backward.samplers import FreshSampler
from meanfield_cli.solvers.dbdp.networks import table

SMALL = ["N=3", "N_T=2", *BRIEF, "train.first_iterations=2", "train.iterations=1"]
SMALL += ["check.particles=60"]


@pytest.mark.parametrize(
    "words",
    [
        "problem.c=0.5 problem.rho=0.3 train.pilots=1 plots=true",
        "problem=basket problem.payoff=binary_sum net=pointnet plots=true",
        "problem=default_risk derivative=direct",
        "net=set_transformer net.width=4 scheme=second_order problem.c=0.5 problem.rho=0.3",
        "problem=hjb net=feedforward scheme=deep_bsde scheme.iterations=2",
        "problem=min_lq scheme=global_policy scheme.iterations=2",
        "problem=obstacle N=30 problem.T=0.1 train.pilots=1 explore=mixture train.clouds=8 "
        "plots=true",
        "problem=price_impact goal=nash N=14 train.clouds=8 problem.T=0.1 plots=true",
    ],
)
@pytest.mark.slow
def test_a_run_is_stopped_resumed_and_loaded_on_either_device(work, words):
    def stop(self, *step, save=FileCheckpoints.save):
        save(self, *step)
        raise KeyboardInterrupt

    with stand_in():
        with mock.patch.object(FileCheckpoints, "save", stop):
            assert work.run(*SMALL, *words.split(), "hydra.run.dir=run").code == 130
        assert " s on cuda" in work.ok("resume", "run").out and not work.result("run")["notes"]
        there = load("run", device="cuda")
        cloud = np.full((there.problem.N, there.problem.d), there.problem.x0) + 1e-9
        method = "control" if "global_policy" in words else "gradient"
        found = getattr(there, method)(0, cloud)
    np.testing.assert_allclose(getattr(load("run"), method)(0, cloud), found, atol=1e-9)


@pytest.mark.slow
def test_a_fitting_test_runs_on_the_device(work):
    fitting = ["problem.rounds=1", "problem.iterations=2", "problem.samples=20", "problem.batch=20"]
    with stand_in():
        work.ok("problem=fit_gradient1", "N=5", *fitting, "net.psi=[8]")
    assert {run.data.tags["device"] for run in work.runs()} == {"cuda:0"}


def test_a_galerkin_run_from_a_cpu_is_plotted_on_the_device(tmp_path):
    with stand_in():
        save_plots(tmp_path, [], load(ROOT / "tests/stored/release3/galerkin_game", "cuda"))
    assert {"control.png", "law.png"} <= {path.name for path in tmp_path.iterdir()}


class Enough(BaseException):
    pass


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem",
    [
        Systemic(N=3, initial=np.linspace(0, 1, 20_000)),
        MeanVariance(N=3),
        MinLQ(N=3),
        DifferentRates(N=3),
    ],
    ids=lambda problem: type(problem).__name__,
)
def test_an_iteration_of_the_papers_training_never_waits_and_is_fused(problem):
    counts = []

    def step(*arguments, fused=torch._fused_adam_, **options):
        fused(*arguments, **options)
        counts.append(device.waits)
        if len(counts) == 12:
            raise Enough

    train = PaperTraining(batch=2, first_iterations=8, iterations=4)
    with stand_in() as device, mock.patch.object(torch, "_fused_adam_", step), suppress(Enough):
        solve(problem, N_T=3, train=train)
    waits = [after - before for before, after in pairwise(counts)]
    # The loss is read after the first iteration of each time step, and once for an estimate.
    assert waits[1:3] == [0, 0] and waits[4:7] == [0, 0, 0] and waits[9:] == [0, 0]


@pytest.mark.slow
def test_clouds_that_stop_being_finite_still_end_the_papers_training():
    def spoiled(self, k, rng):
        return self.clouds(k, rng) * math.nan

    train = PaperTraining(batch=2, first_iterations=2, iterations=2)
    with (
        mock.patch.object(FreshSampler, "unchecked_clouds", spoiled),
        pytest.raises(SolveError, match="the loss is not finite"),
    ):
        solve(Systemic(N=3), N_T=2, train=train)


def test_a_constant_is_uploaded_once_and_follows_its_contents():
    values = np.array([[1.0, 2.0]])
    with stand_in() as device:
        like = torch.zeros(1, device=GPU)
        first = constant(values, like)
        assert constant([(1, 2)], like) is first and device.waits == 1
        values[0, 1] = 3
        assert constant(values, like).tolist() == [[1, 3]] and first.tolist() == [[1, 2]]
        assert (first.device, first.dtype) == (GPU, like.dtype)
    assert constant(torch.ones(2, requires_grad=True), torch.zeros(1)).requires_grad


@pytest.mark.parametrize("scheme", ["dbdp", "semi_lagrangian"])
@pytest.mark.slow
def test_a_step_seldom_waits_for_the_device_and_gives_the_cpus_value(tmp_path, scheme):
    problem, counts = Systemic(N=100, c=1), []
    train = FastTraining(clouds=64, pilots=0, level_budget=0)
    options = {"N_T": 7, "scheme": scheme, "train": train, "check": GLANCE, "max_work": 0.01}
    with stand_in() as device:
        report = solve(
            problem,
            listener=lambda event: isinstance(event, Step) and counts.append(device.waits),
            checkpoints=FileCheckpoints(tmp_path),
            **options,
        ).report
    waits = [after - before for before, after in pairwise(counts)]
    # On a real GPU, these waits cost less than the kernels that were needed to avoid them.
    assert 3 < statistics.mean(waits) < 60, waits
    assert report.value == pytest.approx(solve(problem, **options).report.value, rel=1e-5)


class HostBackward(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x.clone()

    @staticmethod
    def backward(ctx, grad):
        return grad * torch.ones(3)


@pytest.mark.parametrize(
    "bug",
    [
        lambda x: x + torch.ones(3),
        lambda x: x.numpy(),
        lambda x: x * torch.from_numpy(np.ones(3)).exp(),
        lambda x: torch.cat([x, x.cpu()]),
        lambda x: torch.randn(3, device=x.device, generator=torch.Generator()),
        lambda x: torch.ones(3)[x.long()],
        lambda x: torch.stack([x.sum(), torch.tensor(1.0)]),
        lambda x: torch.tensor(1.0).add_(x.sum()),
        lambda x: x.__setitem__(x.long(), torch.ones(3)),
        lambda x: x * torch.nn.Parameter(torch.ones(3)),
        lambda x: torch.autograd.grad(HostBackward.apply(x.requires_grad_()).sum(), x),
        lambda x: HostBackward.apply(x.requires_grad_()).sum().backward(),
    ],
)
def test_the_stand_in_sees_a_planted_bug(bug):
    with pytest.raises(AssertionError), stand_in():
        bug(torch.zeros(3, device=GPU))


def test_the_stand_in_counts_the_waits_of_what_cuda_allows():
    with stand_in() as device:
        x = torch.zeros(3, device=GPU)
        x[x > 0] = 1
        assert (x * torch.tensor(2.0))[x.long()].is_cuda and device.waits == 0
        selected = [x[[0, 1]], x[torch.arange(2)], x[x.argmax()], x[x > 0]]
        assert all(each.is_cuda for each in selected) and device.waits == 4


def test_a_backward_pass_takes_no_compiled_loop_on_the_device():
    def gradient(device):
        u, low = torch.linspace(0, 1, 5, device=device)[None], torch.zeros(1, device=device)
        cubics = torch.ones(1, 4, 4, device=device, requires_grad=True)
        values = table.Located(u, low, low + 1, knots=3).read(cubics)
        with mock.patch.object(table, "run_kernel", wraps=table.run_kernel) as loop:
            return torch.autograd.grad(values.sum(), cubics)[0].cpu(), loop.called

    expected, compiled_on_cpu = gradient("cpu")
    with stand_in():
        found, compiled_on_gpu = gradient(GPU)
    assert compiled_on_cpu and not compiled_on_gpu and found.allclose(expected)


@pytest.mark.parametrize(("change", "changes"), [(0.0, False), (1e-9, True)])
def test_sums_in_no_fixed_order_do_not_look_like_a_change_in_time(change, changes):
    random = np.random.default_rng(0)
    x = random.normal(size=200)
    x[0] = x[1:].mean()  # Its distance from the mean is then nothing but rounding.

    def profile(t):
        return x - random.permutation(x).mean() + change * (t > 1)

    assert (first_change(profile, 0.0) is not None) == changes


def test_a_gpu_that_others_have_filled_is_refused():
    with stand_in(free=1e8), pytest.raises(DeviceError, match=r"leave 0\.1 GB"):
        solve(Systemic(N=3))
