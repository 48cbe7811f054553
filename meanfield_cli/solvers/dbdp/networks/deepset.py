"""This module defines the symmetric networks of the paper's section 3.1.

For a cloud x = (x_1, ..., x_N) and small networks phi and psi, they are

    DeepSet      U(x)   = psi(s),  where s = mean_j phi(x_j), or the sum     `DeepSet`
    PointNet     U(x)   = psi(s),  where s = max_j phi(x_j)                  `PointNet`
    DeepDerSet   Z_i(x) = psi(s, x_i)                                        `DeepDerSet`
    AD-DeepSet   Z_i(x) = D_{x_i} U(x),  for a DeepSet U                     `DeepSet.gradient`

The first two approximate the value, and the last two its gradient. An AD-DeepSet has exactly the
weights of the DeepSet that it differentiates, so the two share a class. The config group
`derivative` chooses Z: `direct` is a DeepDerSet, `ad` is the AD-DeepSet of a second DeepSet, and
`shared` is that of U itself.
"""

import torch
from torch import Tensor
from torch.nn import functional

from meanfield_cli.core.calculus import derivative, tracked
from meanfield_cli.core.sizes import DIRECT_COST
from meanfield_cli.solvers.backward.networks.base import Network, Recipe
from meanfield_cli.solvers.backward.networks.cache import Cache
from meanfield_cli.solvers.backward.networks.expansion import Expansion, gradient_of, value_of
from meanfield_cli.solvers.dbdp.networks.encoder import Encoder, LayeredEncoder
from meanfield_cli.solvers.dbdp.networks.frozen import FrozenDeepSet, can_freeze
from meanfield_cli.solvers.dbdp.networks.perceptron import Perceptron
from meanfield_cli.solvers.dbdp.networks.poolings import MaxEncoder
from meanfield_cli.solvers.dbdp.networks.table import differentiate, multiply


class SymmetricNetwork(Network):
    """This is a network made of an `encoder`, which computes pool(phi(x_i)), and of `psi`."""

    def __init__(self, encoder: Encoder, psi: Perceptron) -> None:
        super().__init__(encoder.frame)
        self.encoder, self.psi = encoder, psi

    @property
    def cost(self) -> int:
        return 1 if self.encoder.knots else DIRECT_COST


class DeepSet(SymmetricNetwork):
    """This is the paper's DeepSet, U(x) = level + scale psi(pool(phi(x_i))), and its AD-DeepSet.

    Calling it gives U, and `gradient` gives the AD-DeepSet. After training, both are computed by
    the faster closed forms of `frozen.py` where the architecture allows it.
    """

    def __init__(self, encoder: Encoder, psi: Perceptron) -> None:
        super().__init__(encoder, psi)
        self.cheap_hessian = encoder.kind.linear
        self.can_freeze, self.frozen = can_freeze(encoder, psi), Cache[FrozenDeepSet]()

    def _expansion(self, x: Tensor) -> Expansion | None:
        """Return U and its derivatives at x in closed form, or None if autograd must be used."""
        encoder = self.encoder
        if not (self.can_freeze and isinstance(encoder, LayeredEncoder)):
            return None
        frozen = self.frozen.get(
            self, lambda: FrozenDeepSet(encoder, self.psi, self.level, self.scale)
        )
        return frozen.at(x) if frozen else None

    def forward(self, x: Tensor, t: Tensor | None = None) -> Tensor:
        """Return the value [batch] at the clouds x [batch, N, d].

        The paper's time-dependent DeepSet also takes times t [batch], as one more input of psi.
        """
        expansion = self._expansion(x) if t is None else None
        return value_of(x, expansion, self.plain) if expansion else self.plain(x, t)

    def gradient(self, x: Tensor) -> Tensor:
        """Return the paper's AD-DeepSet, the gradient of U in the particles, as [batch, N, d].

        AD stands for automatic differentiation. If the features s pool by the sum, the gradient is

            Z_i(x) = Dphi(x_i) Dpsi(s).
        """
        expansion = self._expansion(x)
        return gradient_of(x, expansion, self.plain) if expansion else super().gradient(x)

    def plain(self, x: Tensor, t: Tensor | None = None) -> Tensor:
        """Return what `forward` does, but never through the closed forms of `frozen.py`."""
        s = self.encoder(self.frame(x))
        return self.head(s if t is None else torch.cat([s, t[:, None]], 1))

    def head(self, s: Tensor) -> Tensor:
        """Return the value level + scale psi(s), for features s [..., k]."""
        return self.level + self.scale * self.psi(s)[..., 0]

    @torch.enable_grad()
    def hessian_diagonal(self, x: Tensor) -> Tensor:
        """Return the diagonal blocks of the Hessian of U, as [batch, N, d, d], in O(N) operations.

        Write U = h(p), where p pools phi over the cloud, and w_i for the pooling's weight on
        particle i, which is 1/N for a mean. The i-th block is

            w_i Dh . D2phi(x_i) + w_i^2 Dphi(x_i)' D2h Dphi(x_i).
        """
        if not x.requires_grad and (expansion := self._expansion(x)):
            return expansion.diagonal()
        u = self.frame(x)
        first, second = self._head_derivatives(self.encoder.pool(u))
        blocks = self._tabulated_blocks if self.encoder.knots else self._direct_blocks
        slope = self.frame.slope(x)
        return blocks(u, first, second) * (slope[..., None] * slope[..., None, :])

    def _head_derivatives(self, pooled: Tensor) -> tuple[Tensor, Tensor]:
        """Return the gradient [batch, k] and the Hessian [batch, k, k] of U in the pooled vector.

        The batch is copied once for each row of the Hessian, so two backward passes give all of it.
        """
        copies = tracked(pooled[:, None].expand(-1, pooled.shape[1], -1))
        first = derivative(self.head(self.encoder.features(copies)), copies)
        second = derivative(first.diagonal(dim1=1, dim2=2), copies, graph=pooled.requires_grad)
        return first[:, 0] if pooled.requires_grad else first[:, 0].detach(), second

    def _tabulated_blocks(self, u: Tensor, first: Tensor, second: Tensor) -> Tensor:
        """Return the Hessian's blocks in the coordinates u, as [batch, N, 1, 1], for a spline phi.

        `first` and `second` are Dh and D2h of `hessian_diagonal`. Within a cell of the spline, the
        block is a polynomial in u_i of degree four, which is built once for each cloud. A
        logarithmic frame adds a term in Dphi, because u is then not linear in x.
        """
        encoder = self.encoder
        located, share = encoder.locate(u), encoder.pooling_weights(u)
        slopes = differentiate(encoder.spline_map() @ encoder.phi(encoder.knot_positions()), 0)
        products = multiply(slopes[..., None], slopes[..., None, :])
        own = located.density * functional.pad(differentiate(slopes, 0), (0, 0, 0, 0, 0, 3))
        if self.frame.logarithmic:
            own = own - self.frame.scale * functional.pad(slopes, (0, 0, 0, 0, 0, 2))
        weights = torch.cat([share * first, share**2 * located.density * second.flatten(1)], 1)
        table = located.density * torch.cat([own, products.flatten(2)], 2)
        return located.read(torch.einsum("bj,pcj->bpc", weights, table))[..., None, None]

    def _direct_blocks(self, u: Tensor, first: Tensor, second: Tensor) -> Tensor:
        """Return the Hessian's blocks in the coordinates u, as [batch, N, d, d], by autograd.

        `first` and `second` are Dh and D2h of `hessian_diagonal`. A logarithmic frame adds a term
        in Dphi, because u is then not linear in x.
        """
        share = self.encoder.pooling_weights(u)
        u = tracked(u)
        phi = self.encoder.phi(u)
        weight = tracked(first[:, None].expand_as(phi))
        columns = derivative(share * weight * phi, u).unbind(-1)
        own = torch.stack([derivative(column, u) for column in columns], -2)
        slopes = torch.stack([derivative(column, weight) for column in columns], -2)
        if self.frame.logarithmic:
            own = own - torch.diag_embed(self.frame.scale * torch.stack(columns, -1))
        return own + slopes @ second[:, None] @ slopes.mT


class PointNet(DeepSet):
    """This is the paper's PointNet, U(x) = psi(max_i phi(x_i)), with a maximum for each feature.

    It differs from a DeepSet only in its encoder, which is a `MaxEncoder`.
    """


class DeepDerSet(SymmetricNetwork):
    """This is the paper's DeepDerSet for the gradient, Z_i(x) = psi(pool(phi(x_j)), x_i).

    Permuting the particles permutes its outputs, as it does a symmetric function's gradient, but Z
    need not be the gradient of any function. psi learns the Lions derivative N Z_i, which is of
    order one for any N.
    """

    has_value = False

    def forward(self, x: Tensor) -> Tensor:
        """Return Z at the clouds x, both [batch, N, d].

        If a cloud has more particles than the encoder has knots, psi is evaluated only at the
        knots, and interpolated by a cubic spline.
        """
        u = self.frame(x)
        encoder = self.encoder
        if encoder.knots and x.shape[1] > encoder.knots:
            at_knots = self.head(encoder(u), encoder.knot_positions().expand(len(x), -1, -1))
            polynomial = torch.einsum("pck,bk->bpc", encoder.spline_map(), at_knots[..., 0])
            lions = encoder.locate(u).read(polynomial)[..., None]
        else:
            lions = self.head(encoder(u), u)
        return lions * self.frame.slope(x) / x.shape[1]

    def head(self, s: Tensor, u: Tensor) -> Tensor:
        """Return scale psi(s, u_i), as [batch, n, d], for s [batch, k] and u [batch, n, d]."""
        return self.scale * self.psi(torch.cat([s[:, None].expand(-1, u.shape[1], -1), u], -1))

    def gradient(self, x: Tensor) -> Tensor:
        return self(x)

    @torch.enable_grad()
    def hessian_diagonal(self, x: Tensor) -> Tensor:
        """Return the blocks dZ_i/dx_i, as [batch, N, d, d].

        Z_i depends on x_i both directly and through the pooled features, and both terms are kept.
        """
        N, through_pool, own = x.shape[1], tracked(x), tracked(x)
        pooled = self.encoder.pool(self.frame(through_pool))
        s = tracked(pooled[:, None].expand(-1, N, -1))
        lions = self.scale * self.psi(torch.cat([self.encoder.features(s), self.frame(own)], -1))
        z = lions * self.frame.slope(own) / N

        def jacobian(outputs: Tensor, inputs: Tensor) -> Tensor:
            return torch.stack([derivative(column, inputs) for column in outputs.unbind(-1)], -2)

        return jacobian(z, own) + jacobian(z, s) @ jacobian(pooled, through_pool)


def build_deepset(recipe: Recipe) -> SymmetricNetwork:
    """Build a DeepDerSet if the recipe asks for a `field`, and otherwise a DeepSet or PointNet."""
    net, d = recipe.net, len(recipe.frame.centre)
    encoder = net.pooling_kind.load()(recipe)
    inputs, outputs = (net.features + d, d) if recipe.field else (net.features + recipe.timed, 1)
    psi = Perceptron(inputs, net.psi, outputs, recipe.activation, recipe.rng)
    if recipe.field:
        return DeepDerSet(encoder, psi)
    return (PointNet if isinstance(encoder, MaxEncoder) else DeepSet)(encoder, psi)
