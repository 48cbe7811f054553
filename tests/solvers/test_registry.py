"""The choice of a solver for a model, and the advice that comes with a refusal."""

import re
import subprocess
import sys
from dataclasses import replace
from functools import cache
from math import inf

import pytest
from small_models import walkers

from meanfield_cli import ControlProblem, InputError, Line, Price, Settings
from meanfield_cli.cli.config.catalogue import builtin_choices
from meanfield_cli.cli.config.plan import make_plan
from meanfield_cli.kinds import SCHEMES
from meanfield_cli.problems.hjb import HJB
from meanfield_cli.problems.huggett import Huggett
from meanfield_cli.settings import GOALS
from meanfield_cli.solver import preflight
from meanfield_cli.solvers.registry import (
    check_compatible,
    refusals,
    scheme_for,
    solver_named,
    with_scheme,
)

# The fitting tests are no equations, and have no solver.
PROBLEMS = [name for name in builtin_choices("problem") if not name.startswith("fit_")]
CHANGES = {"set N=inf": {"N": inf}, "set a finite N": {"N": 10}}


@cache
def built_in(name):
    return make_plan([f"problem={name}"]).jobs[0].problem


def refusal(problem, scheme, goal):
    """Return the message with which that scheme refuses the problem, or None if it takes it."""
    try:
        check_compatible(problem, with_scheme(problem, Settings(scheme=scheme, goal=goal)))
    except InputError as error:
        return str(error)
    return None


def following(advice, problem, scheme, goal):
    """Return the problem, the scheme and the goal after each change that the advice lists."""
    for change in advice.split(" and "):
        if change.startswith("use scheme="):
            scheme = change.removeprefix("use scheme=")
        elif change.startswith("use goal="):
            goal = change.removeprefix("use goal=")
        else:
            problem = replace(problem, **CHANGES[change])
    return problem, scheme, goal


def unsolvable(problem, goal):
    """Return the message for a goal that makes no sense for the problem, or else None."""
    if not isinstance(problem, ControlProblem):
        return "goal=nash needs a control problem" if goal == "nash" else None
    if problem.price_coordinates and goal == "optimum":
        return "take its Price as given: use goal=nash"
    return None


@pytest.mark.parametrize("goal", GOALS)
@pytest.mark.parametrize("name", PROBLEMS)
def test_auto_picks_a_solver_that_has_no_refusals(name, goal):
    problem = built_in(name)
    for accuracy in (None, 1e-3):
        settings = Settings(goal=goal, accuracy=accuracy)
        if message := unsolvable(problem, goal):
            with pytest.raises(InputError, match=message):
                scheme_for(problem, settings)
        else:
            solver = solver_named(scheme_for(problem, settings), goal)
            assert goal in solver.goals and not refusals(solver, problem, goal)
            check_compatible(problem, with_scheme(problem, settings))


@pytest.mark.parametrize("goal", GOALS)
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_scheme_that_refuses_names_an_alternative_that_takes_the_model(name, goal):
    problem = built_in(name)
    messages = {scheme: refusal(problem, scheme, goal) for scheme in SCHEMES}
    if wanted := unsolvable(problem, goal):
        assert all(wanted in message for message in messages.values()), messages
        return
    assert any(messages.values()), "no built-in problem suits every scheme"
    alternatives = set()
    for scheme, message in messages.items():
        if message:
            assert message.startswith(
                f"scheme={scheme_for(problem, Settings(scheme=scheme, goal=goal))} "
            )
            options = message.rpartition(": ")[2].split(", or ")
            for advice in options:
                assert refusal(*following(advice, problem, scheme, goal)) is None, message
            alternatives.add(re.fullmatch(r"use scheme=(\w+)", options[-1])[1])
    # The alternative also passes the checks of the model's own functions.
    for scheme in alternatives:
        preflight(problem, Settings(scheme=scheme, goal=goal))


def test_the_remedies_for_all_of_a_solvers_refusals_come_together():
    problem = Huggett(N=100)
    advice = refusal(problem, "auto", "optimum").rpartition(": ")[2]
    assert advice == "set N=inf and use goal=nash"
    assert refusal(*following(advice, problem, "auto", "optimum")) is None


@pytest.mark.parametrize("scheme", ["auto", *SCHEMES])
def test_when_no_solver_takes_a_model_the_message_gives_the_reason_of_each(scheme):
    kinds = {name: Line() for name in "uvw"} | {"price": Price(0, 1)}
    methods = {"excess_demand": lambda self, t, x, a: {"price": a.mean((1, 2))}}
    message = refusal(walkers(lives_in=kinds, methods=methods), scheme, "nash")
    assert message.startswith("no solver takes this model")
    assert "scheme=semi_lagrangian cannot solve a model with walls" in message
    assert "scheme=grid takes 2 continuous coordinates, not 3" in message
    assert "scheme=galerkin cannot clear a market" in message


def test_the_semi_lagrangian_scheme_becomes_galerkins_on_a_confined_space_only():
    settings = Settings(scheme="semi_lagrangian")
    assert scheme_for(walkers(lives_in={"x": Line(-1, 1)}), settings) == "galerkin"
    assert scheme_for(walkers(), settings) == scheme_for(HJB(), settings) == "semi_lagrangian"


def test_planning_a_command_does_not_import_torch():
    code = """
import sys
from meanfield_cli.cli.config.plan import make_plan

for command in sys.argv[1:]:
    make_plan(command.split())
    assert "torch" not in sys.modules, command
"""
    commands = ["problem=systemic", "problem=hjb accuracy=1e-3", "problem=price_impact goal=nash"]
    commands += ["problem=aiyagari", "problem=epidemic N=10"]
    done = subprocess.run([sys.executable, "-c", code, *commands], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
