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
def test_an_economy_in_transition(bare):
    """With log utility, capital scales as productivity^(1 / (1 - share)), and interest stays."""
    names = ran("economy", bare.path)
    before, paths = names["before"].moments().iloc[0], names["after"].moments()
    assert names["after"].status == names["news"].status == "ok"
    assert paths["capital"].iloc[0] == pytest.approx(before["capital"], rel=1e-3)
    assert paths["capital"].iloc[-1] == pytest.approx(before["capital"] * 1.1 ** (1 / 0.67), 1e-3)
    assert paths["interest"].iloc[0] - 0.009 > paths["interest"].iloc[-1]
    assert paths["interest"].iloc[-1] == pytest.approx(before["interest"], abs=1e-4)
    capital = names["news"].moments([0, 5, 10])["capital"]
    assert capital[5] < capital[0] < capital[10]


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
