"""The data files and secrets that a model reads, and calibrations of a model that has changed."""

import importlib
import math
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from meanfield_cli import ModelChanged, StorageError, calibrate, load, solve
from meanfield_cli.errors import InputError

MODEL = """
from functools import cache
from pathlib import Path

from meanfield_cli import ControlProblem

HERE = Path(__file__).parent
KEY = {key}.read_text()


@{cached}
def price():
    return float({price}.read_text()) + {more}


class Steering(ControlProblem):
    sigma = 0.5

    def drift(self, t, x, a):
        return a

    def volatility(self, t, x, a):
        return self.sigma

    def running_cost(self, t, x, a):
        return a.square().sum(2)

    def terminal_cost(self, x):
        return price() * x.square().sum(2)
"""
COARSE = {"scheme": "grid", "accuracy": 0.05}
RUN = ["-cd", "mine", "problem=steering", "N=inf", "scheme=grid", "accuracy=0.05", "plots=false"]


def write_model(
    price="(HERE / 'price.txt')", key="(HERE / '.env')", cached="(lambda f: f)", more=0
):
    Path("mine").mkdir(exist_ok=True)
    Path("mine/data_model.py").write_text(
        MODEL.format(price=price, key=key, cached=cached, more=more)
    )
    Path("mine/steering.yaml").write_text("_target_: data_model.Steering")
    for folder in (Path(), Path("mine")):
        (folder / "price.txt").write_text("2")
        (folder / ".env").write_text("KEY=hunter2")


@pytest.fixture
def imported(work, monkeypatch):
    """A function that imports the model afresh, as a new script would, and gives its class."""
    monkeypatch.syspath_prepend(work.path / "mine")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def kind():
        sys.modules.pop("data_model", None)
        importlib.invalidate_caches()
        return importlib.import_module("data_model").Steering

    yield kind
    sys.modules.pop("data_model", None)


def price_in(run):
    return float(load(run).problem.terminal_cost(torch.ones(1, 1, 1)))


def files_with_the_key(*folders):
    paths = (path for folder in folders for path in Path(folder).rglob("*") if path.is_file())
    return [path for path in paths if b"hunter2" in path.read_bytes()]


@pytest.mark.slow
@pytest.mark.parametrize("key", ["(HERE / '.env')", "Path('.env')"])
def test_a_methods_data_travels_with_the_run_and_a_secret_does_not(work, key):
    write_model(key=key)
    work.ok(*RUN, "hydra.run.dir=run")
    Path("mine/price.txt").write_text("5")
    assert price_in("run") == 2 and not files_with_the_key("run", "outputs")
    shutil.rmtree("mine")
    Path(".env").write_text("KEY=another")
    with pytest.warns(ModelChanged, match=r"\.env has changed"):
        assert price_in("run") == 2
    Path(".env").unlink()
    with pytest.warns(ModelChanged, match="put your own"), pytest.raises(InputError):
        load("run")


@pytest.mark.slow
def test_data_that_a_method_reads_from_the_working_folder_is_checked(work):
    write_model(price="Path('price.txt')")
    work.ok(*RUN, "hydra.run.dir=run")
    Path("price.txt").write_text("5")
    with pytest.raises(StorageError, match=r"price\.txt has changed"):
        price_in("run")
    shutil.copy("run/model/price.txt", ".")
    assert price_in("run") == 2


@pytest.mark.slow
def test_save_keeps_data_that_a_cache_hides(imported):
    write_model(cached="cache")
    problem = imported()(N=math.inf)
    problem.terminal_cost(torch.ones(1, 1, 1))
    solve(problem, **COARSE).save("run")
    Path("mine/price.txt").write_text("5")
    assert price_in("run") == 2 and not files_with_the_key("run")


@pytest.mark.slow
def test_save_refuses_data_that_was_edited_after_the_solve(imported):
    write_model()
    solution = solve(imported()(N=math.inf), **COARSE)
    Path("mine/price.txt").write_text("5")
    with pytest.raises(InputError, match=r"price\.txt has changed since the solve"):
        solution.save("run")


@pytest.mark.slow
def test_a_calibrations_folder_refuses_another_model(imported):
    def calibrated(initial):
        problem = imported()(N=math.inf, initial=np.array(initial))
        return calibrate(problem, {"value": right}, ["sigma"], folder="c", **COARSE)

    write_model()
    # With the price 2, v(0, x) = 2 x^2 / 3 + sigma^2 log 3.
    right = 2 / 3 + 0.25 * math.log(3)
    assert calibrated([-1.0, 1.0]).fields == calibrated([-1.0, 1.0]).fields
    with pytest.raises(StorageError, match="`initial` has changed"):
        calibrated([-1.0, 2.0])
    Path("mine/price.txt").write_text("5")
    with pytest.raises(StorageError, match=r"price\.txt has changed"):
        calibrated([-1.0, 1.0])
    write_model(more=1)
    with pytest.raises(StorageError, match=r"data_model\.py has changed"):
        calibrated([-1.0, 1.0])
