"""Levenberg-Marquardt for small networks."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from meanfield_cli.core.transfers import waits

# A factorisation is dear and a gradient cheap, so each factor serves this many more steps.
CHORD_STEPS = 2
# Up to this damping a step's promised gain tells of the next iteration's, which is not tried if
# the promise is below this share of a stall.
LOW_DAMPING, PROMISE_SHARE = 1e-4, 0.3
# Each rejection damps ten times more, so after these a step is too short to matter.
MAX_REJECTIONS = 8
# Keeps the normal equations definite in double precision.
MIN_DAMPING = 1e-9


class LeastSquares(Protocol):
    parameters: list[Tensor]
    metric: Tensor

    def loss(self) -> Tensor:
        """A sum of squared residuals, of order one for a useless fit."""

    def curvature(self) -> Tensor:
        """J'J, for the Jacobian J of those residuals."""

    def half_gradient(self, loss: Tensor) -> Tensor:
        """J'r, for the latest `loss`."""
        parts = torch.autograd.grad(loss, self.parameters, materialize_grads=True)
        return torch.cat([part.flatten() for part in parts]) / 2


class _Point(NamedTuple):
    position: Tensor
    gradient: Tensor
    loss: Tensor


@torch.no_grad()
def _assign(parameters: list[Tensor], flat: Tensor) -> None:
    for parameter, part in zip(
        parameters, flat.split([p.numel() for p in parameters]), strict=True
    ):
        parameter.copy_(part.view_as(parameter))


@torch.enable_grad()
def levenberg_marquardt(
    model: LeastSquares, iterations: int, damping: float, stall: float, negligible: float
) -> float:
    """Each step solves (J'J + damping metric) step = -J'r.

    Stop once an iteration gains less than the fraction `stall`, or the next promises far less,
    or the loss is `negligible`.
    """
    parameters = model.parameters
    position = parameters_to_vector(parameters).detach()
    loss = model.loss()
    best = _Point(position, model.half_gradient(loss), loss.detach())
    for _ in range(iterations):
        before, curvature = best.loss, model.curvature()
        for _ in range(MAX_REJECTIONS):
            best, promise = _chord_steps(model, curvature.add(model.metric, alpha=damping), best)
            _assign(parameters, best.position)
            old, new, promised = torch.stack([before, best.loss, promise]).tolist()
            spent = damping <= LOW_DAMPING and promised < PROMISE_SHARE * stall * new
            if new < old:
                damping = max(damping / 8, MIN_DAMPING)
                break
            damping *= 10
        if spent or not new > negligible or new > (1 - stall) * old:
            break
    return float(new if iterations else best.loss)


def _chord_steps(model: LeastSquares, damped: Tensor, best: _Point) -> tuple[_Point, Tensor]:
    """A second step with the same factor often repairs what nonlinearity cost the first.

    Returns the best point, and the gain that one more such step promises there.
    """
    factor, failed = torch.linalg.cholesky_ex(damped)
    trial, falling = best._replace(loss=torch.full_like(best.loss, torch.inf)), failed == 0
    for _ in range(1 + CHORD_STEPS):
        half = torch.linalg.solve_triangular(factor, trial.gradient[:, None], upper=False)
        position = trial.position - torch.linalg.solve_triangular(factor.T, half, upper=True)[:, 0]
        _assign(model.parameters, position)
        loss = model.loss()
        falling = falling & (loss < trial.loss)
        if not waits(loss) and not falling:
            break
        trial = _Point(position, model.half_gradient(loss), loss.detach())
        better = falling & (trial.loss < best.loss)
        best = _Point(*(torch.where(better, *pair) for pair in zip(trial, best, strict=True)))
    half = torch.linalg.solve_triangular(factor, best.gradient[:, None], upper=False)
    return best, torch.where(failed == 0, half.square().sum(), torch.inf)
