"""This module minimises over all the controls of a cloud at once, by projected L-BFGS.

That is needed when one particle's control enters another's cost or dynamics.
"""

import torch
from torch import Tensor

from meanfield_cli.core.calculus import derivative
from meanfield_cli.model.minimise import MAX_BACKTRACKS, Objective

# A minimisation takes at most this many steps.
MAX_ITERATIONS = 60
# L-BFGS remembers this many steps. Particles are coupled through a few moments of the controls, so
# a short memory suffices.
MEMORY = 6


def _dot(first: Tensor, second: Tensor) -> Tensor:
    """Return the inner product [batch, 1, 1] of two tensors [batch, N, m] within each cloud."""
    return (first * second).sum((1, 2), keepdim=True)


@torch.enable_grad()
def minimise_jointly(
    objective: Objective, start: Tensor, bounds: tuple[Tensor, Tensor] | None
) -> Tensor:
    """Return controls [batch, N, m] at a local minimum of each cloud's summed objective.

    The objective maps controls to values [batch, N], and the search begins at `start`. Each L-BFGS
    step leaves out the entries that a bound blocks, is clipped to the bounds, and is shortened
    until it lowers the sum. Each cloud stops on its own.
    """
    infinite = start.new_full(start.shape[-1:], torch.inf)
    low, high = bounds or (-infinite, infinite)

    def evaluate(a: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return each cloud's sum, the sum of the absolute values, and the gradient."""
        a = a.detach().requires_grad_()
        each = objective(a)[..., None]
        slope = derivative(each, a, graph=False).nan_to_num(0.0)
        return each.detach().sum(1, keepdim=True), each.detach().abs().sum(1, keepdim=True), slope

    a = start.detach()
    value, size, slope = evaluate(a)
    scale, moving = _initial_inverse_hessian(objective, a), torch.ones_like(value, dtype=torch.bool)
    history: list[tuple[Tensor, Tensor]] = []
    for _ in range(MAX_ITERATIONS):
        free = ~(((a <= low) & (slope > 0)) | ((a >= high) & (slope < 0)))
        direction = -_inverse_hessian_times(
            slope * free, [(s * free, y * free) for s, y in history], scale
        )
        moving = moving & (-_dot(direction, slope) > 10 * torch.finfo(a.dtype).eps * size)
        before, slope_before, pending = a, slope, moving
        if not moving.any():
            break
        for _ in range(MAX_BACKTRACKS):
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


def _initial_inverse_hessian(objective: Objective, a: Tensor) -> Tensor:
    """Return the initial inverse Hessian for L-BFGS, as a diagonal [batch, 1, m].

    It is one over the mean curvature of each entry of the control. The curvature comes from one
    product of the Hessian with signs that alternate between the particles, so that the terms
    which couple them nearly cancel.
    """
    a = a.detach().requires_grad_()
    slope = derivative(objective(a), a)
    signs = (1 - 2 * (torch.arange(a.shape[1], device=a.device) % 2))[:, None]
    curvature = derivative(slope * signs, a, graph=False).nan_to_num(0.0, 0.0, 0.0).abs()
    # Where the objective is flat, the first step is ten times the size of the control.
    floor = slope.detach().nan_to_num(0.0).abs() / (10 * (1 + a.detach().abs()))
    return 1 / curvature.maximum(floor).mean(1, keepdim=True).clamp_min(1e-30)


def _inverse_hessian_times(
    vector: Tensor, history: list[tuple[Tensor, Tensor]], scale: Tensor
) -> Tensor:
    """Return the L-BFGS inverse Hessian times `vector`, by the two-loop recursion.

    `history` holds pairs of a step and the change in the gradient over it, the oldest first, and
    `scale` is the initial inverse Hessian. A pair without positive curvature is left out. See
    Nocedal and Wright, Numerical Optimization, algorithm 7.4.
    """
    pairs = []
    for step, change in reversed(history):
        curvature = _dot(step, change)
        convex = curvature > 1e-10 * (_dot(step, step) * _dot(change, change)).sqrt()
        inverse = torch.where(convex, 1 / curvature, 0.0)
        amount = inverse * _dot(step, vector)
        vector = vector - amount * change
        pairs.append((step, change, inverse, amount))
    vector = scale * vector
    for step, change, inverse, amount in reversed(pairs):
        vector = vector + step * (amount - inverse * _dot(change, vector))
    return vector
