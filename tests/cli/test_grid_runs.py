"""A grid's run from the command line, its folder, and its sweeps."""

import io
import json
import math

import numpy as np
import pandas as pd
import pytest
from worlds import Corridor

from meanfield_cli import OutsideTrainedRange, load, solve
from meanfield_cli.cli.config.plan import make_plan
from meanfield_cli.problems.aiyagari import Aiyagari


@pytest.mark.slow
def test_aiyagari_prints_draws_records_and_repeats(work):
    out = work.ok("problem=aiyagari", "hydra.run.dir=run").out
    rows = {line.split()[0]: line.split()[1] for line in out.splitlines()}
    assert (float(rows["interest"]), float(rows["capital"])) == pytest.approx(
        (0.0466, 0.3019), 1e-3
    )
    result = work.result("run")
    assert (result["scheme"], result["status"], result["notes"]) == ("grid", "ok", [])
    assert result["rel_error"] < 1e-4
    plots = {path.stem for path in work.path.glob("run/plots/*")}
    assert plots == {"law", "control", "drift", "losses"}
    interest = result["observables"]["interest"]["mean"]
    assert work.runs()[0].data.metrics["observables_interest"] == interest
    assert load("run").report.observables["interest"].mean == interest
    (work.path / "x.csv").write_text("cloud,wealth,skill\n1,0,1\n1,0.6,2\n")
    found = json.loads(work.ok("eval", "run", "x.csv", "--t", "9", "--json").out)
    assert found["control"][0][0] == pytest.approx(result["observables"]["wage"]["mean"], 1e-3)
    work.ok("rerun", "run", "plots=false", "hydra.run.dir=again")
    assert work.result("again")["value"] == result["value"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "plots"),
    [
        ("problem=huggett", {"law", "control", "drift"}),
        ("problem=cournot problem.T=inf", {"law", "control", "drift", "mean", "paths"}),
        ("problem=epidemic problem.T=inf problem.initial=stationary", {"law", "control"}),
        (
            "problem=evacuation scheme.nodes=21 N_T=12",
            {"law", "control", "drift", "mean", "paths", "plane"},
        ),
        ("problem=kuramoto N=inf scheme=grid", {"law", "control", "drift", "mean", "paths"}),
    ],
)
def test_each_kind_of_model_is_drawn_and_loads_as_it_was(work, words, plots):
    work.ok(*words.split(), "hydra.run.dir=run")
    assert {path.stem for path in work.path.glob("run/plots/*")} == plots | {"losses"}
    solution = load("run")
    assert not work.result("run")["notes"] and solution.law()["mass"].sum() == pytest.approx(1)
    cloud = solution.simulate()[0]
    assert solution.value(0, cloud).item() == pytest.approx(solution.report.value, rel=0.02)


@pytest.mark.slow
def test_the_price_of_anarchy_of_an_epidemic(work):
    work.ok("-m", "problem=epidemic", "goal=optimum,nash", "plots=false", "hydra.sweep.dir=s")
    row = pd.read_csv("s/summary.csv").iloc[1]
    assert (
        abs(row["nash_over_optimum"] - 3.173174 / 2.352253) < row["nash_over_optimum_error"] < 1e-3
    )


@pytest.mark.slow
def test_bad_input_leaves_no_folder_and_no_traceback(work):
    outcome = work.run("problem=aiyagari", "scheme=grid", "N=100", "hydra.run.dir=run")
    assert outcome.code == 2 and "set N=inf" in outcome.err and not (work.path / "run").exists()
    outcome = work.run("problem=huggett", "problem.interest=[-0.05,0]", "hydra.run.dir=run")
    assert outcome.code and "widen the range" in outcome.err and "details in" not in outcome.err


@pytest.mark.slow
def test_a_solution_from_python_is_saved_with_its_class_and_its_initial_law(bare):
    for name, problem in (("walls", Corridor(N=math.inf)), ("steady", Aiyagari())):
        solution = solve(problem, goal="nash")
        solution.save(name)
        pd.testing.assert_frame_equal(load(name).law(0.5), solution.law(0.5))
    later = solve(Corridor(N=math.inf, initial=load("walls").law(1)), goal="nash")
    later.save("later")
    with pytest.warns(OutsideTrainedRange, match="beyond the grid|mean of position"):
        assert load("later").control(0, np.array([5.0])) == later.control(0, np.array([5.0]))
    assert len(later.plot().axes) > 3


@pytest.mark.slow
def test_clouds_files_and_tables_use_the_models_names_and_a_run_gives_another_its_law(work):
    work.ok("problem=aiyagari", "plots=false", "hydra.run.dir=run")
    (work.path / "x.csv").write_text("Skill,agent,wealth\n1,1,0.2\n1,2,0.4\n2,3,0.6\n")
    table = pd.read_csv(io.StringIO(work.ok("eval", "run", "x.csv", "--csv").out))
    assert list(table["wealth"]) == [0.2, 0.4, 0.6] and list(table["skill"]) == [1, 1, 2]
    assert list(table["gradient_wealth"]) == pytest.approx(list(-1 / table["control"] / 3), 0.01)
    (work.path / "law.csv").write_text(work.ok("eval", "run", "--law").out)
    for initial in ("run", "law.csv"):
        (job,) = make_plan(["problem=aiyagari", "problem.T=1", f"problem.initial={initial}"]).jobs
        assert job.samples[:, 0].mean() == pytest.approx(0.30192, 1e-3)


@pytest.mark.slow
def test_krusell_and_smiths_economy_starts_from_a_grid_and_answers_to_the_shock(work):
    small = ["N=40", "N_T=4", "train.clouds=100", "check.particles=400", "max_work=0.01"]
    quick = ["problem.discount=0.15", "problem.x0=[1,1,1.01]", "problem.productivities=[1.1,0.9]"]
    work.ok("problem=krusell_smith", *small, *quick, "check.tolerance=0.2", "hydra.run.dir=run")
    result = work.result("run")
    assert (result["scheme"], result["notes"]) == ("galerkin", [])
    # With complete markets the interest rate would be the discount, and savers lower it a little.
    assert 0.13 < result["observables"]["interest"]["mean"] < 0.152
    # With log utility, both are then shares of consumption.
    assert max(result["bellman_residual"], 0.15 * result["exploitability"]["mean"]) < 0.02
    assert {"law", "control", "aggregate"} < {path.stem for path in work.path.glob("run/plots/*")}
    solution = load("run")
    cloud = solution.paths(times=[1.0]).states[0, 0]
    good, bad = (solution.control(0, np.c_[cloud[:, :2], [z] * 40]).mean() for z in (1.1, 0.9))
    assert 1.02 < good / bad < 1.25
