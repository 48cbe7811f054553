"""The tutorials' code, as it is printed."""

import re

import pytest
from matplotlib.image import imread
from support import ROOT


def ran(name, folder):
    code = "\n".join(
        re.findall(r"```python\n(.*?)```", (ROOT / f"docs/{name}.md").read_text(), re.S)
    )
    exec(compile(code, name, "exec"), names := {"__name__": "__main__"})
    assert imread(folder / f"{name}.png").std() > 0.05
    return names


def test_from_a_class_to_a_figure(bare):
    names = ran("tutorial", bare.path)
    values = [names[name].report.value for name in ("game", "planner")]
    assert values == pytest.approx([0.8636, 0.8488], abs=1e-4)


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
