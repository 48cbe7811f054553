"""Test what the memory estimate counts; `benchmarks/memory.py` compares it with real peaks."""

from unittest import mock

import pytest
import torch
from models import Aversion, ManyAverse, Walkers
from stand_in import GPU, stand_in
from support import GLANCE

from meanfield_cli import FastTraining, InputError, Net, Rng, Settings, pair_mean, solve
from meanfield_cli.core import memory
from meanfield_cli.core.chunks import clouds_per_chunk
from meanfield_cli.core.forks import forks_allowed, may_fork
from meanfield_cli.core.values import Default
from meanfield_cli.problems.basket import Basket
from meanfield_cli.problems.systemic import Systemic
from meanfield_cli.solvers.backward import budget
from meanfield_cli.solvers.backward.budget import memory_budget
from meanfield_cli.solvers.backward.footprint import bytes_per_pair
from meanfield_cli.solvers.registry import memory_needed, solver_of, with_scheme

CPU = torch.device("cpu")
ESTIMATE = solver_of(Settings()).memory_needed


class InSpace(Walkers):
    def discomfort(self, t, x):
        return pair_mean(x, lambda r: r.square().sum(-1).cos())


class Graph(Walkers):
    """It cannot be resized."""

    links = torch.ones(2000, 2000, dtype=torch.float64)

    def discomfort(self, t, x):
        return (self.links * (x - x.mT).cos()).mean(2)


def with_memory(total):
    return mock.patch.object(budget, "memory_available", return_value=total)


def test_a_models_own_pair_arrays_are_counted():
    # A difference, a square, a product and an exponential, of 8 bytes each.
    assert bytes_per_pair(Aversion(N=5000), Rng(0)) == 32
    assert bytes_per_pair(Graph(N=2000), Rng(0)) == pytest.approx(24, rel=0.1)
    for linear in (Systemic(), Basket(), ManyAverse(N=5000), InSpace(d=3)):
        assert bytes_per_pair(linear, Rng(0)) == 0


def test_pair_arrays_shrink_the_pieces_or_are_refused_with_advice_that_works():
    usual = clouds_per_chunk(1000, CPU)
    with with_memory(4e9):
        with memory_budget(ESTIMATE, Aversion(N=1000), Settings(), Rng(0)).used():
            assert clouds_per_chunk(1000, CPU) < usual / 10
        with pytest.raises(InputError, match=r"N x N arrays\. Write them with pair_mean"):
            solve(Aversion(N=5000))
        assert memory_budget(ESTIMATE, ManyAverse(N=5000), Settings(), Rng(0)).needed < 2e9


def test_jumps_and_softmax_pooling_count_their_extra_clouds():
    problem, plain = Basket(N=20_000), Settings(net=Net(pooling="mean"))
    stored = 4 * 56 * problem.N * plain.N_T
    assert (
        ESTIMATE(problem, with_scheme(problem, plain), jumps=True)
        > memory_needed(problem, plain) + stored
    )
    soft = Settings(net=Net(pooling="softmax"))
    assert memory_needed(Basket(), soft) > memory_needed(Basket(), plain) + 8 * 1600 * 48**2


def test_a_gpus_larger_pieces_are_counted_and_shrink_to_fit():
    problem = Systemic()
    here = memory_budget(ESTIMATE, problem, Settings(), Rng(0))
    with stand_in():
        large = memory_budget(ESTIMATE, problem, Settings(), Rng(0, GPU))
        with mock.patch.object(torch.cuda, "mem_get_info", return_value=(4e9, 4e9)):
            small = memory_budget(ESTIMATE, problem, Settings(), Rng(0, GPU))
    assert here.needed < small.needed <= 2e9 < large.needed
    sizes = []
    for fitted in (here, small, large):
        with fitted.used():
            sizes.append(clouds_per_chunk(problem.N, GPU))
    assert sizes[0] < sizes[1] < sizes[2]


def test_there_is_no_fork_without_room_for_one():
    for total, allowed in ((1.2e9, False), (8e9, True)):
        with with_memory(total):
            fitted = memory_budget(ESTIMATE, Systemic(), Settings(), Rng(0))
        with forks_allowed(True), fitted.used():
            assert may_fork() == allowed


@pytest.mark.slow
def test_refinement_stops_at_a_round_that_would_not_fit():
    options = {"accuracy": 1e-5, "check": GLANCE, "train": FastTraining(clouds=16, pilots=0)}
    problem = Systemic(N=40)
    first = memory_needed(problem, Settings(N_T=2, **options))
    with with_memory(first):
        report = solve(problem, Settings(N_T=Default(2), **options)).report
    assert "would not fit in memory" in report.warnings[0] and report.refinements < 3


@pytest.mark.parametrize(
    ("listing", "limit"),
    [
        ("0::/slurm/job_7/step_0/task_0", "slurm/job_7/memory.max"),
        ("5:cpu:/\n4:memory:/slurm/job_7/step_0", "memory/slurm/job_7/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_a_jobs_own_cgroup_counts(tmp_path, monkeypatch, listing, limit):
    (tmp_path / limit).parent.mkdir(parents=True)
    (tmp_path / limit).write_text("123000000\n")
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / "cgroup").write_text(listing + "\n")
    monkeypatch.setattr(memory, "OWN_CGROUPS", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "CGROUP_ROOT", tmp_path)
    assert memory.memory_available() == 123e6
