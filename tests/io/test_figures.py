"""Test what the figures of a solution show: laws, point masses, regimes, the plane and labels."""

import math

import numpy as np
import pandas as pd
import pytest
from games import TwoGroups
from PIL import Image
from scipy import stats
from small_models import on_grid, walkers
from support import ROOT

from meanfield_cli import Circle, InputError, Line, Regime, StorageError, solve
from meanfield_cli.io.display.figures.policy import _conditional_mean
from meanfield_cli.io.display.tabular import latex_text
from meanfield_cli.problems.aiyagari import Aiyagari
from meanfield_cli.problems.epidemic import Epidemic

ROUGH = {"accuracy": 0.02}
# These are the constant drift and the volatility of the population in the plane.
SPEEDS, SIGMA = np.array([1.0, -0.5]), 0.3


def plotted(plot, folder, *arguments, **options):
    """Call a method that plots, and return its figure and the data that it saved."""
    figure = plot(*arguments, path=folder / "figure.svg", **options)
    return figure, pd.read_csv(folder / "figure.csv")


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.fixture(scope="module")
def economy():
    return solve(Aiyagari(), goal="nash", **ROUGH)


@pytest.fixture(scope="module")
def drifting():
    """A terminal cost that is linear makes the control the constant SPEEDS."""
    lives_in = {"_east": Line(), "$north$": Line()}
    ending = lambda x: -x @ x.new_tensor(SPEEDS)  # noqa: E731
    methods = {"controls": ("u_$", "v")}
    return on_grid(walkers(None, ending, SIGMA, lives_in, methods, std0=SIGMA), **ROUGH)


def test_a_stationary_law_has_a_curve_for_each_regime_and_a_point_mass(economy, tmp_path):
    figure, data = plotted(economy.plot_law, tmp_path)
    held = economy.law().query("wealth == 0 and skill == 1")["mass"].item()
    (atom,) = data.dropna().itertuples()
    assert (atom.wealth, atom.skill, atom.point_mass) == (0, 1, pytest.approx(held))
    assert [text.get_text() for text in figure.axes[0].texts] == [f"point mass {held:.1%}"]
    for skill, curve in data[data["point_mass"].isna()].groupby("skill"):
        spread = np.trapezoid(curve["density"], curve["wealth"])
        assert spread + held * (skill == 1) == pytest.approx(0.5, abs=0.005)


def test_a_stationary_policy_has_no_times_and_its_legend_hides_nothing(economy):
    (ax,) = (figure := economy.plot_policy()).axes
    assert legend_of(ax) == ["skill = 1", "skill = 2"] and ax.get_ylabel() == "consumption"
    assert len({line.get_color() for line in ax.lines}) == len(ax.lines) == 2
    figure.draw_without_rendering()
    assert ax.get_legend().get_window_extent().y0 >= ax.bbox.y1


def test_absorbed_mass_is_no_density_and_has_no_control(tmp_path):
    """A Brownian motion from 1 has hit 0 by the time t with the probability 2 Phi(-1 / sqrt t)."""
    solution = on_grid(walkers(sigma=1.0, lives_in={"x": Line(0, walls="absorb")}, x0=1.0), **ROUGH)
    _, data = plotted(solution.plot_law, tmp_path, times=[0, 0.5, 1])
    atoms = data.dropna()
    assert list(atoms["x"]) == pytest.approx([1, 0, 0], abs=0.01)
    right = [1, *(2 * stats.norm.cdf(-(t**-0.5)) for t in (0.5, 1))]
    assert list(atoms["point_mass"]) == pytest.approx(right, abs=0.01)
    last = data[data["point_mass"].isna()].query("t == 1")
    images = stats.norm.pdf(last["x"] - 1) - stats.norm.pdf(last["x"] + 1)
    np.testing.assert_allclose(last["density"], images, atol=0.01)
    assert plotted(solution.plot_policy, tmp_path)[1]["x"].min() > 0


def test_a_finite_state_game_shows_the_shares_and_the_control_of_each_state(tmp_path):
    solution = solve(Epidemic(), goal="nash", **ROUGH)
    figure, data = plotted(solution.plot_mean, tmp_path, times=[0, 4])
    assert legend_of(figure.axes[0]) == ["healthy", "ill"]
    assert list(data["mass"]) == pytest.approx([*solution.law(0)["mass"], *solution.law(4)["mass"]])
    (ax,) = solution.plot_policy().axes
    assert ax.get_xlabel() == "time" and ax.lines[1].get_ydata() == pytest.approx(1)


@pytest.mark.slow
def test_two_populations_are_drawn_apart(tmp_path):
    solution = on_grid(TwoGroups(N=math.inf), **ROUGH)
    figure, data = plotted(solution.plot_law, tmp_path, times=[0, 1])
    assert len(figure.axes[0].images) == 2
    peaks = data.query("t == 0").set_index("x1").groupby("x2")["density"].idxmax()
    assert list(peaks) == pytest.approx(TwoGroups.start, abs=0.05)
    means = plotted(solution.plot_mean, tmp_path)[1].query("t == 0")
    assert list(means["mean"]) == pytest.approx(TwoGroups.start, abs=0.01)


def test_a_constant_is_a_flat_line_and_a_circle_has_no_ends(tmp_path):
    def observables(self, t, x, a):
        return {
            "one": 1 + 1e-12 * math.sin(9 * t) + 0 * x[..., 0],
            "zero": 1e-13 * t + 0 * x[..., 0],
        }

    methods = {"observables": observables, "initial_density": lambda self, x: 1 + 0 * x[..., 0]}
    solution = on_grid(walkers(lives_in={"angle": Circle(0, 2)}, methods=methods), **ROUGH)
    for name in ("one", "zero"):
        assert np.ptp(solution.plot_mean(name).axes[0].get_ylim()) > 0.1
    assert list(plotted(solution.plot_law, tmp_path, times=[1])[1]["density"]) == pytest.approx(
        [0.5] * len(solution.law(1)), 0.01
    )


@pytest.mark.slow
def test_the_plane_has_one_scale_and_short_arrows_along_the_drift(drifting, tmp_path):
    figure, data = plotted(drifting.plot_plane, tmp_path, "$north$", "_east", times=[0.2, 1])
    assert len({ax.images[0].get_clim() for ax in figure.axes}) == 1
    for (t, rows), ax in zip(data.groupby("t"), figure.axes, strict=True):
        law = stats.multivariate_normal(t * SPEEDS, SIGMA**2 * (1 + t))
        right = law.pdf(rows[["_east", "$north$"]])
        assert abs(rows["density"] - right).max() < 0.15 * right.max()
        (arrows,) = ax.collections
        assert pytest.approx(SPEEDS[0] / SPEEDS[1], 0.05) == arrows.V / arrows.U
        assert abs(arrows.V).max() < 0.1 * np.ptp(ax.get_ylim())
    assert figure.axes[0].get_xlabel() == r"\$north\$"


@pytest.mark.slow
def test_the_overview_shows_every_coordinate_and_control_by_name(drifting):
    labels = {ax.get_ylabel().strip() for ax in drifting.plot().axes}
    assert {"_east", r"\$north\$", r"u_\$", "v"} <= labels


@pytest.mark.slow
def test_an_animation_has_a_frame_for_each_time_and_spares_a_users_file(drifting, tmp_path):
    for name, coordinates in (("plane", ()), ("curve", ("_east",))):
        path = drifting.animate(tmp_path / f"{name}.gif", *coordinates, times=[0, 0.5, 1])
        with Image.open(path) as image:
            first = np.array(image.convert("L"), float)
            image.seek(2)
            assert image.n_frames == 3 and abs(np.array(image.convert("L")) - first).mean() > 1
    path.write_text("mine")
    with pytest.raises(StorageError, match="did not write it"):
        drifting.animate(path)


@pytest.mark.slow
def test_a_figure_that_cannot_be_drawn_is_refused_with_the_reason(economy, drifting, tmp_path):
    ax = economy.plot_law().axes[0]
    for call, cause in [
        (lambda: economy.plot_plane(), "needs two continuous coordinates"),
        (lambda: economy.plot_plane("wealth", "skill"), "skill is not a continuous coordinate"),
        (lambda: drifting.plot_plane("_east", "_east"), "not _east twice"),
        (lambda: drifting.plot_plane("_eats"), "Did you mean '_east'"),
        (lambda: drifting.plot_plane(times=[0, 1], ax=ax), "each panel of this figure"),
        (lambda: drifting.plot_policy(name="control1"), "unknown control"),
        (lambda: drifting.animate(tmp_path / "law.mp4"), "must end in .gif"),
        (lambda: economy.animate(tmp_path / "law.gif"), "stationary law does not move"),
    ]:
        with pytest.raises(InputError, match=cause):
            call()
    assert not list(tmp_path.iterdir())


def test_a_regime_with_many_values_gets_a_few_curves(tmp_path):
    lives_in = {"x": Line(), "mass": Regime(range(12), np.ones((12, 12)))}
    solution = on_grid(
        walkers(ending=lambda x: x.prod(2) / 12, lives_in=lives_in, std0=0.3), **ROUGH
    )
    _, data = plotted(solution.plot_policy, tmp_path, [0.9])
    assert sorted(set(data["mass"])) == [0, 3, 6, 8, 11]
    shares = plotted(solution.plot_law, tmp_path, "mass")[1].groupby("t")["mass_"].sum()
    assert list(shares) == pytest.approx([1] * len(shares))


def test_a_sampled_policy_keeps_a_sharp_turn_and_loses_its_scatter():
    x, noise = np.random.default_rng(0).standard_normal((2, 4000))
    mass = np.full(len(x), 1 / len(x))
    places, means = _conditional_mean(x, np.tanh(4 * x), mass)
    assert abs(means - np.tanh(4 * places)).max() < 0.02
    places, means = _conditional_mean(x, x + 0.5 * noise, mass)
    assert abs(np.diff(means) / np.diff(places) - 1).max() < 0.3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("run", "names"),
    [
        ("release3/grid_regimes", {"policy", "law", "mean"}),
        ("release3/galerkin_game", {"policy", "law", "mean", "paths"}),
        ("release/global_policy", {"policy", "law", "mean"}),
        ("release2/bermudan", {"derivative", "exercise"}),
    ],
)
def test_stored_runs_of_each_solver_are_plotted(bare, run, names):
    bare.ok("plot", ROOT / "tests/stored" / run, "--format", "svg", "-o", "out")
    assert names <= {path.stem for path in bare.path.glob("out/*.svg")}
    assert all(len(pd.read_csv(f"out/{name}.csv")) for name in names)


@pytest.mark.slow
def test_the_command_animates_a_run_and_draws_nothing_for_an_unknown_name(bare):
    run = ROOT / "tests/stored/release3/grid_regimes"
    outcome = bare.run("plot", run, "--y", "nothing", "-o", "out")
    assert outcome.code == 2 and not (bare.path / "out").exists()
    bare.ok("plot", run, "--format", "gif", "-o", "out")
    with Image.open("out/law.gif") as image:
        assert image.n_frames > 10


def test_latex_has_true_minus_signs_and_writes_tiny_errors_concisely():
    table = pd.DataFrame(
        {
            "r_1": ["0.0269508 \u00b1 0.0000039", "-0.03120 \u00b1 0.00012"],
            "K": ["3.1 \u00b1 1.2"] * 2,
        }
    )
    assert latex_text(table).splitlines()[2:6] == [
        r"r\_1 & K \\",
        r"\hline",
        r"0.0269508(39) & 3.1 $\pm$ 1.2 \\",
        r"$-$0.03120(12) & 3.1 $\pm$ 1.2 \\",
    ]
