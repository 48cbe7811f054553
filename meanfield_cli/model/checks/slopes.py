"""The check that autograd gives each of a problem's functions its true derivative."""

import warnings
from collections.abc import Collection
from contextlib import suppress

import torch
from torch import Tensor

from meanfield_cli.core.calculus import derivatives, tracked
from meanfield_cli.core.rng import Rng
from meanfield_cli.errors import MfsolveError
from meanfield_cli.model.base import Problem
from meanfield_cli.model.checks import blame
from meanfield_cli.model.checks.probes import Probe, Trajectory, probes

# Relative steps of two finite differences. Both are too short to meet a kink or a jump, and if
# one does, or is lost in rounding, they disagree and prove nothing.
STEPS = (3e-8, 1e-8)
# Where a function computes in single precision, only longer steps show its slope.
SINGLE_STEPS = (3e-3, 1e-3)
MISMATCH, SINGLE_MISMATCH = 1e-3, 0.05
NAN_ADVICE = (
    "A root, a logarithm or a power has met zero or less, if only in the branch that torch.where "
    "drops. Make its argument safe first, as in x.clamp_min(1e-12).sqrt(), and take distances with "
    "torch.linalg.vector_norm"
)


def check_slopes(
    problem: Problem, path: Trajectory, rng: Rng, arguments: Collection[str] | None = None
) -> None:
    """Compare each function's derivatives in those `arguments`, or all, with finite differences."""
    for t, x in path:
        for probe in probes(problem, t, x, rng):
            weights = rng.normal(*x.shape)
            gradients = _gradients(problem, probe, weights, arguments)
            for name, gradient in gradients.items():
                if _is_wrong(problem, probe, weights, name, gradient, rng):
                    reason = f"has a wrong derivative in {name}. {blame.USE_TORCH}"
                    raise blame.fault(problem, probe.name, reason)
    # The search for the best control starts at the nominal one.
    check_finite_slopes(problem, path[-1:], rng, 0.0, arguments)


def check_finite_slopes(
    problem: Problem,
    path: Trajectory,
    rng: Rng,
    vary: float = 1.0,
    arguments: Collection[str] | None = None,
) -> None:
    for t, x in path:
        for probe in probes(problem, t, x, rng, vary):
            _gradients(problem, probe, torch.ones_like(x), arguments)


@torch.enable_grad()
def _gradients(
    problem: Problem, probe: Probe, weights: Tensor, arguments: Collection[str] | None
) -> dict[str, Tensor]:
    """Nothing where the function itself is not finite, which is another check's concern."""

    def differentiate() -> dict[str, Tensor]:
        inputs = {
            name: tracked(value.detach())
            for name, value in probe.inputs.items()
            if arguments is None or name in arguments
        }
        total = probe.total(weights, **inputs)
        if not (inputs and total.isfinite().all()):
            return {}
        return dict(zip(inputs, derivatives(total, list(inputs.values())), strict=True))

    failure = None
    try:
        gradients = differentiate()
        broken = [name for name, gradient in gradients.items() if gradient.isnan().any()]
        if not broken:
            return gradients
    except MfsolveError:
        raise
    except Exception as error:
        failure = error
    # Once more, with PyTorch noting the line that made each operation.
    with warnings.catch_warnings(record=True) as notes, suppress(Exception):
        warnings.simplefilter("always")
        with torch.autograd.set_detect_anomaly(True):
            differentiate()
    places = blame.places_in("\n".join(str(note.message) for note in notes))
    if failure is not None:
        raise blame.raised(problem, probe.name, failure, places) from failure
    reason = f"is finite, but its gradient in {broken[0]} is NaN. {NAN_ADVICE}"
    raise blame.fault(problem, probe.name, reason, places)


def _is_wrong(
    problem: Problem, probe: Probe, weights: Tensor, name: str, gradient: Tensor, rng: Rng
) -> bool:
    at = probe.inputs[name]
    direction = rng.normal(*at.shape) * (at.abs() + at.abs().mean() + 1e-30)
    if name == "x":
        direction = problem.with_types_of(direction, 0.0)
    if name == "hessian":
        direction = direction + direction.mT
    terms = (gradient * direction).reshape(len(at), -1)
    claimed, size = terms.sum(1), terms.norm(dim=1)
    here = probe.total(weights)
    level = here.abs()

    def difference(step: float) -> tuple[Tensor, Tensor]:
        """The central one, and how far the one-sided ones are from it."""
        up, down = (probe.total(weights, **{name: at + h * direction}) for h in (step, -step))
        return (up - down) / (2 * step), (up + down - 2 * here).abs() / (2 * step)

    if at.dtype == torch.float64:
        (first, _), (second, kink) = map(difference, STEPS)
        rounding = 100 * torch.finfo(at.dtype).eps * level / STEPS[1]
        missed = (second - claimed).abs()
        # Right on a kink, as where sorted particles tie, no one slope is the true one.
        wrong = missed > MISMATCH * size + rounding + 1000 * (first - second).abs() + 100 * kink
        if wrong.sum() > 1 and (second[wrong] != 0).any():
            return True
        if ((missed <= MISMATCH * size + rounding) & (second != 0)).any():
            return False
    (first, _), (second, kink) = map(difference, SINGLE_STEPS)
    rounding = 10 * torch.finfo(torch.float32).eps * level / SINGLE_STEPS[1]
    allowed = SINGLE_MISMATCH * size + rounding + 100 * (first - second).abs() + 3 * kink
    return bool(((second - claimed).abs() > allowed).float().mean() > 0.5)
