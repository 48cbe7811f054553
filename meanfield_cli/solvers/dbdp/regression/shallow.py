"""This module gives closed forms for the least squares of a DeepSet whose psi has one hidden layer.

That is the default network. The results equal those of the base class, and are faster to compute
because they need no autograd.
"""

import torch
from torch import Tensor

from meanfield_cli.solvers.dbdp.regression.gauss_newton import DeepSetLeastSquares


class ShallowLeastSquares(DeepSetLeastSquares):
    """These are a DeepSet's least squares for psi(s) = f(z) . w + s . l + b, with z = s A + offset.

    The gradient of psi is a = A (f'(z) w) + l. As in the base class, c = W'a holds the coefficients
    of the DeepSet's gradient, G is a cloud's Gram matrix, and r its product with the labels.
    """

    @torch.no_grad()
    def loss(self) -> Tensor:
        """Return the loss, and keep its intermediate results for `half_gradient`."""
        psi = self.psi.shallow()
        s = self.pooled @ self.mixing.T
        value, z = psi.at(s)
        first = psi.units(z, 1)
        a = torch.addmm(psi.linear, first * psi.output, psi.weight.T)
        c, residual = a @ self.mixing, value - self.value
        gram_residual = (c[:, None] @ self.gram)[:, 0] - self.cross
        self.latest = psi, s, z, first, a, residual, gram_residual
        misfit = (c * (gram_residual - self.cross)).sum() / len(s) + self.energy
        return residual.square().mean() + self.weight * misfit + self._decay()

    @torch.no_grad()
    def half_gradient(self, loss: Tensor) -> Tensor:
        """Return half the gradient of the loss at its latest evaluation, by the chain rule.

        Each `by_x` is half the derivative of the loss in x. The parts of the result follow the
        order of `parameters`: W, w, l, b, A and the offset.
        """
        psi, s, z, first, a, residual, gram_residual = self.latest
        residual, by_c = residual / len(s), gram_residual * (self.weight / len(s))
        by_a = by_c @ self.mixing.T
        by_slopes = by_a @ psi.weight
        by_z = (residual[:, None] * first).addcmul_(by_slopes, psi.units(z, 2)).mul_(psi.output)
        by_s = torch.outer(residual, psi.linear).addmm_(by_z, psi.weight.T)
        parts = [
            (a.T @ by_c).addmm_(by_s.T, self.pooled).flatten(),
            (by_slopes * first)
            .sum(0)
            .addmv_(psi.units(z).T, residual)
            .add_(psi.output, alpha=self.decay),
            by_a.sum(0).addmv_(s.T, residual),
            residual.sum(0, keepdim=True),
            (s.T @ by_z).addmm_(by_a.T, first * psi.output).flatten(),
            by_z.sum(0),
        ]
        return torch.cat(parts)

    @torch.no_grad()
    def _jacobians(self) -> tuple[Tensor, Tensor]:
        """Return the derivatives of (psi, Dpsi) in psi's weights and in s, in closed form."""
        psi, k = self.psi.shallow(), self.features
        s = self.pooled @ self.mixing.T
        z = psi.at(s)[1]
        first, units = psi.units(z, 1)[:, None], z.shape[1]
        by_head = s.new_zeros(len(s), k + 1, len(self.metric) - self.mixing.numel())
        output, linear, bias, weight, by_z = by_head.split([units, k, 1, k * units, units], 2)
        output[:, 0], output[:, 1:] = psi.units(z), first * psi.weight
        linear[:, 0], bias[:, 0] = s, 1.0
        linear[:, 1:].diagonal(dim1=1, dim2=2).fill_(1.0)
        by_z[:, :1] = first * psi.output
        by_z[:, 1:] = psi.units(z, 2)[:, None] * (psi.weight * psi.output)
        weight = weight.unflatten(2, (k, units))
        weight.copy_(s[:, None, :, None] * by_z[:, :, None])
        weight[:, 1:].diagonal(dim1=1, dim2=2).add_(by_z[:, :1].mT)
        by_s = by_z @ psi.weight.T
        by_s[:, 0] += psi.linear
        return by_head, by_s
