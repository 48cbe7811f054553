"""Test the commands that reproduce the paper's tables and figures."""

import io

import pandas as pd
import pytest
from matplotlib.image import imread
from support import BRIEF

from meanfield_cli.cli.config.catalogue import builtin_choices
from meanfield_cli.cli.config.plan import make_plan
from meanfield_cli.cli.reproduce.figures import FIGURES
from meanfield_cli.cli.reproduce.tables import Run, compare
from meanfield_cli.io.blueprint import flattened
from meanfield_cli.problems.systemic import Systemic
from meanfield_cli.solvers.dbdp.baselines import comparison


@pytest.mark.slow
def test_a_table_keeps_settings_apart_and_counts_a_seed_once(work):
    cell = ["-m", "experiment=systemic_relu", "N=10", "N_T=15", *BRIEF]
    work.ok(*cell, "seed=0,1", "hydra.sweep.dir=a")
    work.ok(*cell, "seed=1")
    assert work.run(*cell, "seed=0", "problem.c=500").code == 1
    table = pd.read_csv(io.StringIO(work.ok("table", "systemic_relu", "--csv").out))
    ours = table[(table["N"] == 10) & (table["N_T"] == 15)].sort_values("seeds")
    failed, good = (row for _, row in ours.iterrows())
    values = pd.Series([work.result(f"a/{n}")["value"] for n in (0, 1)])
    exact, limit = (known.value for known in Systemic(N=10).references())
    assert (good["seeds"], good["notes"], good["paper mean"]) == (2, "8 missing", 0.259)
    assert [good["mean"], good["std"]] == pytest.approx([values.mean(), values.std()])
    assert good["vs exact %"] == pytest.approx(100 * (values.mean() / exact - 1))
    assert good["vs limit %"] == pytest.approx(100 * (values.mean() / limit - 1))
    assert good["paper rms %"] == pytest.approx(1.939, abs=1e-3)
    assert "problem.c=500" in failed["changes"] and failed["notes"] == "1 failed, 9 missing"
    assert (table["notes"] == "10 missing").sum() == 11
    work.ok("table", "systemic_relu", "-o", "table.tex")
    assert (work.path / "table.tex").read_text().startswith(r"\begin{tabular}")


@pytest.mark.slow
def test_a_fitting_table(work):
    words = [
        "problem=fit_time1",
        "variant=deepset",
        "problem.rounds=1",
        "problem.iterations=5",
        "problem.samples=50",
    ]
    work.ok("experiment=fit_time", *words, "plots=true", "hydra.run.dir=run")
    row = work.ok("table", "fit_time", "--markdown").out.splitlines()[2]
    assert "| 1 stopped at the cap |" in row
    assert f"| {work.result('run')['error']:.2g} | 1 |" in row and row.endswith("| 1e-5 | 67 |")


def test_a_retry_replaces_a_failure():
    jobs = make_plan(["experiment=toy"], multirun=True).jobs
    params = {"variant": "ad_deepset", "seed": "0"}
    runs = [
        Run("failed", params, {}, jobs[0].fingerprint, 1),
        Run("ok", params, {"value": 0.93, "reference_exact": 0.9272}, jobs[0].fingerprint, 2),
        Run("interrupted", params, {}, jobs[0].fingerprint, 3),
    ]
    row = compare("toy", jobs, runs).iloc[0]
    assert (row["seeds"], row["mean"]) == (1, 0.93) and pd.isna(row["notes"])


def test_a_table_says_what_differs():
    words = ["experiment=toy", "variant=ad_deepset"]
    (other,) = make_plan([*words, "scheme=second_order", "scheme.grading=2"], multirun=True).jobs
    params = {key: str(value) for key, value in (flattened(other.config) | other.choices).items()}
    runs = [Run("ok", params, {"value": 0.93}, other.fingerprint, 1)]
    table = compare("toy", make_plan(words[:1], multirun=True).jobs, runs)
    assert table["changes"][0] == "scheme=second_order scheme.grading=2"


def test_tables_and_figures_list_themselves(bare):
    assert len(bare.ok("table").out.splitlines()) == len(builtin_choices("experiment")) == 14
    assert [line.split()[0] for line in bare.ok("figure").out.splitlines()] == list(FIGURES)


@pytest.mark.parametrize("name", FIGURES)
@pytest.mark.slow
def test_every_figure_is_drawn(bare, name, monkeypatch):
    monkeypatch.setattr(comparison, "compared_with_backward", lambda outcome, *others: outcome)
    bare.ok("figure", name, "N=20", "N_T=3", "scheme.iterations=2", *BRIEF)
    assert imread(bare.path / f"outputs/figures/{name}.png").std() > 0.05
