"""A problem's functions, tried where its clouds go: first uncontrolled, and then as solved."""

from dataclasses import replace

import torch

from meanfield_cli.core.rng import Rng
from meanfield_cli.model.base import Problem
from meanfield_cli.model.breaks import Breaks, breaks_of
from meanfield_cli.model.checks.blame import fault
from meanfield_cli.model.checks.probes import Trajectory, forward_path, some_clouds
from meanfield_cli.model.checks.slopes import check_slopes
from meanfield_cli.model.discontinuities import (
    RUNNING,
    jumping,
    jumps_in_the_control,
    spread_of,
    with_jump_slopes,
)
from meanfield_cli.model.stand_in import resized
from meanfield_cli.numerics.simulation.step import Dynamics
from meanfield_cli.settings import MAX_TIME_STEPS, Settings
from meanfield_cli.solvers.backward.knots import knots_of
from meanfield_cli.solvers.backward.pieces import least_counts
from meanfield_cli.solvers.backward.policies import Policy
from meanfield_cli.solvers.backward.sizes import CLOUD_SIZE
from meanfield_cli.solvers.backward.time_grid import TimeGrid
from meanfield_cli.solvers.backward.traits import declared, measured_traits

SOLVED_STEPS = 8
# A check takes up to four times the steps that a model's breaks need.
MOST_BREAK_STEPS = MAX_TIME_STEPS // 8


def surveyed(problem: Problem, settings: Settings, rng: Rng) -> TimeGrid:
    """The problem on the grid that the settings ask for, with its traits."""
    probing, breaks = rng.child("survey"), resolvable_breaks(problem, rng)
    small = resized(problem, CLOUD_SIZE[0], probing)
    path = forward_path(small, probing)
    dynamics = Dynamics.of(problem, rng.child("transition"))
    traits = measured_traits(dynamics, rng.child("traits"))
    if "control_jumps" not in declared(problem):
        traits = replace(traits, control_jumps=jumps_in_the_control(small, path, probing))
    seen = torch.cat([x for _, x in path[-8::7]] or [some_clouds(small, probing)])
    knots = knots_of(small, breaks, seen)
    grid = TimeGrid(
        dynamics, traits, settings.N_T, settings.scheme.grading, knots, settings.is_loose, breaks
    )
    return _with_jumps(grid.with_steps(settings.N_T), settings, small, path, probing)


def resolvable_breaks(problem: Problem, rng: Rng) -> Breaks:
    """Return the problem's breaks in time, and refuse more of them than a grid can hold."""
    breaks = breaks_of(problem, rng)
    if sum(least_counts(problem, breaks)) > MOST_BREAK_STEPS:
        raise fault(
            problem,
            " or ".join(breaks.timed),
            f"depends on t too quickly: it changes abruptly at {len(breaks.knots)} times or more, "
            "which no time grid can follow. Average it over time, or shorten the horizon",
        )
    return breaks


def solved_path(grid: TimeGrid, policy: Policy, rng: Rng) -> Trajectory:
    """A few clouds under the policy, at about `SOLVED_STEPS` times after t0, of which T is one."""
    clouds = policy.follow(grid, some_clouds(grid.problem, rng), rng)
    picked = range(grid.steps, 0, -max(grid.steps // SOLVED_STEPS, 1))
    return [(grid.times[k], clouds[k]) for k in reversed(picked)]


def resurveyed(
    grid: TimeGrid, settings: Settings, small: Problem, path: Trajectory, rng: Rng
) -> TimeGrid | None:
    """A better grid, if the solved `path` meets jumps that the forward process did not."""
    if grid.traits.running_jumps:
        return None  # its slopes are no longer those of its values
    check_slopes(small, path[1::2], rng)
    better = _with_jumps(grid, settings, small, path, rng)
    return None if better.traits == grid.traits else better


def _with_jumps(
    grid: TimeGrid, settings: Settings, small: Problem, path: Trajectory, rng: Rng
) -> TimeGrid:
    if not path:
        return grid
    found, told = jumping(small, path, rng), declared(small)
    running = {name: shared for name, shared in found.items() if name in RUNNING}
    measured = {
        "jumps": grid.traits.jumps or any(name.startswith("terminal") for name in found),
        "running_jumps": bool(running),
        "payoff_jumps": grid.traits.payoff_jumps or "stopping_payoff" in found,
    }
    grid = replace(grid, traits=replace(grid.traits, **measured | told))
    if not grid.traits.running_jumps:
        return grid
    running = running or {next(name for name in RUNNING if hasattr(small, name)): True}
    # An explicit step amplifies detail that is finer than its own noise.
    least = settings.N_T ** (-0.5 if settings.scheme.kind.explicit else -1)
    return grid.with_problem(with_jump_slopes(grid.problem, running, spread_of(path[-1][1]), least))
