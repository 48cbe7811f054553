"""Jumps in a problem's functions: how they are found, and given the slope that autograd misses.

On average a jump has a slope, the size of the jump times the density of particles at it. Values
stay exact, so the width over which that slope is spread costs the value only its square.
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

RUNNING = ("running_cost", "generator", "drift")
# A segment this long, in the clouds' spread, is halved this often. By then a kink hides nothing.
SEGMENT = 0.3
HALVINGS = 16
# A jump is at least this share of what the segment changes for one particle.
LEAST_JUMP = 0.01
# Half-widths, in the clouds' spread. A jump that others can set off has a far noisier slope.
OWN_WIDTH, SHARED_WIDTH = 0.05, 0.15


def spread_of(x: Tensor) -> Tensor:
    return x.flatten(0, 1).std(0, correction=0).maximum(1e-3 * x.abs().mean((0, 1)) + 1e-9)


@torch.enable_grad()
def has_jump(probe: Probe, name: str, step: Tensor, weights: Tensor) -> bool:
    """Follow the change that the gradient does not explain, halving the segment `step`."""
    start, N = probe.inputs[name], step.shape[1]

    def at(share: Tensor) -> Tensor:
        """[3, batch]: the share, the value and its slope."""
        point = tracked(start + share[:, None, None] * step)
        value = probe.total(weights, **{name: point})
        terms = derivative(value, point, graph=False).nan_to_num(0.0) * step
        sizes.append(terms.abs().mean())
        return torch.stack([share, value.detach(), terms.sum((1, 2))])

    def missed(low: Tensor, high: Tensor) -> Tensor:
        return (high[1] - low[1] - (high[0] - low[0]) * (low[2] + high[2]) / 2).nan_to_num(0, 0, 0)

    sizes: list[Tensor] = []
    low, high = (at(step.new_full((len(step),), share)) for share in (0.0, 1.0))
    rounding = 30 * torch.finfo(step.dtype).eps * (low[1].abs() + N * sizes[0]).nan_to_num(0, 0, 0)
    for _ in range(HALVINGS):
        if not (missed(low, high).abs() > LEAST_JUMP * sizes[0] + rounding).any():
            return False
        middle = at((low[0] + high[0]) / 2)
        left = missed(low, middle).abs() > missed(middle, high).abs()
        low, high = torch.where(left, low, middle), torch.where(left, middle, high)
    # What is merely steep has a steep slope at the ends too.
    steep = (high[0] - low[0]) * (high[2] - low[2]).abs()
    return bool((missed(low, high).abs() > LEAST_JUMP * sizes[0] + rounding + 10 * steep).any())


def jumping(problem: Problem, path: Trajectory, rng: Rng) -> dict[str, bool]:
    """The functions that jump in x, and whether one particle can set off another's jump."""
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
    """And no `minimiser` is there to find the best control across the jump."""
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
    """Every other particle moves, and only the rest are watched."""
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
    """The same problem, but that the functions `found` have a slope at their jumps.

    It is spread over a share of `spread` that is not below `least`.
    """

    def sloped(name: str, shared: bool) -> Callable[..., Any]:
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
    """Zero, with the gradient in x by which a central difference exceeds autograd's.

    All particles move at once, with random signs. A `shared` jump is credited to each of them
    by its sign, which is right on average.
    """
    point, change = tracked(x.detach()), x - x.detach()
    # The same at every call, so that an iteration on the decision can settle.
    signs = 1 - 2 * Rng("jumps", x.device).integers(2, *x.shape[:2]).to(x)
    result = function(point)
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
