"""Test that a pass whose networks have false minima is detected and repeated with a penalty."""

import pytest
import torch
from random_models import on_particles, random_model
from support import GLANCE, Memory

from meanfield_cli import FastTraining, Rng, Settings, solve
from meanfield_cli.core.calculus import value_and_gradient
from meanfield_cli.events import Stage, Step
from meanfield_cli.io.display.canvas import new_figure
from meanfield_cli.io.display.figures.losses import draw_losses
from meanfield_cli.problems.kuramoto import Kuramoto
from meanfield_cli.problems.systemic import Systemic
from meanfield_cli.solvers.backward.networks.base import Labels
from meanfield_cli.solvers.backward.networks.snapshot import Trained
from meanfield_cli.solvers.backward.sizes import resolution
from meanfield_cli.solvers.lagrangian.splines.fit import fit_splines
from meanfield_cli.solvers.lagrangian.splines.penalised import Penalised

QUICK = {
    "N_T": 8,
    "train": FastTraining(clouds=64, pilots=4, level_budget=50_000),
    "check": GLANCE,
    "max_work": 0.01,
}
# Little noise, and final costs on synchrony and on a tail mean. The value is `solve_on_grid`'s,
# which takes minutes. Without a penalty the solver's is four to ten times as much.
MISLEADING, RIGHT = random_model(3002)[1], 0.45815


@pytest.fixture(scope="module")
def misled():
    saved = Memory()
    return solve(on_particles(MISLEADING, N=100), checkpoints=saved, **QUICK), saved


@pytest.mark.slow
def test_false_minima_are_left_and_a_penalised_pass_resumes_to_the_same_number(misled):
    solution, saved = misled
    problem, report = solution.problem, solution.report
    assert report.value == pytest.approx(RIGHT, rel=0.15)
    assert report.raw_value == pytest.approx(RIGHT, rel=0.15)

    cut = next(n for n, (stage, k) in enumerate(saved.steps) if "caution" in stage and k == 3)
    resumed = solve(problem, checkpoints=Memory(list(saved.steps.items())[:cut]), **QUICK).report
    assert resumed.value == report.value


@pytest.mark.slow
def test_the_losses_of_the_pass_that_was_kept_are_plotted(misled):
    solution, dropped = misled[0], [Step("solve with caution 2", k, 9.0) for k in range(8)]
    (ax,) = new_figure(1)[1]
    draw_losses(dropped, solution, ax)
    (line,) = ax.lines
    assert list(line.get_ydata()) == [step.loss for step in solution.model.steps]


@pytest.mark.slow
def test_a_sound_pass_is_made_once():
    events = []
    solve(Kuramoto(N=50), scheme="semi_lagrangian", listener=events.append, **QUICK)
    stages = [event.name for event in events if isinstance(event, Stage)]
    assert "solve" in stages and not any("caution" in stage for stage in stages)


def penalty_of_a_fit(function):
    rng = Rng(0)
    x = 0.3 * rng.normal(120, 1, 1) + rng.uniform(120, 1, 1, low=0.7) * rng.normal(120, 100, 1)
    labels, sizes = Labels(*value_and_gradient(function, x)), resolution(Settings(), Systemic(), 0)
    U, loss = fit_splines(x, labels, torch.ones(len(x)), sizes, False, None)
    step = Trained.on(U, None, x, 1.0)
    step.loss = loss
    penalised = Penalised(step, x, 4.0)
    return x, lambda x: penalised.value(x) - U(x)


def test_the_penalty_spares_familiar_laws_and_exact_fits():
    x, penalty = penalty_of_a_fit(lambda x: x.sort(1).values[:, -10:].mean((1, 2)) ** 2)
    assert penalty(x).min() >= 0 and penalty(x).quantile(0.25) == 0
    near, far = (penalty(x + shift).median() for shift in (1.0, 2.0))
    assert 10 * penalty(x).median() < near < far

    _, exact = penalty_of_a_fit(lambda x: x.var(1).sum(1))
    assert exact(x + 2).median() < far / 100
