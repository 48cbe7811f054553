"""Nothing that mfsolve writes may replace or delete a file of the user's."""

import shutil
from pathlib import Path
from unittest import mock

import pandas as pd
import pytest
from support import ROOT

from meanfield_cli import NameTaken, StorageError, load
from meanfield_cli.cli.runs.job import execute
from meanfield_cli.events import ignore
from meanfield_cli.io.run_folder import RunFolder, claim_folder

STORED = ROOT / "tests/stored"


@pytest.fixture(scope="module")
def solution():
    return load(STORED / "release3/grid")


def test_a_figures_data_replaces_our_own_table_and_never_the_users(bare, solution):
    Path("law.csv").write_text("mine")
    for times in ([0.0], [0.0, 0.5]):
        with pytest.warns(NameTaken, match=r"law-2\.csv"):
            solution.plot_mean(times=times, path="law.svg")
        assert list(pd.read_csv("law-2.csv")["t"]) == times
    assert Path("law.csv").read_text() == "mine" and not Path("law-3.csv").exists()
    Path("law.svg").write_text("edited")
    with pytest.raises(StorageError, match="did not write it"):
        solution.plot_mean(path="law.svg")
    assert Path("law.svg").read_text() == "edited"


def test_tables_and_figures_of_commands_spare_the_users_files(work):
    shutil.copytree(STORED / "release/sweep", "sweep")
    for name in ("table.md", "figure.png", "sweep/summary.csv"):
        Path(name).write_text("mine")
    assert "did not write it" in work.run("table", "sweep", "-o", "table.md").err
    assert "did not write it" in work.run("figure", "mixtures", "-o", "figure.png").err
    assert "summary-2.csv" in work.ok("resume", "sweep").err
    for name in ("table.md", "figure.png", "sweep/summary.csv"):
        assert Path(name).read_text() == "mine"


@pytest.mark.parametrize(
    "name", ["trials.csv", "error.log", "networks.safetensors", "start/a", "launcher/a", "N=4/a"]
)
def test_a_folder_with_a_name_that_we_write_is_taken(tmp_path, name):
    (tmp_path / "run" / name).parent.mkdir(parents=True)
    (tmp_path / "run" / name).write_text("mine")
    assert claim_folder(tmp_path / "run", ["N=4"]) == tmp_path / "run-2"


def test_a_resumed_run_deletes_only_its_own_log_and_checkpoints(work):
    folder = RunFolder(shutil.copytree(STORED / "release3/stopped", work.path / "run"))
    log, notes = folder.path / "error.log", folder.checkpoints / "notes.txt"
    with mock.patch("meanfield_cli.cli.runs.job._compute", side_effect=KeyError("oops")):
        execute(folder, ignore)
    assert "KeyError" in log.read_text()
    notes.write_text("mine")
    result = {"status": "ok", "value": 1.0, "seconds": 0.0}
    with mock.patch("meanfield_cli.cli.runs.job._compute", return_value=result):
        execute(folder, ignore)
        assert not log.exists() and list(folder.checkpoints.iterdir()) == [notes]
        folder.write_result({"status": "pending"})
        log.write_text("mine")
        execute(folder, ignore)
    assert log.read_text() == "mine"


@pytest.mark.parametrize("exists", [False, True])
def test_a_save_that_fails_at_its_last_step_leaves_nothing(bare, solution, exists):
    rename = Path.rename

    def failing(path, target):
        if Path(target).name in ("run", "run.json"):
            raise OSError(28, "No space left on device")
        return rename(path, target)

    if exists:
        Path("run").mkdir()
        Path("run/notes.txt").write_text("mine")
    before = set(bare.path.rglob("*"))
    with mock.patch.object(Path, "rename", failing), pytest.raises(StorageError, match="No space"):
        solution.save("run")
    assert set(bare.path.rglob("*")) == before
    solution.save("run")
    assert load("run").report.value == solution.report.value
