"""The process along which errors travel back to time 0.

Linearised about an approximate solution, the PDE has the drift b + H_z, the covariance
sigma sigma' + 2 H_gamma and the growth rate H_y. For a control problem that is the controlled
process. The solution must be right where this process goes, not where the forward one does.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from meanfield_cli.core.calculus import derivative, derivatives, eigen, tracked
from meanfield_cli.model.base import (
    Coefficient,
    Hessian,
    Problem,
    covariance,
    is_matrix,
    scaled_noise,
)
from meanfield_cli.numerics.simulation.step import Dynamics, Increment
from meanfield_cli.solvers.backward.networks.snapshot import Snapshot, Trained


@dataclass
class Linearisation:
    """H is near source + rate y + velocity . z, about the point where v is `value`."""

    value: Tensor
    source: Tensor
    rate: Tensor
    velocity: Tensor
    extra_covariance: Tensor | None


class ProbedHessian:
    """A Hessian in whose diagonal H can be differentiated."""

    def __init__(self, hessian: Hessian) -> None:
        self.diagonal = hessian.diagonal.detach().requires_grad_()
        self.hessian = hessian

    def times(self, vector: Tensor) -> Tensor:
        return self.hessian.times(vector)


@torch.enable_grad()
def linearise(
    problem: Problem, snapshot: Snapshot, t: float, x: Tensor, steerable: bool = True
) -> Linearisation:
    """Where H ignores z (not `steerable`) the gradient is not computed."""
    point = tracked(x)
    value = snapshot.value(point)
    if not steerable:
        gradient = torch.zeros_like(x)
    elif isinstance(snapshot, Trained) and snapshot.Z is not None:
        gradient = snapshot.gradient(x)
    else:
        gradient = derivative(value, point, graph=False)
    y, z = value.detach().requires_grad_(), gradient.detach().requires_grad_()
    hessian = ProbedHessian(snapshot.hessian(x)) if problem.fully_nonlinear else None
    H = problem.nonlinearity(t, x, y, z, hessian)
    inputs = [y, z] if hessian is None else [y, z, hessian.diagonal]
    slopes = derivatives(H, inputs)
    extra = None if hessian is None else slopes[2] + slopes[2].mT
    source = (H - slopes[0] * y - (slopes[1] * z).sum((1, 2))).detach()
    return Linearisation(y.detach(), source, slopes[0], slopes[1], extra)


def widened_volatility(sigma: Coefficient, extra: Tensor, x: Tensor) -> Tensor:
    """A root of sigma sigma' + extra."""
    wanted = covariance(sigma, x) + extra
    if x.shape[-1] == 1 and not is_matrix(sigma):
        return wanted.clamp_min(torch.finfo(x.dtype).tiny).sqrt()[..., 0].copysign(sigma)
    variances, axes = eigen(wanted.detach().nan_to_num(0.0))
    roots = variances.clamp_min(0).sqrt()
    root = axes * roots[..., None, :] @ axes.mT
    if not wanted.requires_grad:
        return root
    # The derivative of a matrix root. That of eigh is infinite where two variances are equal.
    sums = roots[..., None] + roots[..., None, :]
    change = axes.mT @ (wanted - wanted.detach()) @ axes
    return root + axes @ (change * torch.where(sums > 0, 1 / sums, 0.0)) @ axes.mT


def steered_step(
    dynamics: Dynamics,
    linear: Linearisation,
    t: float,
    x: Tensor,
    dt: float,
    increment: Increment,
    strength: Tensor | float = 1.0,
) -> Tensor:
    push = dt * linear.velocity
    if linear.extra_covariance is not None:
        sigma = dynamics.problem.forward_volatility(t, x)
        root = widened_volatility(sigma, linear.extra_covariance, x)
        push = push + scaled_noise(root, increment.own) - scaled_noise(sigma, increment.own)
    return dynamics.move(t, x, dt, increment) + strength * push
