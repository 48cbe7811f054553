"""Derivatives of functions of clouds, and algebra on the small blocks that they give."""

from collections.abc import Callable

import torch
from torch import Tensor

# CUDA's batched eigh is reported to fail above about 32,000 matrices.
MOST_MATRICES = 16_384


def tracked(x: Tensor) -> Tensor:
    """A new graph node for x: derivatives with respect to it are partial derivatives."""
    return x.view_as(x) if x.requires_grad else x.detach().requires_grad_()


def dots(a: Tensor, b: Tensor) -> Tensor:
    """[..., 1]: products along the last axis. On a CPU `sum` is very slow along a short one."""
    products = a * b
    return (
        products if products.shape[-1] == 1 else products @ products.new_ones(products.shape[-1], 1)
    )


def is_tracked(x: Tensor) -> bool:
    return x.requires_grad and torch.is_grad_enabled()


def derivative(output: Tensor, x: Tensor, *, graph: bool = True) -> Tensor:
    """Gradient of output.sum(), zero where it does not depend on x. Clouds are independent."""
    if not (output.requires_grad and x.requires_grad):
        return torch.zeros_like(x)
    (result,) = torch.autograd.grad(
        output.sum(), x, create_graph=graph, retain_graph=True, allow_unused=True
    )
    return torch.zeros_like(x) if result is None else result


def derivatives(output: Tensor, inputs: list[Tensor]) -> list[Tensor]:
    """The same for several inputs in one pass, with no graph."""
    if not output.requires_grad:
        return [torch.zeros_like(x) for x in inputs]
    return list(torch.autograd.grad(output.sum(), inputs, materialize_grads=True))


def particle_jacobian(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Jacobian [..., k, d] of a function that maps each particle to R^k, in d passes."""
    with torch.enable_grad():
        x = tracked(x)
        output = function(x)
        cotangent = torch.ones_like(output, requires_grad=True)
        pulled = derivative(output * cotangent, x)
        return torch.stack([derivative(column, cotangent) for column in pulled.unbind(-1)], -1)


def probed_diagonal(gradient: Tensor, x: Tensor, probes: int) -> Tensor:
    """Diagonal blocks of d(gradient)/dx from probes * d Hessian-vector products.

    Exact when probes >= N. Otherwise particles that share a probe add their cross terms with
    alternating signs, which for a mean-field function is an error of order 1/N.
    """
    _, N, d = x.shape
    index = torch.arange(N, device=x.device)
    sign = (1 - 2 * (index // probes % 2)).to(x.dtype)
    blocks = x.new_zeros(*x.shape, d)
    for probe in range(min(probes, N)):
        weight = (sign * (index % probes == probe))[:, None]
        for j in range(d):
            row = derivative(gradient[..., j : j + 1] * weight, x, graph=False)
            blocks[..., j, :] += weight * row
    return blocks


def eigen(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """As `torch.linalg.eigh`, for [..., d, d]: in closed form up to d = 2."""
    d = matrices.shape[-1]
    if d == 1:
        return matrices[..., 0], torch.ones_like(matrices)
    if d == 2:
        a, b, c = matrices[..., 0, 0], matrices[..., 1, 0], matrices[..., 1, 1]
        middle, radius = (a + c) / 2, torch.hypot((a - c) / 2, b)
        angle = torch.atan2(2 * b, a - c) / 2
        axes = torch.stack([-angle.sin(), angle.cos(), angle.cos(), angle.sin()], -1)
        return torch.stack([middle - radius, middle + radius], -1), axes.view(matrices.shape)
    parts = [torch.linalg.eigh(part) for part in matrices.reshape(-1, d, d).split(MOST_MATRICES)]
    values, axes = (torch.cat(column) for column in zip(*parts, strict=True))
    return values.view(matrices.shape[:-1]), axes.view(matrices.shape)


def pseudo_inverse(covariances: Tensor) -> Tensor:
    values, axes = eigen(covariances)
    rounding = 4 * values.shape[-1] * torch.finfo(values.dtype).eps * values[..., -1:]
    return axes * torch.where(values > rounding, 1 / values, 0.0)[..., None, :] @ axes.mT


@torch.enable_grad()
def value_and_gradient(function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    x = tracked(x.detach())
    value = function(x)
    return value.detach(), derivative(value, x, graph=False)
