"""Where pilots look for the optimum, and what later rounds spend their work on."""

from dataclasses import replace

import pytest
import torch
from random_models import on_particles, random_model
from support import GLANCE, Memory

from meanfield_cli import FastTraining, Net, Rng, Settings, solve
from meanfield_cli.approx.base import Labels
from meanfield_cli.approx.sizes import resolution
from meanfield_cli.approx.splines.fit import fit_splines
from meanfield_cli.core.calculus import value_and_gradient
from meanfield_cli.core.forks import forks_allowed
from meanfield_cli.engine.clouds import FlowSampler
from meanfield_cli.engine.survey import surveyed
from meanfield_cli.estimate import residual
from meanfield_cli.estimate.report import ErrorParts
from meanfield_cli.events import NoCheckpoints, Stage, ignore
from meanfield_cli.methods import rounds
from meanfield_cli.problems.systemic import Systemic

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


def context_of(problem):
    settings = Settings(net=Net(basis="splines"), **QUICK)
    return surveyed(problem, settings, Rng(0), ignore, NoCheckpoints())


def test_a_few_particles_are_sent_to_another_well_and_that_search_resumes(monkeypatch):
    monkeypatch.setattr(pilots, "valleys", lambda context, cost: [])  # slow, and of no help here
    problem, saved = on_particles(SPLITTING, N=128), Memory()
    value = solve(problem, checkpoints=saved, **QUICK).report.value
    assert value == pytest.approx(RIGHT, rel=0.025)
    assert solve(problem, checkpoints=Memory(saved.steps), **QUICK).report.value == value


def test_a_convex_problem_gets_no_pilots_with_more_noise():
    events = []
    solve(Systemic(N=40), listener=events.append, **QUICK)
    stages = [event.name for event in events if isinstance(event, Stage)]
    assert "pilot 1" in stages and not any("noise" in stage for stage in stages)


def test_a_model_is_not_blamed_for_where_more_noise_takes_it(monkeypatch):
    class Fenced(Systemic):
        def terminal_cost(self, x):
            room = 7 - x[..., 0].abs()
            # Its gradient is NaN beyond the fence.
            return super().terminal_cost(x) + 1e-9 * torch.where(room > 0, room.sqrt(), 0.0)

    options = QUICK | {"N_T": 4}
    plain = solve(Fenced(N=40, sigma=0.5), **options).report.value
    monkeypatch.setattr(pilots, "some_may_leave", lambda *arguments: True)
    monkeypatch.setattr(pilots, "NOISE_FACTORS", (12.0,))
    assert solve(Fenced(N=40, sigma=0.5), **options).report.value == pytest.approx(plain, rel=0.05)


def test_more_noise_changes_a_copy_of_the_problem_and_not_its_common_noise():
    context = context_of(Systemic(N=40, rho=0.5))
    x, own, common = (Rng(n).normal(2, count, 1) for n, count in enumerate((40, 40, 1)))
    tripled = context.problem.noise(0.0, x, 3 * own, common)
    assert torch.allclose(context.with_more_noise(3).problem.noise(0.0, x, own, common), tripled)
    assert torch.equal(context.problem.noise(0.0, x, 3 * own, common), tripled)


def test_a_focused_fit_is_better_on_the_law_itself():
    def ripples(x):
        return (3 * (x - x.mean(1, keepdim=True)) / x.std(1, keepdim=True)).cos().mean((1, 2))

    def error(context):
        sampler = FlowSampler(context, 120, None, None, Rng(1))
        x, sizes = sampler.clouds(2, Rng(2)), resolution(context.settings, context.problem, 0)
        labels = Labels(*value_and_gradient(ripples, x))
        U, _ = fit_splines(x, labels, sampler.shares(x), sizes, False, None)
        fresh = FlowSampler(context, 120, None, None, Rng(3)).on_law(2)
        return (value_and_gradient(U, fresh)[1] - value_and_gradient(ripples, fresh)[1]).norm()

    context = context_of(Systemic(N=200))
    assert error(replace(context, focused=True)) < 0.9 * error(context)


@pytest.mark.parametrize(
    ("options", "quiet", "expected"),
    [
        ({}, True, [(2, 1, False), (2, 2, True)]),
        ({}, False, [(2, 1, False), (4, 2, True)]),
        ({"train": FastTraining(widen=0.8)}, True, [(2, 1, False), (2, 2, False)]),
    ],
    ids=["more paths would do", "they would not", "the widening is typed"],
)
def test_the_round_after_one_that_its_fit_limits(monkeypatch, options, quiet, expected):
    assessed, trained, seen = rounds._assessed, rounds._trained, []

    def noted(context, route):
        seen.append((context.settings.N_T, context.detail, context.focused))
        return trained(context, route)

    def planted(*arguments):
        made = assessed(*arguments)
        error = 0.005 * made.report.value * (len(seen) == 1)
        made.report.value_error, made.report.error_parts = 2 * error, ErrorParts(0, error, error)
        return made._replace(quiet=quiet)

    monkeypatch.setattr(rounds, "_trained", noted)
    monkeypatch.setattr(rounds, "_assessed", planted)
    monkeypatch.setattr(rounds, "scout", lambda context: Route(None, None, steps=1))
    solve(Systemic(N=40), accuracy=1e-3, check=GLANCE, **options)
    assert seen == expected


def test_five_calm_paths_do_not_commit_a_check_to_a_noise_that_it_cannot_tame():
    problem = Systemic(N=40)
    with audited(context_of(problem), solve(problem, **QUICK).model, 2) as audit:
        sweep, rng = audit.fine, Rng(0)
        sweep.sums, sweep.draw = 0.1 * rng.normal(5, 4), lambda count: rng.normal(count, 4)
        assert audit.looks_quiet(80_000, 0.03) and not audit.can_reach(80_000, 0.03)
        assert len(sweep.sums) <= 20 and audit.can_reach(80_000, 0.3)


def test_a_second_core_draws_other_paths_and_changes_no_bit(monkeypatch):
    problem = Systemic(N=40)
    context, model = context_of(problem), solve(problem, **QUICK).model
    context.settings = replace(context.settings, accuracy=1e-3)
    monkeypatch.setattr(residual, "SHARED_WORK", 1)

    def drawn(forks):
        with audited(context, model, 2) as audit, forks_allowed(forks):
            return torch.cat([audit.fine.draw(6), audit.fine.draw(6)])

    alone, shared = drawn(False), drawn(True)
    assert torch.equal(alone, shared) and len(alone[:, 0].unique()) == 12
