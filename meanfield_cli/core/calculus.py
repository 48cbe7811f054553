"""This module differentiates functions of clouds, and does linear algebra on small matrices.

Clouds x have the shape [batch, N, d]. The clouds of a batch do not interact, so the gradient of a
sum over the batch holds each cloud's own gradient, and one backward pass gives them all.
"""

from collections.abc import Callable

import torch
from torch import Tensor

# One call of `torch.linalg.eigh` gets at most this many matrices. CUDA's batched version is
# reported to fail above about 32,000.
MOST_MATRICES = 16_384


def tracked(x: Tensor) -> Tensor:
    """Return x as a new node of the autograd graph, to take partial derivatives in it.

    A derivative with respect to the result ignores tensors that were computed from the original x.
    If x already requires a gradient, the result stays connected to its graph.
    """
    return x.view_as(x) if x.requires_grad else x.detach().requires_grad_()


def dots(a: Tensor, b: Tensor) -> Tensor:
    """Return the inner products [..., 1] of a and b along their last axis.

    The sum is written as a matrix product, because on a CPU `sum` is very slow along a short axis.
    """
    products = a * b
    return (
        products if products.shape[-1] == 1 else products @ products.new_ones(products.shape[-1], 1)
    )


def is_tracked(x: Tensor) -> bool:
    """Return whether autograd is currently recording the operations on x."""
    return x.requires_grad and torch.is_grad_enabled()


def derivative(output: Tensor, x: Tensor, *, graph: bool = True) -> Tensor:
    """Return the gradient of output.sum() in x, or zeros if the output does not depend on x.

    With `graph`, the result can be differentiated again. The graph of `output` is always kept.
    """
    if not (output.requires_grad and x.requires_grad):
        return torch.zeros_like(x)
    (result,) = torch.autograd.grad(
        output.sum(), x, create_graph=graph, retain_graph=True, allow_unused=True
    )
    return torch.zeros_like(x) if result is None else result


def derivatives(output: Tensor, inputs: list[Tensor]) -> list[Tensor]:
    """Return the gradient of output.sum() in each of the inputs, from one backward pass.

    An unused input gets zeros. The graph is freed, so the results cannot be differentiated again.
    """
    if not output.requires_grad:
        return [torch.zeros_like(x) for x in inputs]
    return list(torch.autograd.grad(output.sum(), inputs, materialize_grads=True))


def particle_jacobian(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Return the Jacobian [..., k, d] of a function that maps each particle in R^d to R^k.

    Each particle's output must depend on that particle alone. The vector-Jacobian product J' u is
    linear in u, so differentiating its d entries in u gives the columns of J. That takes d backward
    passes after the first, however large k is.
    """
    with torch.enable_grad():
        x = tracked(x)
        output = function(x)
        cotangent = torch.ones_like(output, requires_grad=True)
        pulled = derivative(output * cotangent, x)
        return torch.stack([derivative(column, cotangent) for column in pulled.unbind(-1)], -1)


def probed_diagonal(gradient: Tensor, x: Tensor, probes: int = 64) -> Tensor:
    """Estimate each particle's own block [batch, N, d, d] of the Hessian d(gradient)/dx.

    `gradient` [batch, N, d] must have been computed from x with a graph. Particle i joins the group
    i mod `probes`, and each group takes d Hessian-vector products. The result is exact if probes >=
    N. Otherwise a block also contains the cross derivatives with the other particles of its group,
    with alternating signs. For a mean-field function that is an error of order 1/N.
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
    """Return the eigenvalues and eigenvectors of symmetric matrices [..., d, d].

    As in `torch.linalg.eigh`, the eigenvalues [..., d] ascend and the eigenvectors are columns.
    Closed forms are used for d = 1 and d = 2.
    """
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
    """Return the Moore-Penrose inverses of positive semidefinite matrices [..., d, d].

    An eigenvalue counts as zero if it is within the rounding error of the largest one.
    """
    values, axes = eigen(covariances)
    rounding = 4 * values.shape[-1] * torch.finfo(values.dtype).eps * values[..., -1:]
    return axes * torch.where(values > rounding, 1 / values, 0.0)[..., None, :] @ axes.mT


@torch.enable_grad()
def value_and_gradient(function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    """Return function(x) and the gradient of its sum in x, both detached from the graph."""
    x = tracked(x.detach())
    value = function(x)
    return value.detach(), derivative(value, x, graph=False)
