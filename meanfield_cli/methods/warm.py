"""A solution of a nearby problem, as the start of a solve."""

import math
from dataclasses import replace

from meanfield_cli.approx.timeline import Timeline
from meanfield_cli.core.rng import Rng
from meanfield_cli.errors import InputError
from meanfield_cli.estimate.outcome import Outcome
from meanfield_cli.model.base import Problem
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.declaration import is_ours
from meanfield_cli.model.fields import numeric_fields
from meanfield_cli.settings import Settings

# Fields that differ by at most this share leave the law within the training clouds of the start.
NEAR = 0.25


def _lineage(problem: Problem) -> set[str]:
    """By name, since a class that was loaded with a run is another object."""
    kinds = [kind for kind in type(problem).__mro__ if issubclass(kind, Problem)]
    return {
        kind.__name__
        for kind in kinds
        if not is_ours(kind) or kind.__module__.startswith("meanfield_cli.problems")
    }


def _features(problem: Problem, settings: Settings) -> dict[str, object]:
    """What a start must share with the solve."""
    found: dict[str, object] = {"goal": settings.goal, "d": problem.d}
    found["early exercise"] = problem.has_stopping
    if isinstance(problem, ControlProblem):
        kinds = {
            name: f"{type(kind).__name__}{len(getattr(kind, 'values', ())) or ''}"
            for name, kind in problem.named_coordinates.items()
        }
        found |= {"coordinates": kinds, "control_size": problem.control_size}
        found["T"] = "inf" if math.isinf(problem.T) else "finite"
    return found


def misfit(start: Outcome, problem: Problem, settings: Settings) -> str | None:
    """Why it cannot start a solve of that problem, if so."""
    old, schemes = start.problem, [each.scheme for each in (start.settings, settings)]
    if not _lineage(old) & _lineage(problem):
        return f"it solves {type(old).__name__}, not {type(problem).__name__}"
    theirs, ours = _features(old, start.settings), _features(problem, settings)
    for scheme in schemes:
        if not (scheme.kind.backward or scheme.kind.on_grid):
            return f"scheme={scheme.name} neither takes a start nor gives one"
    old_kind, kind = (scheme.kind for scheme in schemes)
    if old_kind.on_grid != kind.on_grid and (kind.on_grid or kind.explicit):
        return f"scheme={schemes[1].name} cannot use a solution of scheme={schemes[0].name}"
    if not schemes[0].kind.on_grid:
        for found, (each, used) in ((theirs, (old, start.settings)), (ours, (problem, settings))):
            found |= {"net": used.net.name, "dtype": used.dtype}
            found["N"] = None if each.mean_field and used.net.kind.symmetric else each.N
    different = (name for name in ours if theirs.get(name) != ours[name])
    return next((f"its {n} is {theirs.get(n)}, and not {ours[n]}" for n in different), None)


def check_start(start: Outcome, problem: Problem, settings: Settings) -> None:
    if reason := misfit(start, problem, settings):
        raise InputError(f"start does not fit: {reason}. Leave it out, or give a nearer one")


def distance(first: Problem, second: Problem) -> float:
    """The largest relative difference of a numeric field, which is at most 2."""
    ours, theirs = numeric_fields(first), numeric_fields(second)
    pairs = [(ours.get(name, 0.0), theirs.get(name, 0.0)) for name in ours | theirs]
    return max((abs(a - b) / max(abs(a), abs(b)) for a, b in pairs if a != b), default=0.0)


def on_device(start: Outcome, rng: Rng) -> Outcome:
    """With its networks where that stream draws."""
    model = start.model
    if not isinstance(model, Timeline) or model.span(model.times[0]).device == rng.tensor(0).device:
        return start
    return replace(start, model=model.restored(model.problem, start.settings, model.state(), rng))
