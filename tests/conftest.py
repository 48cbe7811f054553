"""Set up the test process, and provide the fixtures that give a test its own working folder."""

import os
import shutil

import pytest
import torch
from hypothesis import settings
from support import Workspace

from meanfield_cli.cli.process import keep_freed_memory, tune_interpreter
from meanfield_cli.cli.tracking.store import Store, quiet_mlflow

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
torch.set_num_threads(1)
tune_interpreter()
keep_freed_memory()
quiet_mlflow()
os.environ["OMP_NUM_THREADS"] = "1"
# Without bytecode, each of many commands would compile the package again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
for name in ("MLFLOW_TRACKING_URI", "MLFLOW_EXPERIMENT_NAME", "MLFLOW_RUN_ID"):
    os.environ.pop(name, None)


def pytest_collection_modifyitems(items):
    """Quick tests go last, so that no worker is left alone with a long one."""
    items.sort(key=lambda item: item.get_closest_marker("slow") is None)


@pytest.fixture(scope="session")
def empty_store(tmp_path_factory):
    """Create an empty MLflow database once for all tests, since that takes seconds."""
    path = tmp_path_factory.mktemp("store") / "mlflow.db"
    Store(str(path))
    return path


@pytest.fixture
def bare(tmp_path, monkeypatch, capsys):
    """Yield a `Workspace` in an empty current folder, and kill its processes afterwards."""
    monkeypatch.chdir(tmp_path)
    workspace = Workspace(tmp_path, capsys)
    yield workspace
    workspace.close()


@pytest.fixture
def work(bare, empty_store):
    """Return a `Workspace` whose outputs/ folder already holds an empty MLflow database."""
    (bare.path / "outputs").mkdir()
    shutil.copy(empty_store, bare.path / "outputs")
    return bare
