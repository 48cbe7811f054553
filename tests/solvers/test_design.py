"""Test that new schemes and poolings plug in, and that no solver reads a reference value."""

import math

import pytest
import torch
from support import BRIEF, GLANCE, SOLVED

from meanfield_cli import FastTraining, Net, PaperTraining, Scheme, load, solve
from meanfield_cli.core.calculus import derivative, tracked
from meanfield_cli.kinds import POOLINGS, SCHEMES, PoolingKind, SchemeKind
from meanfield_cli.problems.hjb import HJB
from meanfield_cli.problems.systemic import Systemic
from meanfield_cli.solvers.backward.interval import Expectation
from meanfield_cli.solvers.backward.networks.base import Labels
from meanfield_cli.solvers.backward.scheme import ExplicitScheme
from meanfield_cli.solvers.dbdp.networks.poolings import MeanEncoder
from meanfield_cli.solvers.lagrangian.audit.extrapolated_value import Audit


class Heedless(ExplicitScheme):
    """A toy scheme that drops H, so that its answer is E[G] and no other scheme's."""

    def train(self, interval, x, rng, regression):
        x = tracked(x)
        value = self.target(interval, None, x, rng)
        labels = Labels(value.detach(), derivative(value, x, graph=False))
        regression.fit_gradient(labels)
        regression.fit_value(labels)

    def target(self, interval, now, x, rng):
        return Expectation(interval, x, rng).of(interval.ahead.value)


class Doubled(MeanEncoder):
    def __init__(self, recipe):
        super().__init__(recipe, factor=2)


@pytest.mark.slow
def test_a_scheme_takes_its_own_file_a_registry_line_and_a_yaml(work, monkeypatch):
    monkeypatch.setitem(SCHEMES, "heedless", SchemeKind(f"{__name__}:Heedless"))
    (work.path / "scheme").mkdir()
    (work.path / "scheme/heedless.yaml").write_text("name: heedless")
    words = ["scheme=heedless", "N=40", "N_T=4", "problem.kappa=0", *BRIEF, "train.clouds=64"]
    work.ok("-cd", ".", *words, "train.level_budget=0", "plots=true", "hydra.run.dir=run")
    solution = load("run")
    assert solution.value(0, [0.0] * 40) == pytest.approx(1 - 1 / 40, rel=0.03)
    assert solution.report.value_error > 0.5


@pytest.mark.slow
def test_so_does_a_pooling(monkeypatch):
    monkeypatch.setitem(POOLINGS, "doubled", PoolingKind(f"{__name__}:Doubled"))
    problem = Systemic(N=40)
    solution = solve(problem, N_T=6, net=Net(pooling="doubled"), **SOLVED)
    assert type(solution.model.steps[0].U.encoder) is Doubled
    assert solution.report.raw_value == pytest.approx(problem.recursion_value(6), rel=0.03)


class Sealed(Systemic):
    def references(self):
        pytest.fail("a solver asked for a reference")

    def equilibrium_references(self):
        pytest.fail("a solver asked for a reference")

    def exact_value(self, t, x):
        pytest.fail("a solver asked for the exact value")

    def riccati(self, *given):
        pytest.fail("a solver asked for the closed form")


@pytest.mark.parametrize(
    "options",
    [
        *({"scheme": Scheme(name=name, iterations=2)} for name in SCHEMES if name != "grid"),
        {"scheme": "grid", "N_T": 8},
        {"accuracy": 0.1, "max_work": 0.01},
        {"goal": "nash", "max_work": 0.01},
        {"train": PaperTraining(batch=4, first_iterations=2, iterations=2)},
    ],
)
@pytest.mark.slow
def test_no_solver_calls_a_reference(options):
    train = FastTraining(clouds=16, first_iterations=2, iterations=1, pilots=1, level_budget=5000)
    solution = solve(
        Sealed(N=math.inf if options.get("scheme") == "grid" else 12, c=1),
        **{"N_T": 3, "train": train, "check": GLANCE} | options,
    )
    assert math.isfinite(solution.report.value)


@pytest.mark.parametrize("options", [{}, {"accuracy": 0.1}])
@pytest.mark.slow
def test_scoring_changes_no_network_and_the_correction_is_the_gap_to_the_raw_value(
    monkeypatch, options
):
    seen = []

    def audit(grid, timeline, *others):
        seen.append((timeline, {key: value.clone() for key, value in timeline.state().items()}))
        return Audit(grid, timeline, *others)

    monkeypatch.setattr("meanfield_cli.solvers.lagrangian.audit.value.Audit", audit)
    solution = solve(HJB(N=5), N_T=3, **SOLVED, **options)
    for timeline, before in seen:
        assert all(value.equal(before[key]) for key, value in timeline.state().items())
    report = solution.report
    assert seen and report.value - report.raw_value == pytest.approx(report.correction) != 0
    assert float(solution.value(0, torch.zeros(5).double())) == pytest.approx(report.value)
