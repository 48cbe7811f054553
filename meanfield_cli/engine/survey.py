"""A problem's functions, tried where its clouds go: first uncontrolled, and then as solved."""

from dataclasses import replace

from meanfield_cli.approx.sizes import CLOUD_SIZE
from meanfield_cli.approx.timeline import Timeline
from meanfield_cli.checks.jumps import (
    RUNNING,
    jumping,
    jumps_in_the_control,
    spread_of,
    with_jump_slopes,
)
from meanfield_cli.checks.probes import PATH_PARTICLES, Path, forward_path
from meanfield_cli.checks.slopes import check_slopes
from meanfield_cli.checks.traits import declared, measure
from meanfield_cli.checks.validation import resized
from meanfield_cli.core.rng import Rng
from meanfield_cli.dynamics.step import Dynamics
from meanfield_cli.engine.clouds import follow
from meanfield_cli.engine.context import Context
from meanfield_cli.events import Checkpoints, Listener
from meanfield_cli.model.base import Problem
from meanfield_cli.settings import Settings

SOLVED_STEPS = 8


def surveyed(
    problem: Problem, settings: Settings, rng: Rng, listener: Listener, checkpoints: Checkpoints
) -> Context:
    """The context of a solve."""
    probing = rng.child("survey")
    small = resized(problem, CLOUD_SIZE[0], probing)
    path = forward_path(small, probing)
    dynamics = Dynamics.of(problem, rng.child("dynamics"))
    traits = measure(dynamics, rng.child("traits"))
    if "control_jumps" not in declared(problem):
        traits = replace(traits, control_jumps=jumps_in_the_control(small, path, probing))
    context = Context(settings, dynamics, traits, rng, listener, checkpoints)
    return _with_jumps(context, small, path, probing)


def resurveyed(context: Context, problem: Problem, timeline: Timeline) -> Context | None:
    """A better context, if the solved process meets what the forward one did not."""
    if not context.traits.steerable:
        return None
    rng = context.rng.child("second survey")
    plain = replace(context, dynamics=Dynamics.of(problem, rng)).with_steps(SOLVED_STEPS)
    if context.settings.net.kind.symmetric:
        plain = plain.with_small_clouds(0)
    small = plain.problem
    x = small.sample_initial(rng, min(max(PATH_PARTICLES // small.N, 3), 200))
    clouds = follow(plain, timeline.alone().at, x, rng).to(x)
    path = [(t, x) for t, x in zip(plain.times, clouds, strict=True) if x.isfinite().all()][1:]
    check_slopes(small, path[1::2], rng)
    if context.traits.running_jumps:
        return None
    better = _with_jumps(context, small, path, rng)
    return None if better.traits == context.traits else replace(better, label=" again")


def _with_jumps(context: Context, small: Problem, path: Path, rng: Rng) -> Context:
    if not path:
        return context
    found, told = jumping(small, path, rng), declared(small)
    terminal = context.traits.jumps or any(name.startswith("terminal") for name in found)
    running = {name: shared for name, shared in found.items() if name in RUNNING}
    traits = replace(
        context.traits,
        jumps=told.get("jumps", terminal),
        running_jumps=told.get("running_jumps", bool(running)),
    )
    if not traits.running_jumps:
        return replace(context, traits=traits)
    running = running or {next(name for name in RUNNING if hasattr(small, name)): True}
    # An explicit step amplifies detail that is finer than its own noise.
    least = context.settings.N_T ** (-0.5 if context.scheme.explicit else -1)
    problem = with_jump_slopes(context.problem, running, spread_of(path[-1][1]), least)
    dynamics = Dynamics.of(problem, context.rng.child("dynamics"))
    return replace(context, dynamics=dynamics, traits=traits)
