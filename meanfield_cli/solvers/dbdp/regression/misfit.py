"""This module defines the least squares loss of any network, for the optimizers that need no more.

Those are the generic Gauss-Newton method and L-BFGS.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from meanfield_cli.core.calculus import derivative, tracked
from meanfield_cli.core.chunks import clouds_per_chunk, in_chunks
from meanfield_cli.solvers.backward.networks.base import Labels, Network


class Residuals(NamedTuple):
    """These are a network's errors on its labels.

    `values` [batch] are those of the value less their mean, the `offset`. They are None for a
    network of the gradient alone. `lions` [batch, N, d] are the errors of N times the gradient.
    """

    values: Tensor | None
    offset: Tensor
    lions: Tensor


class Misfit:
    """This is a network's loss on the labels at the clouds x [batch, N, d]: the clouds' mean of

        ((U - value)^2 + weight mean_i |N Z_i - N gradient_i|^2) / variance.

    Gradients are taken in the frame's coordinates. `weight` is the variance of the clouds' means
    there, which gives both terms the same units. `variance` is the same measure of the labels' own
    variation, so a useless fit has a loss of about 1. A network of the gradient alone has only the
    second term.

    The fit is `cold` if the network is new, or far smaller than its labels. The network then takes
    its level and its scale from them here. `data` holds the clouds and the two kinds of label.
    """

    def __init__(self, network: Network, x: Tensor, labels: Labels, cold: bool) -> None:
        self.network, self.N = network, x.shape[1]
        lions = self.N * labels.gradient / network.frame.slope(x)
        self.data = x, labels.value, lions
        self.weight = network.frame(x).mean(1).var(0).mean().clamp_min(0.01 / self.N)
        energy = lions.square().sum(-1).mean()
        variance = self.weight * energy + (labels.value.var() if network.has_value else 0)
        self.variance = variance.clamp_min(1e-100)
        size = (self.variance if network.has_value else energy.clamp_min(1e-100)).sqrt()
        self.cold = cold or bool(network.scale < 1e-3 * size)
        if self.cold:
            network.level, network.scale = labels.value.mean(), size

    def _errors(self, x: Tensor, value: Tensor, lions: Tensor, graph: bool = False) -> list[Tensor]:
        """Return the errors of the value and of N times the gradient, at some of the clouds.

        The clouds may lack particles that do not affect the network. With `graph`, the errors can
        be differentiated in the weights.
        """
        network, slope = self.network, self.network.frame.slope(x)
        if not network.has_value:
            return [torch.zeros_like(value), x.shape[1] * network(x) / slope - lions]
        output = network(x := tracked(x))
        return [output - value, self.N * derivative(output, x, graph=graph) / slope - lions]

    def residuals(self) -> Residuals:
        """Return the errors at the network's present weights."""
        values, lions = in_chunks(self._errors, *self.data, cost=self.network.cost)
        offset = values.mean()
        return Residuals(values - offset if self.network.has_value else None, offset, lions)

    def product(self, first: Residuals, second: Residuals) -> Tensor:
        """Return the inner product of two sets of residuals, with the weights of the loss."""
        particles = first.lions.shape[1] if first.values is None else self.N
        total = self.weight * (first.lions * second.lions).sum() / particles
        if first.values is None or second.values is None:
            return total
        return total + (first.values * second.values).sum()

    def loss(self, residuals: Residuals, others: Residuals | None = None) -> Tensor:
        """Return these residuals' share of the loss, or their product with `others` in its units.

        That share is the whole loss if they cover all the clouds.
        """
        return self.product(residuals, others or residuals) / (self.variance * len(self.data[0]))

    def tracked_residuals(self) -> Iterator[tuple[slice, Residuals]]:
        """Yield each chunk of the clouds with its residuals, which have a graph and no offset."""
        x, value, lions = self.data
        size = 2 * clouds_per_chunk(x.shape[1], x.device, self.network.cost)
        for rows in (slice(start, start + size) for start in range(0, len(x), size)):
            values, errors = self._errors(x[rows], value[rows], lions[rows], graph=True)
            yield (
                rows,
                Residuals(values if self.network.has_value else None, x.new_zeros(()), errors),
            )

    @torch.enable_grad()
    def half_gradient(self, residuals: Residuals) -> Tensor:
        """Return J'r, for any residuals r and the Jacobian J at the network's present weights."""
        parameters, parts = list(self.network.requires_grad_().parameters()), []
        for rows, own in self.tracked_residuals():
            values = None if residuals.values is None else residuals.values[rows]
            product = self.product(own, Residuals(values, own.offset, residuals.lions[rows]))
            found = torch.autograd.grad(product, parameters, materialize_grads=True)
            parts.append(torch.cat([part.flatten() for part in found]))
        self.network.requires_grad_(False)
        return torch.stack(parts).sum(0)
