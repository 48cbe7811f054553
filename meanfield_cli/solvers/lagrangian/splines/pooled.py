"""This module averages splines of one particle over each cloud, and differentiates the means.

A cloud is a joint state of N particles, and a table is a vector of spline coefficients.
"""

from functools import cached_property

from torch import Tensor

from meanfield_cli.solvers.lagrangian.splines.basis import SplineBasis


class PooledSplines:
    """This holds each cloud's means, `sums` [batch, k], of the functions in `tables` [size, k].

    The particles u [batch, N, d] are `stretch` x plus a constant, and all derivatives are in x. The
    class implements the protocol `Pooled` of `backward/networks/expansion.py`.
    """

    def __init__(self, basis: SplineBasis, tables: Tensor, u: Tensor, stretch: Tensor) -> None:
        self.basis, self.tables, self.u, self.stretch = basis, tables, u, stretch
        self.sums = basis.pooled(u, tables)

    def slopes(self, mix: Tensor) -> Tensor:
        """Return [batch, N, d]: the gradient of mix . sums, for weights `mix` [batch, k]."""
        return self.basis.slopes_of(self.u, mix @ self.tables.T, self.stretch / self.u.shape[1])

    @cached_property
    def _jacobian(self) -> Tensor:
        """Return [batch, N, d, k]: the derivatives of `sums` in each particle."""
        return self.basis.gradients(self.u, self.tables).mul_(
            self.stretch[:, None] / self.u.shape[1]
        )

    def along(self, vector: Tensor) -> Tensor:
        """Return [batch, k]: the derivative of `sums` along `vector` [batch, N, d]."""
        return (vector.flatten(1)[:, None] @ self._jacobian.flatten(1, 2))[:, 0]

    def blocks(self, mix: Tensor, curvature: Tensor | None) -> Tensor:
        """Return [batch, N, d, d]: the diagonal blocks of the Hessian of a function of `sums`.

        That function has the gradient `mix` [batch, k] and the Hessian `curvature` [batch, k, k].
        If `curvature` is None, its term is left out.
        """
        squares = self.stretch.outer(self.stretch) / self.u.shape[1]
        own = self.basis.curvatures(self.u, mix @ self.tables.T) * squares
        if curvature is None:
            return own
        jacobian = self._jacobian
        hessian_product = (jacobian.flatten(1, 2) @ curvature).view_as(jacobian)
        return own + (hessian_product[..., None, :] * jacobian[..., None, :, :]).sum(-1)
