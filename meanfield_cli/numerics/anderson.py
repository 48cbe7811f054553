"""Anderson's acceleration of a fixed-point iteration x -> g(x) (Anderson, 1965).

The next iterate combines the last few values of g, with weights that sum to one and that make the
same combination of the residuals g(x) - x as short as possible.
"""

import torch
from torch import Tensor


def anderson_coefficients(changes: Tensor, residual: Tensor, ridge: float) -> Tensor:
    """Return the c [..., m] that minimises |residual - sum_j c_j changes_j|.

    `changes` [..., m, n] are differences of earlier residuals, and `residual` [..., n] is the
    latest one. The diagonal of the normal equations is raised by the share `ridge`, because the
    changes become nearly parallel as the iteration converges. A singular system gives zeros.
    """
    normal = changes @ changes.mT
    normal.diagonal(dim1=-2, dim2=-1).mul_(1 + ridge).add_(torch.finfo(normal.dtype).tiny)
    solved = torch.linalg.solve_ex(normal, changes @ residual[..., None]).result
    return solved[..., 0].nan_to_num(0, 0, 0)


class AndersonMixing:
    """This accelerates one fixed-point iteration, or a batch of independent ones.

    It combines the latest step with up to `memory` earlier ones. `ridge` is passed on to
    `anderson_coefficients`. A residual [..., n] may be measured in another space than the iterate
    [..., k].
    """

    def __init__(self, memory: int, ridge: float) -> None:
        self.memory, self.ridge = memory, ridge
        self.images: list[Tensor] = []
        self.residuals: list[Tensor] = []

    def next_iterate(self, image: Tensor, residual: Tensor) -> Tensor:
        """Record the latest g(x) and its residual, and return the point to try next."""
        self.images = [*self.images[-self.memory :], image]
        self.residuals = [*self.residuals[-self.memory :], residual]
        if len(self.images) == 1:
            return image
        changes = torch.stack(self.residuals, -2).diff(dim=-2)
        moves = torch.stack(self.images, -2).diff(dim=-2)
        coefficients = anderson_coefficients(changes, residual, self.ridge)
        return image - (coefficients[..., None, :] @ moves)[..., 0, :]

    def shift(self, change: Tensor) -> None:
        """Keep the history valid after a constant `change` has been added to g."""
        self.images = [image + change for image in self.images]
        self.residuals = [residual + change for residual in self.residuals]
