"""This module defines the encoder of a symmetric network, which maps a cloud to its k features.

The encoder is the part pool(phi(u_i)) of psi(pool(phi(u_i))). Its particles u [batch, N, d] are in
the standardised coordinates of a `Frame`. `poolings.py` has a subclass for each pooling.
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from meanfield_cli.core.compiled import is_compiled
from meanfield_cli.solvers.backward.networks.base import Recipe
from meanfield_cli.solvers.backward.networks.cache import Cache
from meanfield_cli.solvers.dbdp.networks.perceptron import Hidden, glorot
from meanfield_cli.solvers.dbdp.networks.pooled import pooled_cubics
from meanfield_cli.solvers.dbdp.networks.table import Located, interpolation

# These activations have a jump in their first or second derivative.
KINKED = ("kink_aware_relu", "elu")


class Encoder(nn.Module):
    """This is the base class of the maps from clouds [batch, N, d] to features [batch, k].

    An encoder has a `basis` of M = `size` functions of one particle. For a pooling made of sums,

        features = factor statistics(mean_i basis(u_i)) @ mixing - origin,

    where `mixing` [M, k] is trained, and `origin` [k] centres the features.

    If `knots` is positive, the basis is tabulated: each function is replaced by the cubic spline
    through its values at that many evenly spaced points. The cost of a cloud then does not depend
    on the size of phi. This needs d = 1 and a pooling made of sums, and `knots` is 0 otherwise.
    """

    origin: Tensor

    def __init__(self, recipe: Recipe, size: int, knots: int, factor: float = 1) -> None:
        super().__init__()
        self.frame, self.kind, self.factor = recipe.frame, recipe.net.pooling_kind, factor
        self.knots = knots if len(self.frame.centre) == 1 and self.kind.additive else 0
        self.cubics = Cache[Tensor]()
        mixing = glorot(recipe.rng, size, recipe.net.features)
        self.mixing = nn.Parameter(mixing.detach() / factor)
        self.register_buffer("origin", self.mixing.new_zeros(recipe.net.features))

    def basis(self, u: Tensor) -> Tensor:
        """Return the M basis functions at the particles u [..., d], as [..., M]."""
        raise NotImplementedError

    def statistics(self, means: Tensor) -> tuple[Tensor, Tensor | None]:
        """Transform the basis's means [batch, M] entry by entry, and also return the derivative.

        The default is the identity, for which the derivative is given as None.
        """
        return means, None

    def phi(self, u: Tensor) -> Tensor:
        """Return the functions that are pooled, at each of the particles u [..., d]."""
        raise NotImplementedError

    def pool(self, u: Tensor) -> Tensor:
        """Return phi pooled over the particles of each cloud, with one row for each cloud."""
        raise NotImplementedError

    def features(self, pooled: Tensor) -> Tensor:
        """Return the k inputs of psi, given the result of `pool`."""
        return pooled - self.origin

    def maximisers(self, u: Tensor) -> Tensor | None:
        """Return the indices [batch, k] of the particles that a max pooling selects, else None."""
        return None

    def pooling_weights(self, u: Tensor) -> Tensor | float:
        """Return the derivative of each pooled entry in each particle's phi: 1/N for a mean."""
        return self.factor / u.shape[1]

    def forward(self, u: Tensor) -> Tensor:
        return self.features(self.pool(u))

    def knot_positions(self) -> Tensor:
        """Return the knots, as [knots, 1]. They span the frame's box evenly."""
        low, high = self.frame.low, self.frame.high
        steps = torch.linspace(0, 1, self.knots, device=low.device, dtype=low.dtype)
        return low + (high - low) * steps[:, None]

    def locate(self, u: Tensor) -> Located:
        """Return the positions of the particles u [batch, N, 1] among the knots."""
        return Located(u.squeeze(-1), self.frame.low, self.frame.high, self.knots)

    def spline_map(self) -> Tensor:
        """Return the linear map [power, cell, knot] from values at the knots to cubics."""
        return interpolation(self.knots, self.origin.device, self.origin.dtype)

    def tabulated_mean(self, u: Tensor, table: Callable[[], list[Tensor]]) -> Tensor:
        """Return the means of some cubic splines over each cloud, as [batch, functions].

        `table()` returns matrices whose product, [knots, functions], holds the splines' values at
        the knots. On a CPU, the cubics of a trained network are cached and read by compiled loops.
        """
        located, spline = self.locate(u), self.spline_map().flatten(0, 1)

        def folded() -> Tensor:
            cubics = torch.linalg.multi_dot([spline, *table()]).unflatten(0, (4, -1))
            return cubics.transpose(0, 1).contiguous()

        cubics = self.cubics.get(self, folded) if is_compiled(u) else None
        if cubics is None:
            return torch.linalg.multi_dot([located.moments(4), spline, *table()])
        return pooled_cubics(located.position, cubics)


class LayeredEncoder(Encoder):
    """This is the paper's encoder, in which phi is a feedforward network.

    The basis is phi's last hidden layer, and `mixing` is its linear output layer. For regression,
    the basis is multiplied by a fixed `whitening` matrix, which `regression.basis.place_basis` sets
    so that the least squares are well conditioned.
    """

    whitening: Tensor | None

    def __init__(self, recipe: Recipe, factor: float = 1) -> None:
        d, rng, knots = len(recipe.frame.centre), recipe.rng, recipe.knots
        widths = recipe.net.phi_widths(d)
        if recipe.regression and recipe.activation in KINKED:
            # With more knots than kinks the spline would copy the kinks into the gradient.
            knots = min(knots, max(min(widths), 8))
        super().__init__(recipe, widths[-1], knots, factor)
        self.hidden = Hidden([d, *widths], recipe.activation, rng)
        identity = torch.eye(widths[-1], device=rng.device, dtype=rng.dtype)
        self.register_buffer("whitening", identity if recipe.regression else None)

    def basis(self, u: Tensor) -> Tensor:
        return self.hidden(u) if self.whitening is None else self.hidden(u) @ self.whitening

    def last_layer(self) -> Tensor:
        """Return the matrix [M, k] that takes phi's last hidden layer to its output."""
        return self.mixing if self.whitening is None else self.whitening @ self.mixing

    def phi(self, u: Tensor) -> Tensor:
        return self.hidden(u) @ self.last_layer()
