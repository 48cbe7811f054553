"""This module finds jumps of a problem's functions in the state, and gives them a derivative.

Autograd sees no derivative at a jump. But the mean of the function over the particles has one: the
size of the jump times the density of particles there. `with_jump_slopes` adds that derivative,
spread over a small width, and leaves the function's values exact. The error that this causes in the
solution's value is only of the order of the width squared.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from meanfield_cli.core.calculus import derivative, tracked
from meanfield_cli.core.rng import Rng
from meanfield_cli.model.base import Problem
from meanfield_cli.model.checks.probes import Probe, Trajectory, probes
from meanfield_cli.model.control import ControlProblem

# These functions are given a derivative at their jumps.
RUNNING = ("running_cost", "generator", "drift")
# A jump is sought on a segment of this many standard deviations of the clouds, which is halved this
# many times. The residual of a mere kink is negligible by then.
SEGMENT = 0.3
HALVINGS = 16
# A jump counts if it exceeds this share of the typical change that one particle's move causes.
LEAST_JUMP = 0.01
# A jump's derivative is spread over these half-widths, in standard deviations of the clouds. A jump
# that other particles can trigger gets the larger one, because its derivative is far noisier.
OWN_WIDTH, SHARED_WIDTH = 0.05, 0.15


def spread_of(x: Tensor) -> Tensor:
    """Return the standard deviation [d] of each coordinate of the clouds x, kept above zero."""
    return x.flatten(0, 1).std(0, correction=0).maximum(1e-3 * x.abs().mean((0, 1)) + 1e-9)


@torch.enable_grad()
def has_jump(probe: Probe, name: str, step: Tensor, weights: Tensor) -> bool:
    """Return whether the probed function jumps as its input `name` moves by `step` [batch, N, ...].

    Let f(s) be `probe.total(weights)` at the share s of the step. On an interval from a to b, the
    residual of the trapezoidal rule is

        f(b) - f(a) - (b - a) (f'(a) + f'(b)) / 2.

    Bisection keeps the half with the larger residual. That tends to zero for a continuous function,
    and to the size of the jump otherwise. A jump in any cloud of the batch counts.
    """
    start, N = probe.inputs[name], step.shape[1]

    def at(share: Tensor) -> Tensor:
        """Return the share s, f(s) and f'(s) of each cloud, as [3, batch]."""
        point = tracked(start + share[:, None, None] * step)
        value = probe.total(weights, **{name: point})
        terms = derivative(value, point, graph=False).nan_to_num(0.0) * step
        sizes.append(terms.abs().mean())
        return torch.stack([share, value.detach(), terms.sum((1, 2))])

    def residual(low: Tensor, high: Tensor) -> Tensor:
        return (high[1] - low[1] - (high[0] - low[0]) * (low[2] + high[2]) / 2).nan_to_num(0, 0, 0)

    sizes: list[Tensor] = []
    low, high = (at(step.new_full((len(step),), share)) for share in (0.0, 1.0))
    rounding = 30 * torch.finfo(step.dtype).eps * (low[1].abs() + N * sizes[0]).nan_to_num(0, 0, 0)
    for _ in range(HALVINGS):
        if not (residual(low, high).abs() > LEAST_JUMP * sizes[0] + rounding).any():
            return False
        middle = at((low[0] + high[0]) / 2)
        left = residual(low, middle).abs() > residual(middle, high).abs()
        low, high = torch.where(left, low, middle), torch.where(left, middle, high)
    # A function that is steep but continuous shows that in its slopes at the two ends.
    steep = (high[0] - low[0]) * (high[2] - low[2]).abs()
    return bool((residual(low, high).abs() > LEAST_JUMP * sizes[0] + rounding + 10 * steep).any())


def jumping(problem: Problem, path: Trajectory, rng: Rng) -> dict[str, bool]:
    """Return the functions that jump in x near the clouds of the `path`, by name.

    Each name maps to whether the jump is shared, which means that one particle's move can trigger
    it for another. Volatilities are not tested, and terminal costs only at the last time.
    """
    found: dict[str, bool] = {}
    for t, x in path:
        step, weights = SEGMENT * spread_of(x) * rng.normal(*x.shape), rng.normal(*x.shape)
        step = problem.with_types_of(step, 0.0)
        for probe in probes(problem, t, x, rng):
            if probe.name.startswith("terminal") and x is not path[-1][1]:
                continue
            if "volatility" not in probe.name and has_jump(probe, "x", step, weights):
                found[probe.name] = found.get(probe.name) or _is_shared(probe, step, weights)
    return found


def jumps_in_the_control(problem: Problem, path: Trajectory, rng: Rng) -> bool:
    """Return whether a function jumps in the control, in a problem that has no `minimiser`.

    A numerical search cannot be relied on to cross such a jump. The test runs from the nominal
    control to a random one, at the last clouds of the `path`.
    """
    if (
        not isinstance(problem, ControlProblem)
        or type(problem).minimiser is not ControlProblem.minimiser
    ):
        return False
    for t, x in path[-1:]:
        pairs = zip(probes(problem, t, x, rng, 0.0), probes(problem, t, x, rng), strict=True)
        for rest, other in pairs:
            if "a" in rest.inputs:
                step = other.inputs["a"] - rest.inputs["a"]
                if has_jump(rest, "a", step, rng.normal(*x.shape)):
                    return True
    return False


def _is_shared(probe: Probe, step: Tensor, weights: Tensor) -> bool:
    """Return whether one particle's move can make the probed function jump for another.

    The particles with an even index move, and only the outputs of the others are watched. Any
    function but the running cost and the drift is taken to be shared.
    """
    if probe.name not in ("running_cost", "drift"):
        return True
    moves = torch.arange(step.shape[1], device=step.device) % 2 == 0

    def watched(**inputs: Tensor) -> Tensor:
        result = probe.function(**inputs)
        return result * (~moves if result.ndim == 2 else ~moves[:, None])

    return has_jump(probe._replace(function=watched), "x", moves[:, None] * step.abs(), weights)


def with_jump_slopes(
    problem: Problem, found: dict[str, bool], spread: Tensor, least: float = 0.0
) -> Problem:
    """Return a copy of the problem whose discontinuous functions have a derivative at their jumps.

    `found` is the result of `jumping`, and only its `RUNNING` functions are changed. Their values
    stay the same. The derivative is spread over a share of the clouds' `spread` [d], which is
    `OWN_WIDTH` or `SHARED_WIDTH`, but at least `least`.
    """

    def sloped(name: str, shared: bool) -> Callable[..., Any]:
        """Return the problem's method `name`, with `missing_change` added to its result."""
        method, width = (
            getattr(type(problem), name),
            max(SHARED_WIDTH if shared else OWN_WIDTH, least),
        )

        def function(self: Problem, t: float, x: Tensor, *others: Any) -> Any:
            result = method(self, t, x, *others)
            if not (x.requires_grad and torch.is_grad_enabled()):
                return result
            fixed = [other.detach() if isinstance(other, Tensor) else other for other in others]
            return result + missing_change(
                lambda x: method(self, t, x, *fixed),
                x,
                self.with_types_of(width * spread.to(x), 0.0),
                shared,
            )

        return function

    methods = {name: sloped(name, shared) for name, shared in found.items() if name in RUNNING}
    kind = type(type(problem).__name__, (type(problem),), {"__module__": __name__, **methods})
    copy: Problem = object.__new__(kind)
    vars(copy).update(vars(problem))
    return copy


def missing_change(
    function: Callable[[Tensor], Tensor], x: Tensor, widths: Tensor, shared: bool
) -> Tensor | float:
    """Return a term whose value is zero, and whose gradient is what autograd misses at a jump.

    Along each coordinate, that gradient is the central difference of `function` at the clouds x,
    with the half-widths `widths` [d], minus autograd's derivative. The term has the shape of the
    function's result. All particles move at once, with random signs. A `shared` jump is credited to
    every particle in proportion to its sign, which is correct on average over the signs.
    """
    point, change = tracked(x.detach()), x - x.detach()
    # The signs are the same at every call, so that an iteration on the control can converge.
    signs = 1 - 2 * Rng("jumps", x.device).integers(2, *x.shape[:2]).to(x)
    result = function(point)
    # Differentiating `pulled` in `dual` gives the product of the Jacobian with a step.
    dual = torch.zeros_like(result, requires_grad=True)
    pulled = derivative(result * dual, point)
    total: Tensor | float = 0.0
    for axis, step in enumerate(torch.diag(widths)[:, None, None] * signs[..., None]):
        with torch.no_grad():
            difference = (function(point + step) - function(point - step)) / 2
        jump = (difference - derivative(pulled * step, dual, graph=False)).nan_to_num(0, 0, 0)
        moved = change[..., axis] * signs / widths[axis].clamp_min(1e-30)
        moved = moved.sum(1, keepdim=result.ndim > 1) if shared else moved
        total = total + jump * (moved[..., None] if result.ndim == 3 else moved)
    return total
