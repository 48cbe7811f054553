"""Minimisation over all the controls of a cloud at once, where they enter each other's costs."""

import torch
from torch import Tensor

from meanfield_cli.core.calculus import derivative
from meanfield_cli.model.minimise import MAX_HALVINGS, Objective

MAX_ITERATIONS = 60
# The coupling is through a few moments of the controls, so a short memory learns it.
MEMORY = 6


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum((1, 2), keepdim=True)


@torch.enable_grad()
def minimise_jointly(
    objective: Objective, start: Tensor, bounds: tuple[Tensor, Tensor] | None
) -> Tensor:
    """Projected L-BFGS on each cloud's summed objective; a is [batch, N, m]."""
    infinite = start.new_full(start.shape[-1:], torch.inf)
    low, high = bounds or (-infinite, infinite)

    def evaluate(a: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        a = a.detach().requires_grad_()
        each = objective(a)[..., None]
        slope = derivative(each, a, graph=False).nan_to_num(0.0)
        return each.detach().sum(1, keepdim=True), each.detach().abs().sum(1, keepdim=True), slope

    a = start.detach()
    value, size, slope = evaluate(a)
    scale, moving = _first_scale(objective, a), torch.ones_like(value, dtype=torch.bool)
    history: list[tuple[Tensor, Tensor]] = []
    for _ in range(MAX_ITERATIONS):
        free = ~(((a <= low) & (slope > 0)) | ((a >= high) & (slope < 0)))
        direction = -_inverse_curvature(
            slope * free, [(s * free, y * free) for s, y in history], scale
        )
        moving = moving & (-_dot(direction, slope) > 10 * torch.finfo(a.dtype).eps * size)
        before, slope_before, pending = a, slope, moving
        if not moving.any():
            break
        for _ in range(MAX_HALVINGS):
            trial = (a + direction).clamp(low, high)
            trial_value, trial_size, trial_slope = evaluate(trial)
            better = pending & (trial_value < value)
            a, slope = torch.where(better, trial, a), torch.where(better, trial_slope, slope)
            value, size = torch.where(better, trial_value, value), trial_size.where(better, size)
            pending, direction = pending & ~better, direction / 3
            if not pending.any():
                break
        moving = moving & ~pending
        history = [*history[1 - MEMORY :], (a - before, slope - slope_before)]
    return a


def _first_scale(objective: Objective, a: Tensor) -> Tensor:
    """One over each component's own curvature. Alternating signs cancel the coupling."""
    a = a.detach().requires_grad_()
    slope = derivative(objective(a), a)
    signs = (1 - 2 * (torch.arange(a.shape[1], device=a.device) % 2))[:, None]
    bend = derivative(slope * signs, a, graph=False).nan_to_num(0.0, 0.0, 0.0).abs()
    # Where the objective is flat, the first step is ten times the size of the control.
    floor = slope.detach().nan_to_num(0.0).abs() / (10 * (1 + a.detach().abs()))
    return 1 / bend.maximum(floor).mean(1, keepdim=True).clamp_min(1e-30)


def _inverse_curvature(
    vector: Tensor, history: list[tuple[Tensor, Tensor]], scale: Tensor
) -> Tensor:
    """The two-loop recursion. A pair that shows no upward bend is left out."""
    pairs = []
    for step, change in reversed(history):
        bend = _dot(step, change)
        convex = bend > 1e-10 * (_dot(step, step) * _dot(change, change)).sqrt()
        inverse = torch.where(convex, 1 / bend, 0.0)
        amount = inverse * _dot(step, vector)
        vector = vector - amount * change
        pairs.append((step, change, inverse, amount))
    vector = scale * vector
    for step, change, inverse, amount in reversed(pairs):
        vector = vector + step * (amount - inverse * _dot(change, vector))
    return vector
