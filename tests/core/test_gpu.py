"""Whole runs on a stand-in for a GPU."""

import statistics
from itertools import pairwise
from unittest import mock

import numpy as np
import pytest
import torch
import torch._dynamo  # which an optimizer would import later, and which must see the real PyTorch
from stand_in import GPU, stand_in
from support import BRIEF, GLANCE

from meanfield_cli import DeviceError, FastTraining, load, solve
from meanfield_cli.cli import gpu_check
from meanfield_cli.events import Step
from meanfield_cli.io.checkpoints import FileCheckpoints
from meanfield_cli.problems.systemic import Systemic

SMALL = ["N=3", "N_T=2", *BRIEF, "train.first_iterations=2", "train.iterations=1"]


@pytest.mark.parametrize(
    "words",
    [
        "problem.c=0.5 problem.rho=0.3 train.pilots=1 plots=true",
        "problem=mean_variance scheme=second_order derivative=direct",
        "problem=basket problem.payoff=binary_sum net=pointnet plots=true",
        "problem=default_risk",
        "problem=hjb net=feedforward scheme=deep_bsde scheme.iterations=2",
        "problem=min_lq scheme=global_policy scheme.iterations=2",
        "problem=obstacle N=30 train.pilots=1 explore=mixture train.clouds=8 plots=true",
        "problem=price_impact accuracy=0.5 N_T=2",
        "problem=price_impact goal=nash N=14 train.clouds=8 plots=true",
        "problem=cournot goal=nash train.clouds=8 train.pilots=1 problem.T=0.2 plots=true",
        "problem=basket problem.exercise_dates=2 train.clouds=16 check.particles=20",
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


def test_the_papers_loss_and_a_fitting_test(work):
    paper = ["train=paper", "train.batch=4", "train.first_iterations=2", "train.iterations=2"]
    fitting = ["problem.rounds=1", "problem.iterations=2", "problem.samples=20", "problem.batch=20"]
    with stand_in():
        work.ok("problem=hjb", "N=3", "N_T=2", *paper, "check.particles=100", "check.steps=2")
        work.ok("problem=fit_gradient1", "N=5", *fitting, "net.psi=[8]")
    assert {run.data.tags["device"] for run in work.runs()} == {"cuda:0"}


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
    assert 3 < statistics.mean(waits) < 20, waits
    assert report.value == pytest.approx(solve(problem, **options).report.value, rel=1e-5)


@pytest.mark.parametrize(
    "bug",
    [
        lambda x: x + torch.ones(3),
        lambda x: x.numpy(),
        lambda x: x * torch.from_numpy(np.ones(3)).exp(),
        lambda x: torch.cat([x, x.cpu()]),
        lambda x: torch.randn(3, device=x.device, generator=torch.Generator()),
    ],
)
def test_the_stand_in_sees_a_planted_bug(bug):
    with pytest.raises(AssertionError), stand_in():
        bug(torch.zeros(3, device=GPU))


def test_a_gpu_that_others_have_filled_is_refused():
    with stand_in(free=1e8), pytest.raises(DeviceError, match=r"leave 0\.1 GB"):
        solve(Systemic(N=3))


def test_the_command_that_checks_a_gpu(bare, monkeypatch):
    monkeypatch.setattr(
        gpu_check, "JOBS", [" ".join(["problem=hjb", *SMALL, "check.particles=50"])]
    )
    assert "not available" in bare.run("gpu", "--device", "cuda:99").err
    with stand_in() as device:
        assert "they agree" in bare.ok("gpu").out
        with mock.patch.object(gpu_check, "SAME_NETWORKS", -1):
            assert bare.run("gpu").code == 1
        device.faults.clear()  # it takes the weights of the solve on the CPU for its own
