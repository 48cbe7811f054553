"""The mean, and the sum."""

from torch import Tensor

from meanfield_cli.networks.base import Recipe
from meanfield_cli.networks.poolings.base import LayeredEncoder


class MeanEncoder(LayeredEncoder):
    def pool(self, u: Tensor) -> Tensor:
        if self.knots:
            return self.factor * self.tabulated_mean(u, self._table)
        return self.factor * self.hidden(u).mean(1) @ self.last_layer()

    def _table(self) -> list[Tensor]:
        return [self.hidden(self.knot_positions()), self.last_layer()]


class SumEncoder(MeanEncoder):
    """A sum is N times a mean, which also gives clouds of another size a meaning."""

    def __init__(self, recipe: Recipe) -> None:
        super().__init__(recipe, factor=recipe.N)
