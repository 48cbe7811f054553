"""This module checks that autograd gives each of a problem's functions its true derivative.

A function that uses NumPy, `.item()` or `.detach()` has the right values and a wrong gradient, so
a solver would converge to a wrong answer without any error.
"""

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

# These are the relative steps of two finite differences. They are so short that they rarely cross a
# kink or a jump. If one does, or is lost in rounding, the two disagree and no fault is reported.
STEPS = (3e-8, 1e-8)
# Where a function computes in single precision, only longer steps show its slope.
SINGLE_STEPS = (3e-3, 1e-3)
# A derivative may be off by this share of its size, with the short steps and with the long ones.
MISMATCH, SINGLE_MISMATCH = 1e-3, 0.05
NAN_ADVICE = (
    "The usual cause is a root, a logarithm or a power of a number that is zero or negative, even "
    "in the branch that torch.where drops. Make its argument safe first, as in "
    "x.clamp_min(1e-12).sqrt(), and take distances with torch.linalg.vector_norm"
)


def check_slopes(
    problem: Problem, path: Trajectory, rng: Rng, arguments: Collection[str] | None = None
) -> None:
    """Raise `InputError` if a function's gradient disagrees with finite differences.

    Each function is tested at every time and cloud of the `path`, in the named `arguments`, or in
    all of them if that is None.
    """
    for t, x in path:
        for probe in probes(problem, t, x, rng):
            weights = rng.normal(*x.shape)
            gradients = _gradients(problem, probe, weights, arguments)
            for name, gradient in gradients.items():
                if _is_wrong(problem, probe, weights, name, gradient, rng):
                    reason = f"has a wrong derivative in {name}. {blame.USE_TORCH}"
                    raise blame.fault(problem, probe.name, reason)
    # The search for the best control starts at the nominal one, so the gradient must exist there.
    check_finite_slopes(problem, path[-1:], rng, 0.0, arguments)


def check_finite_slopes(
    problem: Problem,
    path: Trajectory,
    rng: Rng,
    vary: float = 1.0,
    arguments: Collection[str] | None = None,
) -> None:
    """Raise `InputError` if a function's gradient is NaN along the `path`, or cannot be computed.

    A control problem is tested at controls that lie up to the share `vary` of the way from the
    nominal (default) control to a random one, so `vary=0` tests the nominal control itself.
    Gradients are taken in the named `arguments`, or in all of them if that is None.
    """
    for t, x in path:
        for probe in probes(problem, t, x, rng, vary):
            _gradients(problem, probe, torch.ones_like(x), arguments)


@torch.enable_grad()
def _gradients(
    problem: Problem, probe: Probe, weights: Tensor, arguments: Collection[str] | None
) -> dict[str, Tensor]:
    """Return the gradient of `probe.total(weights)` in each of those `arguments`, by name.

    If a gradient is NaN or raises an exception, raise an `InputError` that points to the user's
    line. The result is empty if the function itself is not finite, which another check reports.
    """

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
    # Run it again in anomaly mode, in which PyTorch reports the line of the failing operation.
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
    """Return whether the `gradient` in the input `name` disagrees with finite differences.

    They are compared along one random direction in each cloud. The tolerance allows for rounding,
    for kinks, and for the difference between two step sizes. In double precision the short `STEPS`
    decide if they can. Otherwise the longer `SINGLE_STEPS` do, and most clouds must disagree.
    """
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
        """Return the central difference quotient, and its distance from the one-sided ones."""
        up, down = (probe.total(weights, **{name: at + h * direction}) for h in (step, -step))
        return (up - down) / (2 * step), (up + down - 2 * here).abs() / (2 * step)

    if at.dtype == torch.float64:
        (first, _), (second, kink) = map(difference, STEPS)
        rounding = 100 * torch.finfo(at.dtype).eps * level / STEPS[1]
        mismatch = (second - claimed).abs()
        # Exactly on a kink, as where sorted particles tie, the derivative is not unique.
        wrong = mismatch > MISMATCH * size + rounding + 1000 * (first - second).abs() + 100 * kink
        if wrong.sum() > 1 and (second[wrong] != 0).any():
            return True
        if ((mismatch <= MISMATCH * size + rounding) & (second != 0)).any():
            return False
    (first, _), (second, kink) = map(difference, SINGLE_STEPS)
    rounding = 10 * torch.finfo(torch.float32).eps * level / SINGLE_STEPS[1]
    allowed = SINGLE_MISMATCH * size + rounding + 100 * (first - second).abs() + 3 * kink
    return bool(((second - claimed).abs() > allowed).float().mean() > 0.5)
