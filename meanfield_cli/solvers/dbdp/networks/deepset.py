"""DeepSet and PointNet: U(x) = psi(pool(phi(x_i))). Differentiated, the AD-DeepSet."""

import torch
from torch import Tensor
from torch.nn import functional

from meanfield_cli.core.calculus import derivative, tracked
from meanfield_cli.core.compiled import is_compiled
from meanfield_cli.core.sizes import DIRECT_COST
from meanfield_cli.solvers.backward.networks.base import Network, Recipe
from meanfield_cli.solvers.backward.networks.cache import Cache
from meanfield_cli.solvers.backward.networks.expansion import Expansion, gradient_of, value_of
from meanfield_cli.solvers.dbdp.networks.encoder import Encoder, LayeredEncoder
from meanfield_cli.solvers.dbdp.networks.frozen import Frozen, can_freeze
from meanfield_cli.solvers.dbdp.networks.perceptron import Perceptron
from meanfield_cli.solvers.dbdp.networks.table import differentiate, multiply


class SymmetricNetwork(Network):
    def __init__(self, encoder: Encoder, psi: Perceptron) -> None:
        super().__init__(encoder.frame)
        self.encoder, self.psi = encoder, psi

    @property
    def cost(self) -> int:
        return 1 if self.encoder.knots else DIRECT_COST


class DeepSet(SymmetricNetwork):
    def __init__(self, encoder: Encoder, psi: Perceptron) -> None:
        super().__init__(encoder, psi)
        self.cheap_hessian = encoder.kind.linear
        self.can_freeze, self.frozen = can_freeze(encoder, psi), Cache[Frozen]()

    def _expansion(self, x: Tensor) -> Expansion | None:
        encoder = self.encoder
        if not (self.can_freeze and is_compiled(x) and isinstance(encoder, LayeredEncoder)):
            return None
        frozen = self.frozen.get(self, lambda: Frozen(encoder, self.psi, self.level, self.scale))
        return frozen.at(x) if frozen else None

    def forward(self, x: Tensor, t: Tensor | None = None) -> Tensor:
        """`t`, one time a cloud, is the extra feature of the time-dependent DeepSet."""
        expansion = self._expansion(x) if t is None else None
        return value_of(x, expansion, self.plain) if expansion else self.plain(x, t)

    def gradient(self, x: Tensor) -> Tensor:
        expansion = self._expansion(x)
        return gradient_of(x, expansion, self.plain) if expansion else super().gradient(x)

    def plain(self, x: Tensor, t: Tensor | None = None) -> Tensor:
        s = self.encoder(self.frame(x))
        return self.head(s if t is None else torch.cat([s, t[:, None]], 1))

    def head(self, s: Tensor) -> Tensor:
        return self.level + self.scale * self.psi(s)[..., 0]

    @torch.enable_grad()
    def hessian_diagonal(self, x: Tensor) -> Tensor:
        """Dpsi . D2phi(x_i) + Dphi(x_i)' D2psi Dphi(x_i), with the pooling's weights: O(N)."""
        if not x.requires_grad and (expansion := self._expansion(x)):
            return expansion.diagonal()
        u = self.frame(x)
        first, second = self._head_derivatives(self.encoder.pool(u))
        blocks = self._tabulated_blocks if self.encoder.knots else self._direct_blocks
        slope = self.frame.slope(x)
        return blocks(u, first, second) * (slope[..., None] * slope[..., None, :])

    def _head_derivatives(self, pooled: Tensor) -> tuple[Tensor, Tensor]:
        """Gradient and Hessian in the pooled entries, from one copy of the batch for each row."""
        copies = tracked(pooled[:, None].expand(-1, pooled.shape[1], -1))
        first = derivative(self.head(self.encoder.features(copies)), copies)
        second = derivative(first.diagonal(dim1=1, dim2=2), copies, graph=pooled.requires_grad)
        return first[:, 0] if pooled.requires_grad else first[:, 0].detach(), second

    def _tabulated_blocks(self, u: Tensor, first: Tensor, second: Tensor) -> Tensor:
        encoder = self.encoder
        located, share = encoder.locate(u), encoder.shares(u)
        slopes = differentiate(encoder.spline_map() @ encoder.phi(encoder.knot_positions()), 0)
        products = multiply(slopes[..., None], slopes[..., None, :])
        own = located.density * functional.pad(differentiate(slopes, 0), (0, 0, 0, 0, 0, 3))
        if self.frame.logarithmic:
            own = own - self.frame.scale * functional.pad(slopes, (0, 0, 0, 0, 0, 2))
        weights = torch.cat([share * first, share**2 * located.density * second.flatten(1)], 1)
        table = located.density * torch.cat([own, products.flatten(2)], 2)
        return located.read(torch.einsum("bj,pcj->bpc", weights, table))[..., None, None]

    def _direct_blocks(self, u: Tensor, first: Tensor, second: Tensor) -> Tensor:
        share = self.encoder.shares(u)
        u = tracked(u)
        phi = self.encoder.phi(u)
        weight = tracked(first[:, None].expand_as(phi))
        columns = derivative(share * weight * phi, u).unbind(-1)
        own = torch.stack([derivative(column, u) for column in columns], -2)
        slopes = torch.stack([derivative(column, weight) for column in columns], -2)
        if self.frame.logarithmic:
            own = own - torch.diag_embed(self.frame.scale * torch.stack(columns, -1))
        return own + slopes @ second[:, None] @ slopes.mT


class DeepDerSet(SymmetricNetwork):
    """Z_i(x) = psi(pool(phi(x_j)), x_i): equivariant, and not always a gradient."""

    has_value = False

    def forward(self, x: Tensor) -> Tensor:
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
        return self.scale * self.psi(torch.cat([s[:, None].expand(-1, u.shape[1], -1), u], -1))

    def gradient(self, x: Tensor) -> Tensor:
        return self(x)

    @torch.enable_grad()
    def hessian_diagonal(self, x: Tensor) -> Tensor:
        N, through_pool, own = x.shape[1], tracked(x), tracked(x)
        pooled = self.encoder.pool(self.frame(through_pool))
        s = tracked(pooled[:, None].expand(-1, N, -1))
        lions = self.scale * self.psi(torch.cat([self.encoder.features(s), self.frame(own)], -1))
        z = lions * self.frame.slope(own) / N

        def jacobian(outputs: Tensor, inputs: Tensor) -> Tensor:
            return torch.stack([derivative(column, inputs) for column in outputs.unbind(-1)], -2)

        return jacobian(z, own) + jacobian(z, s) @ jacobian(pooled, through_pool)


def build_deepset(recipe: Recipe) -> SymmetricNetwork:
    net, d = recipe.net, len(recipe.frame.centre)
    encoder = net.pooling_kind.load()(recipe)
    inputs, outputs = (net.features + d, d) if recipe.field else (net.features + recipe.timed, 1)
    psi = Perceptron(inputs, net.psi, outputs, recipe.activation, recipe.rng)
    return (DeepDerSet if recipe.field else DeepSet)(encoder, psi)
