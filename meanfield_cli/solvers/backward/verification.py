"""This module runs the searches for a better solution, and adds their findings to the report.

Residuals cannot tell a local optimum from the global one. The searches, which are in `search`, look
for a lower minimum of the Hamiltonian and for a cheaper region of the state space.
"""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from meanfield_cli.core.rng import Rng
from meanfield_cli.model.checks.probes import Trajectory
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.timing import SCANNED_TIMES
from meanfield_cli.model.wells import REACH
from meanfield_cli.solvers.backward.method import Method
from meanfield_cli.solvers.backward.networks.timeline import Timeline
from meanfield_cli.solvers.backward.search.controls import saving_in_other_wells
from meanfield_cli.solvers.backward.search.regions import RegionSearch, Trip
from meanfield_cli.solvers.backward.time_grid import TimeGrid
from meanfield_cli.solvers.outcome import Outcome

# A search finds only a part of what could be saved, so the error grows by this multiple of it.
MARGIN = 2.0


class Searched(NamedTuple):
    """An `outcome` with the searches' findings, and the `trip` to a cheaper region, if any."""

    outcome: Outcome
    trip: Trip | None


def searched(
    method: Method, outcome: Outcome, grid: TimeGrid, path: Trajectory, rng: Rng
) -> Searched:
    """Run both searches around the solved `path`, whose clouds belong to the problem of `grid`.

    A saving that is found widens the report's error, under the cause "search", and adds advice to
    the outcome. The report's `searched` records how far each check went. A problem without a
    control gets only that record.
    """
    problem, model, report = grid.problem, outcome.model, outcome.report
    planner, extents, advice, trip = not method.settings.is_game, dict[str, str](), {}, None
    assert isinstance(model, Timeline)
    if method.grid.breaks.timed:
        extents["time"] = f"{SCANNED_TIMES} times, and each change of a branch in t"
    if not planner:
        extents["equilibria"] = "one equilibrium"
    if math.isinf(problem.T):
        extents["horizon"] = f"the law until t = {path[-1][0]:.3g}"
    if not isinstance(problem, ControlProblem):
        return Searched(replace(outcome, report=replace(report, searched=extents)), None)
    # A model may raise any error at such distant controls and states. That search is then left out
    # of the report's `searched`.
    with suppress(Exception), problem.situated(method.population):
        if method.may_have_wells(problem, path[0][1]):
            at = partial(method.instant, model, problem)
            saving = saving_in_other_wells(problem, path, at, planner, rng.child("wells"))
            extents["control"] = f"controls up to {REACH:g} times the usual size"
            report = report.widened("search", MARGIN * saving.amount)
            advice["search"] = (
                f"the Hamiltonian is lower near the control {_numbers(saving.control)}, so define "
                "a minimiser that finds it"
            )
    with suppress(Exception):
        search = RegionSearch(
            problem,
            path,
            method.search_times(model),
            partial(method.solved_control, model),
            planner,
            method.population,
            method.settings.net.kind.symmetric,
            rng.child("regions"),
        )
        found = search.cheaper()
        extents |= {"region": search.extent} if search.count else {}
        # A saving within the value's error does not show a better region, since any slightly more
        # accurate control could achieve it.
        if found and found.saving.mean - 2 * found.saving.ci95 > outcome.report.value_error:
            trip, report = found.trip, report.widened("search", MARGIN * found.saving.mean)
            advice["search"] = _advice_for(found.trip, found.saving.mean, problem, method)
    if not (report.error_parts and report.error_parts.search > 0):
        advice = {}
    report = replace(report, searched=extents)
    return Searched(replace(outcome, report=report, advice=outcome.advice | advice), trip)


def _advice_for(trip: Trip, saving: float, problem: ControlProblem, method: Method) -> str:
    """Return the part of a warning that describes a cheaper trip, and what follows from it."""
    ends = zip(problem.named_coordinates, trip.places[-1].tolist(), strict=True)
    place = ", ".join(f"{name} = {value:.3g}" for name, value in ends)
    until = f" until t = {trip.until:.3g}" if trip.until < trip.times[-1] else ""
    cure = "so this solution is only a local one"
    if problem.is_finite_on_whole_space and not method.crosses_ridges:
        changes = "net=deepset with " * method.settings.net.kind.own + "scheme=semi_lagrangian"
        cure = f"so use {changes}, which starts again from there"
    return (
        f"the constant control {_numbers(trip.push.tolist())}{until} leads to "
        f"{place} and saves {saving:.2g}, {cure}"
    )


def _numbers(values: list[float]) -> str:
    """Format a control for a message: one number, or several in parentheses."""
    listed = ", ".join(f"{value:.3g}" for value in values)
    return listed if len(values) == 1 else f"({listed})"
