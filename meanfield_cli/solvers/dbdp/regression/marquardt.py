"""This module minimises a sum of squares over a few thousand unknowns by Levenberg-Marquardt."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

# A Cholesky factorisation costs far more than a gradient, so each is reused for this many more
# steps, as in the chord method.
CHORD_STEPS = 2
# Up to this damping, the predicted gain of a further step is a good guide to the
# next iteration. That iteration is skipped if the prediction is below this fraction of `stall`.
LOW_DAMPING, PREDICTED_SHARE = 1e-4, 0.3
# An iteration gives up after this many rejected steps. Each multiplies the damping by ten, so a
# further step would be too short to matter.
MAX_REJECTIONS = 8
# This least damping keeps the normal equations positive definite in double precision.
MIN_DAMPING = 1e-9


class LeastSquares(Protocol):
    """This is a problem of minimising |r|^2, where the residuals r depend on `parameters`.

    J is the Jacobian of r in the flattened parameters. `metric` is the positive definite matrix
    that measures the length of a step, and that the damping multiplies.
    """

    parameters: list[Tensor]
    metric: Tensor

    def loss(self) -> Tensor:
        """Return |r|^2 at the present parameters, scaled so that a useless fit gives about 1."""

    def curvature(self) -> Tensor:
        """Return the Gauss-Newton matrix J'J at the present parameters."""

    def half_gradient(self, loss: Tensor) -> Tensor:
        """Return J'r, half the gradient of `loss`, which must be the latest result of `loss()`."""
        parts = torch.autograd.grad(loss, self.parameters, materialize_grads=True)
        return torch.cat([part.flatten() for part in parts]) / 2


class _Point(NamedTuple):
    """This is a flat vector of parameters, with J'r and the loss there."""

    position: Tensor
    gradient: Tensor
    loss: Tensor


@torch.no_grad()
def assign(parameters: Sequence[Tensor], flat: Tensor) -> None:
    """Copy the entries of a flat vector into the parameters."""
    for parameter, part in zip(
        parameters, flat.split([p.numel() for p in parameters]), strict=True
    ):
        parameter.copy_(part.view_as(parameter))


@torch.enable_grad()
def levenberg_marquardt(
    model: LeastSquares, iterations: int, damping: float, stall: float, negligible: float
) -> float:
    """Minimise the model's loss by changing its parameters in place, and return the final loss.

    Each step solves (J'J + damping metric) step = -J'r. The damping is divided by 8 after a step
    that lowers the loss. Otherwise the step is rejected, and the damping is multiplied by 10.

    The loop ends after `iterations`, or when an iteration lowers the loss by less than the fraction
    `stall`, or when the next is predicted to gain far less than that, or when the loss is at most
    `negligible`.
    """
    parameters = model.parameters
    position = parameters_to_vector(parameters).detach()
    loss = model.loss()
    best = _Point(position, model.half_gradient(loss), loss.detach())
    for _ in range(iterations):
        before, curvature = best.loss, model.curvature()
        for _ in range(MAX_REJECTIONS):
            best, prediction = _chord_steps(model, curvature.add(model.metric, alpha=damping), best)
            assign(parameters, best.position)
            old, new, predicted = torch.stack([before, best.loss, prediction]).tolist()
            converged = damping <= LOW_DAMPING and predicted < PREDICTED_SHARE * stall * new
            if new < old:
                damping = max(damping / 8, MIN_DAMPING)
                break
            damping *= 10
        if converged or not new > negligible or new > (1 - stall) * old:
            break
    return float(new if iterations else best.loss)


def _chord_steps(model: LeastSquares, damped: Tensor, best: _Point) -> tuple[_Point, Tensor]:
    """Take several steps from `best` with one factorisation of the `damped` Gauss-Newton matrix.

    The first step may raise the loss, since a second often repairs the error that nonlinearity
    caused. Later steps count only while the loss falls. Return the best point seen, and the
    predicted fall of the loss in one more step from it, which is infinite if the factorisation
    failed. The model's parameters are left at the last point tried.
    """
    factor, failed = torch.linalg.cholesky_ex(damped)
    if failed:
        return best, torch.full_like(best.loss, torch.inf)
    trial = best._replace(loss=torch.full_like(best.loss, torch.inf))
    for _ in range(1 + CHORD_STEPS):
        half = torch.linalg.solve_triangular(factor, trial.gradient[:, None], upper=False)
        position = trial.position - torch.linalg.solve_triangular(factor.T, half, upper=True)[:, 0]
        assign(model.parameters, position)
        loss = model.loss()
        if not loss < trial.loss:
            break
        trial = _Point(position, model.half_gradient(loss), loss.detach())
        best = trial if trial.loss < best.loss else best
    half = torch.linalg.solve_triangular(factor, best.gradient[:, None], upper=False)
    return best, half.square().sum()
