"""This module surveys a problem: it probes the model's functions and builds the time grid.

The first survey follows the forward process. A control may take the particles elsewhere, so the
solved process is probed again for discontinuities.
"""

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

# The solved process is probed at about this many times.
SOLVED_STEPS = 8
# A model's breaks may need at most this many steps. The check takes up to four times as many.
MOST_BREAK_STEPS = MAX_TIME_STEPS // 8


def surveyed(problem: Problem, settings: Settings, rng: Rng) -> TimeGrid:
    """Measure the problem's traits, breaks and knots, and return its time grid.

    The grid has `N_T` steps, or more if the model's breaks in time need them.
    """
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
    """Return a few clouds that follow the policy, at about `SOLVED_STEPS` times in (t0, T].

    The last of those times is T.
    """
    clouds = policy.follow(grid, some_clouds(grid.problem, rng), rng)
    picked = range(grid.steps, 0, -max(grid.steps // SOLVED_STEPS, 1))
    return [(grid.times[k], clouds[k]) for k in reversed(picked)]


def resurveyed(
    grid: TimeGrid, settings: Settings, small: Problem, path: Trajectory, rng: Rng
) -> TimeGrid | None:
    """Return a grid with corrected traits if the solved `path` meets new jumps, or else None.

    `small` is the grid's problem with the path's number of particles. Its derivatives are checked
    along the path too, which may raise an error.
    """
    if grid.traits.running_jumps:
        # The problem already has added slopes at its jumps, which `check_slopes` would refuse.
        return None
    check_slopes(small, path[1::2], rng)
    better = _with_jumps(grid, settings, small, path, rng)
    return None if better.traits == grid.traits else better


def _with_jumps(
    grid: TimeGrid, settings: Settings, small: Problem, path: Trajectory, rng: Rng
) -> TimeGrid:
    """Return the grid with traits that record the model's jumps in x along the `path`.

    Traits that the problem declares take precedence. Autograd sees no slope at a jump, so if a
    running cost, the generator or the drift has one, the grid gets a version of the problem whose
    derivatives include the jump, spread over a small width.
    """
    if not path:
        return grid
    found, declared_traits = jumping(small, path, rng), declared(small)
    running = {name: shared for name, shared in found.items() if name in RUNNING}
    measured = {
        "jumps": grid.traits.jumps or any(name.startswith("terminal") for name in found),
        "running_jumps": bool(running),
        "payoff_jumps": grid.traits.payoff_jumps or "stopping_payoff" in found,
    }
    grid = replace(grid, traits=replace(grid.traits, **measured | declared_traits))
    if not grid.traits.running_jumps:
        return grid
    running = running or {next(name for name in RUNNING if hasattr(small, name)): True}
    # An explicit step amplifies detail that is finer than its own noise, so its jumps are spread
    # over a width of order sqrt(dt), and not dt.
    least = settings.N_T ** (-0.5 if settings.scheme.kind.explicit else -1)
    return grid.with_problem(with_jump_slopes(grid.problem, running, spread_of(path[-1][1]), least))
