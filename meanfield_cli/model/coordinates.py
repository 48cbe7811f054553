"""What a particle's state is made of."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from meanfield_cli.core.transfers import constant
from meanfield_cli.core.values import flag, listed, one_of, plain, real, reals, require

if TYPE_CHECKING:
    from torch import Tensor

WALLS = ("reflect", "absorb", "constrain")


@dataclass
class Line:
    """A real coordinate, between walls where `low` or `high` is finite.

    `walls` is one word, or one for each side: `reflect`; `absorb`; or `constrain`, where only
    controls that keep the particle inside are allowed.
    """

    low: float = -math.inf
    high: float = math.inf
    walls: str | Sequence[str] = "reflect"
    common: bool = False

    def __post_init__(self) -> None:
        self.low = -math.inf if self.low == -math.inf else real("a Line's low", self.low)
        if self.high != math.inf:
            self.high = real("a Line's high", self.high, above=self.low)
        pair = (self.walls,) * 2 if isinstance(self.walls, str) else listed("walls", self.walls, 2)
        self.walls = tuple(one_of("wall", wall, WALLS) for wall in pair)
        flag("common", self.common)

    def wall(self, side: int) -> str | None:
        """At the low end (0) or the high one (1)."""
        return self.walls[side] if math.isfinite((self.low, self.high)[side]) else None


@dataclass
class Circle:
    """A periodic coordinate: `high` is `low` again."""

    low: float
    high: float

    def __post_init__(self) -> None:
        self.low = real("a Circle's low", self.low)
        self.high = real("a Circle's high", self.high, above=self.low)


@dataclass
class Regime:
    """It jumps from `values[i]` to `values[j]` at `rates[i][j]`; the diagonal is ignored.

    Without `rates`, the problem's `switching_rates` gives them.
    """

    values: Sequence[float]
    rates: Sequence[Sequence[float]] | None = None
    common: bool = False

    def __post_init__(self) -> None:
        self.values = reals("a Regime's values", self.values)
        count = len(self.values)
        require(len(set(self.values)) == count, f"a Regime's values must differ: {self.values}")
        flag("common", self.common)
        if self.rates is not None:
            rows = listed("a Regime's rates", plain(self.rates), count)
            self.rates = [
                [
                    0.0 if i == j else real(f"a Regime's rates[{i}][{j}]", rate, least=0)
                    for j, rate in enumerate(listed("each row of a Regime's rates", row, count))
                ]
                for i, row in enumerate(rows)
            ]

    def index(self, x: "Tensor") -> "Tensor":
        """Of the value that is nearest to each entry of x."""
        return (x[..., None] - constant(self.values, x)).abs().argmin(-1)


@dataclass
class Price:
    """The same for all particles. At each time it takes the value, from `low` to `high`, at which
    the problem's `excess_demand` of that name is zero.
    """

    low: float
    high: float

    def __post_init__(self) -> None:
        self.low = real("a Price's low", self.low)
        self.high = real("a Price's high", self.high, above=self.low)


Coordinate = Line | Circle | Regime | Price


def free_lines(d: int) -> dict[str, Coordinate]:
    return {"x": Line()} if d == 1 else {f"x{n + 1}": Line() for n in range(d)}


def is_common(coordinate: Coordinate) -> bool:
    return isinstance(coordinate, Line | Regime) and coordinate.common


def is_continuous(coordinate: Coordinate) -> bool:
    """It is one of a particle's own, and moves by drift and volatility."""
    return isinstance(coordinate, Line | Circle) and not is_common(coordinate)
