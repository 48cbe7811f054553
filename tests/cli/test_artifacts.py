"""What MLflow holds of a run: artifacts that make a whole run, and entries that stay distinct."""

import shutil
from pathlib import Path
from unittest import mock

import pytest
from support import ROOT

from meanfield_cli import StorageError, load
from meanfield_cli.cli.tracking import entries
from meanfield_cli.io.run_folder import RunFolder
from meanfield_cli.io.sources.local import Sources

MODEL = """
from pathlib import Path

from meanfield_cli import ControlProblem

NOISE = float(Path(__file__).with_name("my noise.txt").read_text())


class Logged(ControlProblem):
    weights = None

    def drift(self, t, x, a):
        return a

    def volatility(self, t, x, a):
        return NOISE

    def running_cost(self, t, x, a):
        return (a.square() + x.square()).sum(2)

    def observables(self, t, x, a):
        return {"a.b": 1 + 0 * x[..., 0], "a_b": 2 + 0 * x[..., 0]}
"""
WORDS = ["-cd", "mine", "problem=logged", "N=inf", "scheme=grid", "plots=false"]
WEIGHTS = list(range(2000))


@pytest.fixture
def project(work):
    Path("mine").mkdir()
    for name, text in {
        "logged.py": MODEL,
        "logged.yaml": f"_target_: logged.Logged\nT: 0.2\nweights: {WEIGHTS}",
        "my noise.txt": "0.5",
        "law.csv": "0.5\n-0.25\n1.0\n",
    }.items():
        Path("mine", name).write_text(text)
    return work


def download(work, name):
    """Fetch the artifacts of the run in the folder `name`, and delete that folder."""
    run_id = RunFolder(name).record()["run_id"]
    shutil.rmtree(name)
    Path("downloaded").mkdir()
    return Path(work.client().download_artifacts(run_id, "", "downloaded"))


@pytest.mark.slow
def test_downloaded_artifacts_are_loaded_evaluated_and_repeated(project):
    words = [*WORDS, "problem.initial=mine/law.csv"]
    project.ok(*words, "hydra.run.dir=near")
    project.ok(*words, "problem.T=0.25", "start=near", "hydra.run.dir=run")
    value = project.result("run")["value"]
    for name in ("mine", "near"):
        shutil.rmtree(name)
    folder = download(project, "run")
    assert load(folder).report.value == value
    assert "x_mean" in project.ok("eval", folder, "--moments", "--csv").out
    project.ok("rerun", folder, "hydra.run.dir=again")
    assert project.result("again")["value"] == value
    assert load("again/start").problem.T == 0.2
    for name in ("run.json", "initial.safetensors"):  # Earlier releases logged neither.
        (folder / name).unlink()
    with pytest.raises(StorageError, match="copy it from the run's own folder"):
        load(folder)


@pytest.mark.slow
def test_the_artifacts_of_an_earlier_release_load_and_are_repeated(work):
    shutil.copytree(ROOT / "tests/stored/release2/notebook", "old")
    value = load("old").report.value
    Path("old/run.json").unlink()
    assert load("old").report.value == value
    assert "saved_model" in work.ok("rerun", "old", "--cfg", "job").out


@pytest.mark.slow
def test_long_values_are_marked_and_observables_keep_their_own_metrics(project):
    project.ok(*WORDS, f"tags.note={'x' * 9000}", f"name={'y' * 300}", "hydra.run.dir=run")
    (run,) = project.runs()
    assert f"cut from {len(str(WEIGHTS))} characters" in run.data.params["problem.weights"]
    assert "cut from 9000" in run.data.tags["note"] and "cut from 300" in run.info.run_name
    found = [run.data.metrics[f"observables_{name}"] for name in ("a.b", "a_b")]
    assert found == pytest.approx([1, 2])

    # An earlier release cut the same parameter in another way, and MLflow refuses any change.
    RunFolder("run").update_record(uploaded=False)
    with mock.patch.object(entries, "shortened", lambda text, limit=5000: text[:limit]):
        assert project.ok("resume", "run").err == ""
    assert RunFolder("run").record()["uploaded"]


def test_a_file_that_would_spoil_the_download_is_left_out(tmp_path):
    folder = RunFolder(tmp_path)
    files = dict.fromkeys(["100%.csv", "a#1.csv", "a%20b.csv"], b"1")
    folder.create({}, {"name": "", "search": [], "tags": {}}, None, Sources(files))
    assert [path.name for path in entries.artifacts(folder) if path.suffix == ".csv"] == [
        "100%.csv"
    ]


def test_a_secret_that_an_earlier_release_copied_is_not_uploaded(tmp_path):
    folder, files = RunFolder(tmp_path), dict.fromkeys([".env", "token.txt", "data.txt"], b"1")
    folder.create({}, {"name": "", "search": [], "tags": {}}, None, Sources(files))
    assert (folder.model / ".env").exists()
    assert [path.name for path in folder.artifacts() if folder.model in path.parents] == [
        "data.txt"
    ]


def test_texts_that_differ_only_beyond_the_limit_stay_distinct():
    for cut, limit in ((entries.shortened, 5000), (entries.valid_key, 250)):
        first, second = (cut("a" * 6000 + end) for end in "12")
        assert first != second and len(first) <= limit


def test_no_two_numbers_of_a_result_share_a_metric():
    names = ["a_ci95", "a", "a.ci95", "a.mean", "a+", "a_2B"]
    observables = {name: {"mean": n, "ci95": n + 0.5} for n, name in enumerate(names)}
    references = [{"kind": "published", "value": 10 + n, "rel_error": 20 + n} for n in range(2)]
    found = entries.metrics({"observables": observables, "references": references})
    assert len(set(found.values())) == 2 * len(names) + 4
    assert (found["observables_a"], found["observables_a_ci95"]) == (1, 1.5)
    assert (found["observables_a_ci95-2"], found["reference_published"]) == (0, 10)
