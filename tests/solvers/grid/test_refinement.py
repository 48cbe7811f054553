"""Test that the grid stops refining when that cannot help, and keeps its earlier answers."""

import math

import numpy as np
import pytest
from small_models import on_grid, walkers

from meanfield_cli import InputError, Line, SolveError
from meanfield_cli.events import Round, Stage
from meanfield_cli.problems.epidemic import Epidemic
from meanfield_cli.solvers.grid import fixed_point, tactics
from meanfield_cli.solvers.grid import rounds as grid
from meanfield_cli.solvers.grid.limit import MeanFieldLimit
from meanfield_cli.solvers.grid.mesh import Axis, Mesh


def homing(**methods):
    return walkers(None, lambda x: x[..., 0] ** 2 / 2, methods=methods, x0=1.0)


RIGHT = 0.25 + 0.045 * math.log(2)


@pytest.mark.parametrize(
    ("error", "reason"), [(MemoryError, "would not fit in memory"), (SolveError, "no better")]
)
def test_a_round_that_fails_leaves_the_earlier_one(monkeypatch, error, reason):
    rounds, solved = [], MeanFieldLimit.solve

    def failing(*arguments):
        if rounds:
            raise error
        return solved(*arguments)

    monkeypatch.setattr(MeanFieldLimit, "solve", failing)
    listener = lambda event: isinstance(event, Round) and rounds.append(event)  # noqa: E731
    report = on_grid(homing(), accuracy=1e-6, listener=listener).report
    assert report.value == rounds[0].value and abs(report.value - RIGHT) < report.value_error
    assert reason in report.warnings[0]


def test_a_mesh_that_would_not_fit_is_not_tried(monkeypatch):
    monkeypatch.setattr(grid, "memory_available", lambda: 1e9)
    solution = on_grid(homing(), accuracy=1e-6)
    assert solution.report.refinements == 0 and "memory" in solution.report.warnings[0]
    with pytest.raises(InputError, match="does not fit in memory"):
        on_grid(homing(), N_T=10_000)


def test_what_has_not_converged_is_not_refined(monkeypatch):
    monkeypatch.setattr(fixed_point, "MOST_RESPONSES", 0)
    monkeypatch.setattr(tactics, "MOST_FAILURES", 0)
    events = []
    report = on_grid(Epidemic(), listener=events.append).report
    assert sum(isinstance(each, Stage) and "mesh" in each.name for each in events) == 2
    assert "the search for an equilibrium stopped" in report.warnings[0]


def test_a_loose_observable_is_refined_or_suspect():
    """The law is Gaussian, with the mean 1 - t / 2 and the variance 0.045 t (2 - t)."""
    problem = homing(observables=lambda self, t, x, a: {"tail": (14 * t * x[..., 0]).exp()})
    rough = on_grid(problem, max_work=0.01).report
    assert rough.value_error < 1e-3 * RIGHT and "an observable may be off" in rough.warnings[0]
    fine, t = on_grid(problem).report, np.linspace(0, 1, 2001)
    right = np.trapezoid(np.exp(14 * t * (1 - t / 2) + 98 * t**2 * 0.045 * t * (2 - t)), t)
    assert fine.status == "ok" and fine.refinements > 0
    assert abs(fine.observables["tail"].mean - right) < fine.observables["tail"].ci95


def test_an_observable_near_zero_is_judged_against_a_floor():
    methods = {"observables": lambda self, t, x, a: {"centre": x[..., 0].mean(1)}}
    report = on_grid(walkers(lambda t, x: x[..., 0] ** 2, methods=methods, std0=0.3)).report
    assert report.status == "ok" and abs(report.observables["centre"].mean) < 1e-5


def test_a_long_axis_moves_its_masses_without_a_dense_matrix():
    old, new = (Mesh([Axis(0, Line(0, 1), np.linspace(0, 1, n))], 1) for n in (100_001, 200_001))
    mass = old.volumes * 2 * old.points[:, 0]
    moved = new.transferred(old, mass, is_mass=True)
    np.testing.assert_allclose(moved[2:-2], (new.volumes * 2 * new.points[:, 0])[2:-2], 1e-6)
