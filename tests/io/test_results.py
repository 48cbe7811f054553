"""Test that infinite errors survive JSON, and that rounded times stay within the horizon."""

import json
import math
import shutil

import numpy as np
import pytest
from support import GLANCE, ROOT

from meanfield_cli import FastTraining, InputError, load, solve
from meanfield_cli.problems.systemic import Systemic


def test_an_infinite_error_loads_as_infinite(tmp_path):
    run = shutil.copytree(ROOT / "tests/stored/release3/grid", tmp_path / "run")
    result = json.loads((run / "result.json").read_text())
    result["error_parts"]["mesh"] = result["value_error"] = result["value_ci95"] = None
    (run / "result.json").write_text(json.dumps(result))
    report = load(run).report
    assert report.error_parts.mesh == report.error_parts.total == math.inf
    assert report.value_error == report.value_ci95 == math.inf
    assert report.error_parts.box == result["error_parts"]["box"] and report.lower_bound is None


def test_probing_times_never_pass_the_horizon():
    for hundredths in range(31, 200):
        for t0 in (0.0, 0.3):
            problem = Systemic(t0=t0, T=hundredths / 100)
            assert all(problem.probing_times(count)[-1] <= problem.T for count in (11, 51, 101))


@pytest.mark.slow
def test_a_deepset_is_drawn_up_to_a_horizon_that_rounds_upwards():
    train = FastTraining(clouds=24, pilots=0, level_budget=0)
    solution = solve(Systemic(N=3, T=0.88), N_T=2, train=train, check=GLANCE, max_work=0.01)
    assert solution.plot_mean().axes[0].lines[0].get_xdata()[-1] == 0.88


def test_a_time_that_is_rounded_past_either_end_is_that_end():
    solution = load(ROOT / "tests/stored/release3/grid")
    T = solution.problem.T
    assert list(solution.moments([0.3 - 3 * 0.1, np.nextafter(T, 2 * T)]).index) == [0, T]
    with pytest.raises(InputError, match="t must be at most"):
        solution.moments([1.0001 * T])
