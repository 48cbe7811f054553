"""This module evaluates the quadratic term of Taylor's formula for networks, and its exact mean.

Their difference has mean zero, and is a control variate for the expectation over one time step.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from meanfield_cli.core.calculus import derivative, tracked
from meanfield_cli.model.base import Coefficient, covariance, is_matrix, scaled_noise
from meanfield_cli.solvers.backward.networks.base import Network
from meanfield_cli.solvers.backward.networks.snapshot import weighted_sum


class HessianForm:
    """This is e' A e, for the Hessian A at the clouds x of a weighted sum of networks, the `terms`.

    The displacement e = own + shared is the sum of the particles' own noise and the common noise.
    The mean of own' A own needs the exact diagonal blocks of A. Unless they are cheap and
    `cross_terms` is true, own' A own is replaced by sum_i own_i' B_i own_i, where B_i approximates
    the i-th block. The `mean` is exact in both cases.
    """

    def __init__(
        self, terms: Sequence[tuple[float, Network]], x: Tensor, cross_terms: bool = True
    ) -> None:
        self.terms, self.x = terms, x
        self.is_exact = cross_terms and all(U.exact_curvature for _, U in terms)
        self.blocks = weighted_sum(
            [(w, U.hessian_diagonal(x) if self.is_exact else U.own_curvature(x)) for w, U in terms]
        )

    @cached_property
    def _gradient(self) -> tuple[Tensor, Tensor]:
        """The tracked clouds and the gradient there, which all products with A share."""
        point = tracked(self.x)
        return point, weighted_sum([(weight, U.gradient(point)) for weight, U in self.terms])

    def _product(self, left: Tensor, right: Tensor) -> Tensor:
        """Return left' A right, as [batch]."""
        point, gradient = self._gradient
        return (left * derivative(gradient * right, point, graph=self.x.requires_grad)).sum((1, 2))

    def at(self, own: Tensor, shared: Tensor | None) -> Tensor:
        """Return the form [batch] at a displacement whose parts broadcast to [batch, N, d]."""
        if self.is_exact:
            whole = own if shared is None else own + shared
            return self._product(whole, whole)
        total = (self.blocks * own[..., None] * own[..., None, :]).sum((1, 2, 3))
        return total if shared is None else total + self._product(2 * own + shared, shared)

    def mean(self, sigma: Coefficient, common: Coefficient | None, factors: int) -> Tensor:
        """Return the form's mean [batch] in a unit of time, under those two volatilities.

        If `common` is a matrix, it multiplies that many Brownian `factors`.
        """
        x = self.x
        mean = (self.blocks * covariance(sigma, x)).sum((1, 2, 3))
        if common is not None:
            count = factors if is_matrix(common) else x.shape[2]
            for unit in torch.eye(count, device=x.device, dtype=x.dtype):
                direction = scaled_noise(common, unit).expand_as(x)
                mean = mean + self._product(direction, direction)
        return mean
