"""Splines of one particle, averaged over each cloud, and the derivatives of those means."""

from functools import cached_property

from torch import Tensor

from meanfield_cli.solvers.lagrangian.splines.basis import SplineBasis


class PooledSplines:
    """The functions in the columns of `tables`, at particles u = `stretch` x + a constant."""

    def __init__(self, basis: SplineBasis, tables: Tensor, u: Tensor, stretch: Tensor) -> None:
        self.basis, self.tables, self.u, self.stretch = basis, tables, u, stretch
        self.sums = basis.pooled(u, tables)

    def slopes(self, mix: Tensor) -> Tensor:
        return self.basis.slopes_of(self.u, mix @ self.tables.T, self.stretch / self.u.shape[1])

    @cached_property
    def _jacobian(self) -> Tensor:
        """[batch, N, d, k]."""
        return self.basis.gradients(self.u, self.tables).mul_(
            self.stretch[:, None] / self.u.shape[1]
        )

    def along(self, vector: Tensor) -> Tensor:
        return (vector.flatten(1)[:, None] @ self._jacobian.flatten(1, 2))[:, 0]

    def blocks(self, mix: Tensor, bend: Tensor | None) -> Tensor:
        squares = self.stretch.outer(self.stretch) / self.u.shape[1]
        own = self.basis.curvatures(self.u, mix @ self.tables.T) * squares
        if bend is None:
            return own
        jacobian = self._jacobian
        bent = (jacobian.flatten(1, 2) @ bend).view_as(jacobian)
        return own + (bent[..., None, :] * jacobian[..., None, :, :]).sum(-1)
