"""This module linearises the PDE, which gives the process along which its errors propagate.

Around an approximate solution, the linearised PDE has the drift b + H_z, the covariance sigma
sigma' + 2 H_gamma and the growth rate H_y. Here y, z and gamma stand for v, its gradient and its
Hessian. The diffusion with those coefficients is called the steered process. For a control problem
it is the controlled process.

The error at t0 is the expected sum of the residuals along that process. The networks must therefore
be accurate where it goes, which need not be where the forward process goes.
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
    """The tangent H ~ source + rate y + velocity . z of the nonlinearity, at some clouds.

    `value` is v at those clouds. It, `source` and `rate` = H_y have the shape [batch], and
    `velocity` = H_z is [batch, N, d]. `extra_covariance` [batch, N, d, d] is 2 H_gamma for each
    particle's own block of the Hessian, or None if H does not depend on the Hessian. The Hessian's
    term is part of `source`.
    """

    value: Tensor
    source: Tensor
    rate: Tensor
    velocity: Tensor
    extra_covariance: Tensor | None


class ProbedHessian:
    """A Hessian whose diagonal blocks are leaves of autograd, so that H_gamma can be computed."""

    def __init__(self, hessian: Hessian) -> None:
        self.diagonal = hessian.diagonal.detach().requires_grad_()
        self.hessian = hessian

    def times(self, vector: Tensor) -> Tensor:
        return self.hessian.times(vector)


@torch.enable_grad()
def linearise(
    problem: Problem, snapshot: Snapshot, t: float, x: Tensor, steerable: bool = True
) -> Linearisation:
    """Return the tangent of H at the clouds x, around the value function `snapshot` at time t.

    If `steerable` is false, H is known to ignore z, and the gradient is not computed.
    """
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
    """Return a square root of sigma sigma' + `extra`, for each particle of the clouds x.

    Negative variances count as zero. The result is the symmetric root [batch, N, d, d], and is
    differentiable. If d = 1 and sigma is not a matrix, it is [batch, N, 1] with the sign of sigma.
    """
    wanted = covariance(sigma, x) + extra
    if x.shape[-1] == 1 and not is_matrix(sigma):
        return wanted.clamp_min(torch.finfo(x.dtype).tiny).sqrt()[..., 0].copysign(sigma)
    variances, axes = eigen(wanted.detach().nan_to_num(0.0))
    roots = variances.clamp_min(0).sqrt()
    root = axes * roots[..., None, :] @ axes.mT
    if not wanted.requires_grad:
        return root
    # The derivative of the root is attached by hand, as the solution dR of R dR + dR R = dA. The
    # derivative of `eigh` is infinite where two variances are equal.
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
    """Return the clouds x after one step of the steered process, with that noise `increment`.

    This is a step of the forward process, plus `strength` times the steering. The steering is dt
    H_z, and the change in the particles' own noise that the extra covariance makes.
    """
    push = dt * linear.velocity
    if linear.extra_covariance is not None:
        sigma = dynamics.problem.forward_volatility(t, x)
        root = widened_volatility(sigma, linear.extra_covariance, x)
        push = push + scaled_noise(root, increment.own) - scaled_noise(sigma, increment.own)
    return dynamics.move(t, x, dt, increment) + strength * push
