"""What the poolings share. Particles u are in a frame's coordinates."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from meanfield_cli.core.compiled import is_compiled
from meanfield_cli.solvers.backward.networks.base import Recipe
from meanfield_cli.solvers.backward.networks.cache import Cache
from meanfield_cli.solvers.dbdp.networks.perceptron import Hidden, glorot
from meanfield_cli.solvers.dbdp.networks.pooled import pooled_cubics
from meanfield_cli.solvers.dbdp.networks.table import Located, interpolation

KINKED = ("kink_aware_relu", "elu")


class Encoder(nn.Module):
    """Features of a cloud: (statistics of a basis of functions) @ mixing - origin.

    With `knots`, each function is the cubic spline through its values at the knots, so the cost
    of a cloud does not depend on the size of phi.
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
        raise NotImplementedError

    def statistics(self, means: Tensor) -> tuple[Tensor, Tensor | None]:
        """What is made of the basis's means before mixing, and its derivative (None for 1)."""
        return means, None

    def phi(self, u: Tensor) -> Tensor:
        """The function of one particle that is pooled."""
        raise NotImplementedError

    def pool(self, u: Tensor) -> Tensor:
        raise NotImplementedError

    def features(self, pooled: Tensor) -> Tensor:
        return pooled - self.origin

    def winners(self, u: Tensor) -> Tensor | None:
        """The only particles that the features depend on, where those are few."""
        return None

    def shares(self, u: Tensor) -> Tensor | float:
        """The derivative of each pooled entry with respect to each particle's phi."""
        return self.factor / u.shape[1]

    def forward(self, u: Tensor) -> Tensor:
        return self.features(self.pool(u))

    def knot_positions(self) -> Tensor:
        low, high = self.frame.low, self.frame.high
        steps = torch.linspace(0, 1, self.knots, device=low.device, dtype=low.dtype)
        return low + (high - low) * steps[:, None]

    def locate(self, u: Tensor) -> Located:
        return Located(u.squeeze(-1), self.frame.low, self.frame.high, self.knots)

    def spline_map(self) -> Tensor:
        return interpolation(self.knots, self.origin.device, self.origin.dtype)

    def tabulated_mean(self, u: Tensor, table: Callable[[], list[Tensor]]) -> Tensor:
        """Each cloud's mean of the spline through the product of the matrices of `table`."""
        located, spline = self.locate(u), self.spline_map().flatten(0, 1)

        def folded() -> Tensor:
            cubics = torch.linalg.multi_dot([spline, *table()]).unflatten(0, (4, -1))
            return cubics.transpose(0, 1).contiguous()

        cubics = self.cubics.get(self, folded) if is_compiled(u) else None
        if cubics is None:
            return torch.linalg.multi_dot([located.moments(4), spline, *table()])
        return pooled_cubics(located.position, cubics)


class LayeredEncoder(Encoder):
    """The paper's encoder. The basis is phi's last hidden layer, times a fixed whitening."""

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
        return self.mixing if self.whitening is None else self.whitening @ self.mixing

    def phi(self, u: Tensor) -> Tensor:
        return self.hidden(u) @ self.last_layer()
