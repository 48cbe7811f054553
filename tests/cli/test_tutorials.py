"""Test that the code in the tutorials runs exactly as it is printed."""

import re
import runpy

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from support import ROOT


def ran(name, folder):
    code = "\n".join(
        re.findall(r"```python\n(.*?)```", (ROOT / f"docs/{name}.md").read_text(), re.S)
    )
    (script := folder / f"{name}.py").write_text(code)
    names = runpy.run_path(str(script), run_name="__main__")
    assert imread(folder / f"{name}.png").std() > 0.05
    return names


@pytest.mark.slow
def test_from_a_class_to_a_figure(bare):
    names = ran("tutorial", bare.path)
    values = [names[name].report.value for name in ("game", "planner")]
    assert values == pytest.approx([0.8636, 0.8488], abs=1e-4)


@pytest.mark.slow
def test_an_economy_and_its_shocks(work):
    """The response is that of a separate program, with upwind differences and implicit steps."""
    names = ran("economy", work.path)
    output = names["easing"]["output"]
    assert np.interp(2, output.index, output) == pytest.approx(0.002864, 5e-3)
    assert names["news"]["output"][0] > names["news"]["output"][1.5] > 0
    assert 0.4 < names["cycle"]["autocorrelation@1"]["output"] < 0.7
    assert (
        names["after"].status == "ok"
        and -0.003 < names["after"].moments([50])["inflation"][50] < -0.001
    )

    for line in re.findall(r"^mfsolve (.*)", (ROOT / "docs/economy.md").read_text(), re.M):
        out = work.ok(*line.split()).out
    (file,) = (work.path / "steady/responses").glob("*.csv")
    table = pd.read_csv(file)
    assert "inflation_ci95" in out and file.with_suffix(".png").exists()
    assert np.interp(2, table["t"], table["output"]) == pytest.approx(0.002864, 5e-3)
    (logged,) = (run for run in work.runs() if "shock.field" in run.data.params)
    assert logged.data.metrics["peak_output"] == pytest.approx(table["output"].max())
    assert "FIELD=SIZE:DECAY" in work.run("respond", "steady", "tightening=1").err
    assert "tightening" in work.run("respond", "steady", "tigtening=1:1").err


@pytest.mark.slow
def test_from_a_solve_to_a_paper(work):
    """The mean holding solves m'' = 2 m - impact m', with m(0) = 1 and m'(1) = -2 m(1)."""

    def mean(t, impact):
        rates = np.roots([1, impact, -2])
        weights = np.linalg.solve([[1, 1], (rates + 2) * np.exp(rates)], [1, 0])
        return weights @ np.exp(rates * t)

    names = ran("study", work.path)
    assert names["moments"]["x_mean"][0.5] == pytest.approx(mean(0.5, 1), 1e-3)
    assert mean(0.5, names["fitted"].fields["impact"]) == pytest.approx(0.45, 1e-3)
    assert (work.path / "law.pdf").read_bytes()[:4] == b"%PDF"

    for line in re.findall(r"^mfsolve (.*)", (ROOT / "docs/study.md").read_text(), re.M):
        out = work.ok(*line.split()).out
    assert out.startswith("t,x_mean,x_mean_ci95,x_std,x_std_ci95,control_mean,")
    drawn = pd.read_csv("impacts/figures/selling.csv").query("goal == 'nash'")
    assert list(drawn["selling"]) == pytest.approx([1 - mean(1, k) for k in (0.5, 1, 1.5)], 1e-3)
    assert r"$\pm$" in (work.path / "impacts.tex").read_text()
