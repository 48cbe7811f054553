"""Test that the stored runs, exported names and class paths of earlier releases still work."""

import importlib
import json
import shutil
import warnings
from unittest import mock

import numpy as np
import pytest
from support import ROOT

import meanfield_cli
from meanfield_cli import ModelChanged, OutsideTrainedRange, load
from meanfield_cli.cli.config.plan import make_plan
from meanfield_cli.io.blueprint import flattened
from meanfield_cli.io.checkpoints import FileCheckpoints
from meanfield_cli.io.run_folder import RunFolder

STORED = ROOT / "tests/stored/release"
EXPECTED = json.loads((STORED / "expected.json").read_text())
SECOND = ROOT / "tests/stored/release2"
EXPECTED_SECOND = json.loads((SECOND / "expected.json").read_text())
THIRD = ROOT / "tests/stored/release3"
EXPECTED_THIRD = json.loads((THIRD / "expected.json").read_text())


@pytest.fixture
def stored(work):
    shutil.copytree(STORED, work.path, dirs_exist_ok=True)
    return work


def assert_evaluates_as_it_did(name, tolerance, expected=EXPECTED):
    with warnings.catch_warnings(action="error", category=ModelChanged):
        solution = load(name)
    assert solution.report.value == pytest.approx(expected[name]["value"], rel=tolerance)
    for method, t, cloud, result in expected[name]["calls"]:
        with warnings.catch_warnings(action="ignore", category=OutsideTrainedRange):
            found = getattr(solution, method)(t, cloud)
        np.testing.assert_allclose(found, result, rtol=tolerance, atol=tolerance / 100)


@pytest.mark.parametrize("name", [name for name in EXPECTED if name != "stopped"])
def test_a_stored_run_evaluates_as_it_did(stored, name):
    assert_evaluates_as_it_did(name, 1e-9)


@pytest.mark.slow
def test_a_stopped_run_resumes_from_its_checkpoints_with_all_its_result_keys(stored):
    stored.ok("resume", "stopped")
    # Its last two steps are trained here, with this machine's rounding.
    assert_evaluates_as_it_did("stopped", 1e-5)
    assert set(stored.result("softmax")) <= set(stored.result("stopped"))


def test_a_stored_sweep_is_summarised_again(stored):
    mean = (EXPECTED["sweep/0"]["value"] + EXPECTED["sweep/1"]["value"]) / 2
    assert f"{mean:.6g}" in stored.ok("resume", "sweep").out


@pytest.mark.slow
def test_a_stored_run_is_repeated_to_the_same_value(stored):
    stored.ok("rerun", "deepderset", "check.steps=2", "hydra.run.dir=again")
    assert stored.result("again")["value"] == pytest.approx(EXPECTED["deepderset"]["value"], 1e-5)


def test_a_stored_run_warns_if_its_model_has_changed(stored):
    model = stored.path / "steering.py"
    model.write_text(model.read_text().replace("self.price *", "10 * self.price *"))
    with pytest.warns(ModelChanged, match="Steering has changed"):
        load("own")


def assert_keeps_its_fingerprint(run):
    words = [f"{group}={choice}" for group, choice in run.record()["choices"].items()]
    words += [f"{key}={json.dumps(value)}" for key, value in flattened(run.config()).items()]
    words = [word.replace("Infinity", "inf") for word in words]
    assert make_plan(words).jobs[0].fingerprint == run.record()["tags"]["fingerprint"]


@pytest.mark.parametrize("name", ["second_order", "softmax", "global_policy", "deep_bsde"])
def test_every_stored_key_can_still_be_typed_and_keeps_its_fingerprint(name):
    assert_keeps_its_fingerprint(RunFolder(STORED / name))


def test_exported_names_and_the_paths_of_classes():
    names = """Check ControlProblem Explore FastTraining FullyNonlinearPDE InputError MfsolveError
    Net OtherCloudSize OutsideTrainedRange PaperTraining Reference Report Scheme SemilinearPDE
    Settings Solution SolveError StorageError fit load solve"""
    assert set(names.split()) <= set(meanfield_cli.__all__)
    assert all(getattr(meanfield_cli, name).__name__ == name for name in meanfield_cli.__all__)
    paths = """assets.Assets basket.Basket cva.CVA
    default_risk.DefaultRisk different_rates.DifferentRates hjb.HJB toy.Toy
    fit_functions.FitFunction initial_law.Moments mean_variance.MeanVariance min_lq.MinLQ
    systemic.Systemic"""
    for module, name in (path.split(".") for path in paths.split()):
        assert getattr(importlib.import_module(f"meanfield_cli.problems.{module}"), name)


@pytest.mark.parametrize("name", [name for name in EXPECTED_SECOND if name != "stopped"])
def test_a_run_of_the_second_release_evaluates_as_it_did(bare, name):
    shutil.copytree(SECOND / name, name)
    # A spline network has large weights that cancel, and sums them in another order now.
    assert_evaluates_as_it_did(name, 1e-5, EXPECTED_SECOND)


@pytest.mark.slow
def test_a_run_that_the_second_release_stopped_in_its_second_round_resumes(work):
    shutil.copytree(SECOND, work.path, dirs_exist_ok=True)
    with mock.patch.object(FileCheckpoints, "save", autospec=True) as save:
        work.ok("resume", "stopped")
    assert "solve" not in {call.args[1] for call in save.call_args_list}
    result, then = work.result("stopped"), EXPECTED_SECOND["stopped"]
    assert abs(result["value"] - then["value"]) < result["value_error"] + then["value_error"]
    assert set(work.result("semi_lagrangian")) <= set(result)


@pytest.mark.parametrize("name", ["semi_lagrangian", "game", "bermudan", "american", "limit"])
def test_a_config_of_the_second_release_keeps_its_fingerprint(name):
    assert_keeps_its_fingerprint(RunFolder(SECOND / name))


@pytest.mark.parametrize("name", EXPECTED_THIRD)
def test_a_run_of_the_third_release_evaluates_as_it_did(bare, name):
    shutil.copytree(THIRD / name, name)
    assert_evaluates_as_it_did(name, 1e-9, EXPECTED_THIRD)
    then = EXPECTED_THIRD[name]
    moments = load(name).moments(then["times"])
    for column, values in then["moments"].items():
        np.testing.assert_allclose(moments[column], values, rtol=1e-6, atol=1e-9)


@pytest.mark.slow
def test_a_galerkin_run_that_the_third_release_stopped_resumes(work):
    shutil.copytree(THIRD / "stopped", "stopped")
    with mock.patch.object(FileCheckpoints, "save", autospec=True) as save:
        work.ok("resume", "stopped")
    assert "pilot 1" not in {call.args[1] for call in save.call_args_list}
    result, then = work.result("stopped"), EXPECTED_THIRD["galerkin"]
    assert abs(result["value"] - then["value"]) < then["value_error"]


def test_a_calibration_of_the_third_release_is_summarised_again(work):
    shutil.copytree(THIRD / "calibration", "calibration")
    assert "0.651" in work.run("resume", "calibration").out
    assert load("calibration/3").problem.sigma == pytest.approx(0.651459, 1e-5)


@pytest.mark.parametrize(("version", "start"), [(1, 0.0), (2, 1.0), (3, 1.0), (4, 1.0)])
def test_each_format_opens(version, start):
    solution = load(ROOT / f"tests/stored/format{version}")
    assert solution.value(0, np.full(3, start)) == pytest.approx(solution.report.value, rel=1e-9)


def test_a_stored_model_keeps_its_parameters_under_names_that_a_new_one_may_not_use(bare):
    shutil.copytree(THIRD / "own_names", "own_names")
    problem = load("own_names").problem
    assert (problem.exit_cost, problem.observables, problem.has_observables) == (5.0, 3, False)
    with pytest.raises(meanfield_cli.InputError, match="rename it"):
        type(problem).__base__()
