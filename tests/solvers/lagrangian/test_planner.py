"""Test the planner's search for a better local minimum by passes with more noise."""

import pytest
import torch
from random_models import on_particles, random_model
from support import GLANCE, Memory

from meanfield_cli import FastTraining, Rng, solve
from meanfield_cli.events import Stage
from meanfield_cli.problems.systemic import Systemic
from meanfield_cli.solvers.lagrangian import planner
from meanfield_cli.solvers.lagrangian.basins import with_more_noise

QUICK = {
    "N_T": 8,
    "scheme": "semi_lagrangian",
    "train": FastTraining(clouds=40, level_budget=50_000),
    "check": GLANCE,
    "max_work": 0.01,
}
# The optimum sends 3% of the cloud to the next well. The value is `solve_on_grid`'s, and a cloud
# that stays whole costs 11% more.
SPLITTING, RIGHT = random_model(5014)[1], 1.12577


@pytest.mark.slow
def test_a_few_particles_are_sent_to_another_well_and_that_search_resumes(monkeypatch):
    monkeypatch.setattr(planner, "basins", lambda *arguments: [])  # slow, and of no help here
    problem, saved = on_particles(SPLITTING, N=128), Memory()
    value = solve(problem, checkpoints=saved, **QUICK).report.value
    assert value == pytest.approx(RIGHT, rel=0.025)
    assert solve(problem, checkpoints=Memory(saved.steps), **QUICK).report.value == value


@pytest.mark.slow
def test_a_convex_problem_gets_no_passes_with_more_noise():
    events = []
    solve(Systemic(N=40), listener=events.append, **QUICK)
    stages = [event.name for event in events if isinstance(event, Stage)]
    assert "pilot 1" in stages and not any("noise" in stage for stage in stages)


@pytest.mark.slow
def test_a_model_is_not_blamed_for_where_more_noise_takes_it(monkeypatch):
    class Fenced(Systemic):
        def terminal_cost(self, x):
            room = 7 - x[..., 0].abs()
            # Its gradient is NaN beyond the fence.
            return super().terminal_cost(x) + 1e-9 * torch.where(room > 0, room.sqrt(), 0.0)

    options = QUICK | {"N_T": 4}
    plain = solve(Fenced(N=40, sigma=0.5), **options).report.value
    monkeypatch.setattr(planner, "some_may_leave", lambda *arguments: True)
    monkeypatch.setattr(planner, "NOISE_FACTORS", (12.0,))
    assert solve(Fenced(N=40, sigma=0.5), **options).report.value == pytest.approx(plain, rel=0.05)


def test_more_noise_changes_a_copy_of_the_problem_and_not_its_common_noise():
    problem = Systemic(N=40, rho=0.5)
    x, own, common = (Rng(n).normal(2, count, 1) for n, count in enumerate((40, 40, 1)))
    tripled = problem.noise(0.0, x, 3 * own, common)
    assert torch.allclose(with_more_noise(problem, 3).noise(0.0, x, own, common), tripled)
    assert torch.equal(problem.noise(0.0, x, 3 * own, common), tripled)
