"""This module linearises the least squares of any network in its weights, through `torch.func`.

The loss has a residual for each particle's gradient, far too many for their Jacobian to be formed.
Each cloud's residuals r are therefore summed with random signs s. Since E (s . r)^2 = |r|^2, a few
hundred such sums have nearly the same minimiser as the whole loss. Least squares that are reduced
in this way are called a sketch (Woodruff, "Sketching as a tool for numerical linear algebra",
2014).
"""

import torch
from torch import Tensor
from torch.func import functional_call, grad, vmap
from torch.nn.utils import parameters_to_vector

from meanfield_cli.core.chunks import clouds_per_chunk
from meanfield_cli.core.rng import Rng
from meanfield_cli.solvers.backward.networks.base import Network
from meanfield_cli.solvers.dbdp.regression.misfit import Misfit, Residuals

# A sketch has about this many sums of the gradient's residuals, and at least one for each cloud.
# That is several times the number of directions in the weights that a damped step can resolve.
SUMS = 400
# A derivative along the signs is a central difference with this step, in the frame's coordinates.
# Its Jacobian in the weights then needs no second derivative.
DIFFERENCE_STEP = 1e-3


def weight_jacobian(network: Network, x: Tensor, mix: Tensor) -> Tensor:
    """Return [batch, weights]: each cloud's gradient, in the weights, of mix . network(x).

    `mix` has the shape of the network's output at the clouds x [batch, N, d].
    """

    def mixed(weights: dict[str, Tensor], cloud: Tensor, mix: Tensor) -> Tensor:
        output: Tensor = functional_call(network, weights, cloud[None])[0]
        return (output * mix).sum()

    weights = {name: weight.detach() for name, weight in network.named_parameters()}
    size = clouds_per_chunk(x.shape[1], x.device, network.cost)
    parts = vmap(grad(mixed), (None, 0, 0), chunk_size=2 * size)(weights, x, mix)
    return torch.cat([part.reshape(len(x), -1) for part in parts.values()], 1)


class Sketch:
    """This is the Jacobian S [rows, weights] of a sketch of the residuals, at the present weights.

    Its first rows belong to the clouds' values, less their mean, which the network's level absorbs.
    The others belong to the signed sums. A network of the gradient alone has only those.
    """

    def __init__(self, misfit: Misfit, rng: Rng) -> None:
        network, x = misfit.network, misfit.data[0]
        count = max(round(SUMS / len(x)), 1)
        self.signs = rng.normal(count, *x.shape).sign().to(x)
        self.factor = (misfit.weight / (count * misfit.N)).sqrt()
        clouds = x.expand_as(self.signs).flatten(0, 1)
        directions = (self.signs / network.frame.slope(x)).flatten(0, 1)
        if network.has_value:
            plus, minus = (
                weight_jacobian(network, clouds + step * directions, x.new_ones(len(clouds)))
                for step in (DIFFERENCE_STEP, -DIFFERENCE_STEP)
            )
            values = (plus + minus).unflatten(0, (count, -1)).mean(0) / 2
            sums = (plus - minus) * (self.factor * misfit.N / (2 * DIFFERENCE_STEP))
            self.rows = torch.cat([values - values.mean(0), sums])
        else:
            self.rows = self.factor * misfit.N * weight_jacobian(network, clouds, directions)
        # The smaller of the two Gram matrices gives the same step.
        self.is_wide = self.rows.shape[1] > len(self.rows)
        self.gram = self.rows @ self.rows.T if self.is_wide else self.rows.T @ self.rows
        self.roots: dict[float, Tensor] = {}
        self.position = parameters_to_vector(network.parameters())
        self.correction = torch.zeros_like(self.position)

    def _half_gradient(self, residuals: Residuals) -> Tensor:
        """Return S'r, where r is the sketch of those residuals."""
        sums = self.factor * (self.signs * residuals.lions).sum((2, 3)).flatten()
        r = sums if residuals.values is None else torch.cat([residuals.values, sums])
        return r @ self.rows

    def correct(self, residuals: Residuals, half_gradient: Tensor) -> None:
        """Remove the sketch's sampling error at these residuals, given their exact J'r.

        Most of that error comes from the noise of the labels. It therefore stays nearly the same
        when the weights or the labels change a little, and later steps are corrected by it too.
        """
        self.correction = half_gradient - self._half_gradient(residuals)

    def step(self, residuals: Residuals, damping: float) -> Tensor:
        """Return the step -(S'S + damping |S|^2)^-1 (S'r + correction), as [weights].

        r is the sketch of the `residuals`, which may belong to other weights than S does.
        """
        gradient = self._half_gradient(residuals) + self.correction
        shift = damping * self.gram.diagonal().sum()
        if damping not in self.roots:
            damped = self.gram.clone()
            damped.diagonal().add_(shift)
            self.roots = {damping: torch.linalg.cholesky_ex(damped).L}
        right = self.rows @ gradient if self.is_wide else gradient
        solved = torch.cholesky_solve(right[:, None], self.roots[damping])[:, 0]
        # If S has fewer rows than columns, Woodbury's identity gives the step from S S'.
        return (solved @ self.rows - gradient) / shift if self.is_wide else -solved
