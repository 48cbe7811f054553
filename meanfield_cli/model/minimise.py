"""This module minimises a Hamiltonian over each particle's control, by projected Newton steps.

All particles are treated at once, and none may depend on another's control. An objective maps
controls [batch, N, m] to one value for each particle, [batch, N]. Bounds are a pair of tensors [m],
or None.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from meanfield_cli.core.calculus import derivative

# The first scan tries this many values of each bounded entry of the control.
GRID_POINTS = 5
# A minimisation takes at most this many Newton steps.
MAX_ITERATIONS = 30
# A step is tried at most this many times, each a third as long as the last.
MAX_BACKTRACKS = 12
# Where the objective is flat, a step is this many times 1 + |a|.
MAX_GROWTH = 100.0

Objective = Callable[[Tensor], Tensor]


def minimise_in_wells(
    objective: Objective, start: Tensor, bounds: tuple[Tensor, Tensor] | None, wells: Tensor
) -> Tensor:
    """Return each particle's better control [batch, N, m] of two local minimisations.

    One begins at `start`. The other begins at whichever of the controls `wells` [count, m] is best
    for that particle. These lie near other local minima, as `missed_wells` finds them.
    """
    near = minimise(objective, start, bounds)
    if not len(wells):
        return near
    values = torch.stack([objective(well.to(start).expand_as(start)) for well in wells])
    far = minimise(
        objective, wells.to(start)[values.nan_to_num(torch.inf).argmin(0)], bounds, False
    )
    return far.where((objective(far) < objective(near))[..., None], near)


def minimise(
    objective: Objective, start: Tensor, bounds: tuple[Tensor, Tensor] | None, scans: bool = True
) -> Tensor:
    """Return controls [batch, N, m] at a local minimum of each particle's objective.

    The search begins at `start`. If there are bounds and `scans` is true, it first moves to the
    best point of a coarse grid. Each Newton step is clipped to the bounds, and shortened until it
    lowers the objective. A particle stops when no step does so, or the predicted gain is
    negligible.
    """
    a, value = start, objective(start)
    if bounds is None:
        infinite = start.new_full(start.shape[-1:], torch.inf)
        low, high = -infinite, infinite
    else:
        low, high = bounds
        if scans:
            a, value = _best_on_grid(objective, a, value, low, high)
    rounding, first = torch.finfo(a.dtype).eps, value
    moving = torch.ones_like(value, dtype=torch.bool)
    for _ in range(MAX_ITERATIONS):
        direction, slope = _newton_direction(objective, a, low, high)
        # The tolerance follows the decrease so far, and not the objective's size. So a constant
        # that is added to the objective matters only through the rounding that it causes.
        gained = (first - value).nan_to_num(0, 0, 0).minimum(value.abs())
        negligible = 100 * rounding**0.75 * (gained + gained.mean()) + 4 * rounding * value.abs()
        moving = moving & (-(direction * slope).sum(-1) > negligible)
        if not moving.any():
            break
        pending = moving
        for _ in range(MAX_BACKTRACKS):
            trial = (a + direction).clamp(low, high)
            trial_value = objective(trial)
            better = pending & (trial_value < value)
            a = torch.where(better[..., None], trial, a)
            value = torch.where(better, trial_value, value)
            pending = pending & ~better
            if not pending.any():
                break
            direction = direction / 3
        moving = moving & ~pending
    return a


def _best_on_grid(
    objective: Objective, a: Tensor, value: Tensor, low: Tensor, high: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the best controls and their values after scanning each bounded entry in turn.

    The scan begins at the controls a, whose objective is `value`. It includes both bounds, so it
    finds bang-bang controls, and it can find the lower of two local minima.
    """
    for j in range(a.shape[-1]):
        for point in range(GRID_POINTS):
            level = torch.lerp(low[j], high[j], point / (GRID_POINTS - 1))
            trial = a.clone()
            trial[..., j] = torch.where(level.isfinite(), level, a[..., j])
            trial_value = objective(trial)
            better = trial_value < value
            a, value = torch.where(better[..., None], trial, a), torch.fmin(trial_value, value)
    return a, value


@torch.enable_grad()
def _newton_direction(
    objective: Objective, a: Tensor, low: Tensor, high: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the Newton step and the gradient at the controls a, both [batch, N, m].

    Both are zero in an entry that lies on a bound and would descend beyond it. The Hessian's
    diagonal is replaced by its absolute value. Where the step with the full Hessian does not
    descend, the diagonal alone is used.
    """
    a = a.detach().requires_grad_()
    slope = derivative(objective(a), a)
    rows = [derivative(column, a, graph=False) for column in slope.unbind(-1)]
    a, slope = a.detach(), slope.detach().nan_to_num(0.0)
    free = ~(((a <= low) & (slope > 0)) | ((a >= high) & (slope < 0)))
    slope = slope * free
    curvature = torch.stack(rows, -2).nan_to_num(0.0, 0.0, 0.0)
    diagonal = curvature.diagonal(dim1=-2, dim2=-1)
    # Where the objective is flat or concave, fall back on a step of bounded length.
    floor = slope.abs() / (MAX_GROWTH * (1 + a.abs())) + torch.finfo(a.dtype).tiny
    safe = torch.maximum(diagonal.abs(), floor)
    direction = -slope / safe
    coupling = curvature * (free[..., None] & free[..., None, :])
    coupling.diagonal(dim1=-2, dim2=-1).zero_()
    if a.shape[-1] > 1 and coupling.any():
        newton = -torch.linalg.solve_ex(coupling + torch.diag_embed(safe), slope).result
        descends = (newton * slope).sum(-1, keepdim=True) < 0
        direction = torch.where(descends, newton, direction)
    return direction, slope
