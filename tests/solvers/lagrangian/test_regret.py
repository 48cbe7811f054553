"""Test that the estimate of the optimality gap finds an error planted in the networks."""

import copy
from dataclasses import replace

import pytest
from support import GLANCE

from meanfield_cli import FastTraining, Rng, solve
from meanfield_cli.problems.hjb import HJB
from meanfield_cli.solvers.backward.networks.timeline import Timeline
from meanfield_cli.solvers.backward.survey import surveyed
from meanfield_cli.solvers.lagrangian.audit.regret import regret


@pytest.fixture(scope="module")
def solved():
    options = {"N_T": 16, "seed": 1, "train": FastTraining(clouds=64, pilots=1, level_budget=0)}
    solution = solve(
        HJB(N=3, T=0.2), scheme="semi_lagrangian", check=GLANCE, max_work=0.01, **options
    )
    return solution, surveyed(solution.problem, solution.settings, Rng(0))


def flattened(model, factor):
    steps = [replace(step, U=copy.deepcopy(step.U)) for step in model.steps]
    for step in steps:
        step.U.own, step.U.weights, step.U.heights = (
            factor * part for part in (step.U.own, step.U.weights, step.U.heights)
        )
    return Timeline(model.problem, model.times, steps)


@pytest.mark.slow
def test_a_coarse_challenger_passes_good_networks_cheaply_and_still_finds_poor_ones(solved):
    solution, grid = solved
    small = 5e-3

    def measured(model, small, seed=1):
        return regret(grid, model, solution.settings, 0, small, Rng(seed))

    poor = flattened(solution.model, 0.4)
    full, coarse = measured(poor, 0.0), measured(poor, small)
    assert coarse.size == full.size > 3 * small
    # On so few clouds a coarse challenger sometimes errs far on the high side, which is safe.
    least, median, _ = sorted(measured(poor, 1.0, seed).size for seed in (1, 2, 3))
    assert [least, median] == pytest.approx([full.size] * 2, rel=0.3)
    _, good, _ = sorted(
        (measured(solution.model, small, n) for n in (1, 2, 3)), key=lambda r: r.work
    )
    assert good.size < small and good.work < 0.6 * full.work
