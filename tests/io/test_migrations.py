"""The translation of earlier formats' imports and checkpoints into today's form."""

import pytest
import torch
from support import Memory

import meanfield_cli
from meanfield_cli import Scheme, Settings
from meanfield_cli.io.migrations import CheckpointsWithTimes, with_current_imports, with_free_names
from meanfield_cli.model.control import column_names
from meanfield_cli.problems.hjb import HJB
from meanfield_cli.problems.systemic import Systemic

OLD_STEP = {"bounds": torch.zeros(2)}
NEW_STEP = OLD_STEP | {"time": torch.tensor(0.7, dtype=torch.float64)}


@pytest.mark.parametrize(
    ("module", "name"),
    [("base", "Reference"), ("control", "ControlProblem"), ("pde", "SemilinearPDE")],
)
def test_a_base_class_is_imported_from_the_package(module, name):
    source, names = f"from meanfield_cli.problems.{module} import {name} as Found\n".encode(), {}
    exec(with_current_imports(source, "mine"), names)
    assert names["Found"] is getattr(meanfield_cli, name)


@pytest.mark.parametrize("inner", ["equations.pairs", "networks", "analysis.laws", "fitting"])
def test_inner_modules_are_redirected_only_in_the_source_that_a_save_wrote(inner):
    source = f"import torch\nimport meanfield_cli.{inner} as inner\n".encode()
    wanted = b"import torch\nimport meanfield_cli as inner\n"
    assert with_current_imports(source, "saved_model") == wanted
    assert with_current_imports(source, "mine") == source


@pytest.mark.parametrize("module", ["mine", "saved_model"])
def test_other_source_stays_as_it_is_in_any_encoding(module):
    source = (
        b"# caf\xe9\r\n"
        b"from meanfield_cli.problems.basket import Basket\r\n"
        b"from meanfield_cli.problems.base_rates import Rates\r\n"
        b"import meanfield_cli.problems.hjb as hjb\r\n"
    )
    assert with_current_imports(source, module) == source


@pytest.mark.parametrize("value", [3, ("first", "second")])
def test_a_stored_model_keeps_its_own_parameter_named_controls(value):
    members = {"__module__": __name__, "controls": value}
    problem = with_free_names(type("Mine", (Systemic,), members))(controls=value)
    assert problem.controls == value and column_names(problem) == ["x", "control"]


def migrated(steps, grading=1.0):
    """Return those checkpoints as a solve from t = 1 to 3 sees them, whatever its own N_T."""
    settings = Settings(N_T=50, scheme=Scheme(name="dbdp", grading=grading))
    return CheckpointsWithTimes(Memory(steps), HJB(t0=1.0, T=3.0), settings)


def old_stage(stage, indices):
    return {(stage, index): OLD_STEP for index in indices}


@pytest.mark.parametrize(
    ("grading", "times"), [(1.0, [1.0, 1.5, 2.0, 2.5]), (2.0, [1.0, 1.875, 2.5, 2.875])]
)
@pytest.mark.parametrize("order", [[3, 2, 1, 0], [0, 1, 2, 3]])
def test_an_old_step_gets_its_time_from_the_number_of_steps_in_its_stage(grading, times, order):
    checkpoints = migrated(old_stage("solve", range(4)) | old_stage("pilot", range(2)), grading)
    for index in order:
        state = checkpoints.load("solve", index)
        assert state["time"].item() == times[index] and state["time"].dtype == torch.float64
        assert state["bounds"] is OLD_STEP["bounds"]
    assert checkpoints.load("pilot", 1)["time"].item() == times[2]
    assert not any("time" in state for state in checkpoints.stored.steps.values())


def test_a_stage_that_was_stopped_offers_the_steps_that_it_had():
    checkpoints = migrated(old_stage("solve", [2, 3]))
    assert checkpoints.load("solve", 2)["time"].item() == 2.0
    assert checkpoints.load("solve", 1) is None


def test_a_step_with_a_time_and_a_state_that_is_no_step_pass_unchanged():
    other = {"weights": torch.ones(1)}
    checkpoints = migrated({("solve", 0): NEW_STEP, ("policy", 0): other})
    assert checkpoints.load("solve", 0) is NEW_STEP and checkpoints.load("policy", 0) is other


def test_old_steps_before_one_that_was_computed_again_are_not_offered():
    checkpoints = migrated(old_stage("solve", range(4)) | old_stage("pilot", range(2)))
    assert checkpoints.load("solve", 3)
    checkpoints.save("solve", 2, NEW_STEP)
    # A later process sees only what is stored, and must come to the same conclusion.
    for seen in (checkpoints, migrated(checkpoints.stored.steps)):
        assert seen.load("solve", 2)["time"].item() == 0.7
        assert seen.load("solve", 1) is None and seen.load("solve", 0) is None
        assert seen.load("pilot", 0)["time"].item() == 1.0
