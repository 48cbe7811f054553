"""This module defines the kinds of coordinate that make up a particle's state."""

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
    """A real coordinate, with a wall (a boundary) at each finite end.

    Attributes:
        low: The lower end.
        high: The upper end.
        walls: What happens at a wall, as one word for both ends or a pair of words. `reflect` sends
            the particle back inside. `absorb` stops it for good, and charges `exit_cost`.
            `constrain` allows only controls that keep it inside.
        common: Whether all the particles of a cloud share one value of this coordinate.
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
        """Return the kind of wall at the low (0) or high (1) end, or `None` if it is infinite."""
        return self.walls[side] if math.isfinite((self.low, self.high)[side]) else None


@dataclass
class Circle:
    """A periodic coordinate, such as an angle.

    Attributes:
        low: The start of the period.
        high: The end of the period, which is the same point as `low`.
    """

    low: float
    high: float

    def __post_init__(self) -> None:
        self.low = real("a Circle's low", self.low)
        self.high = real("a Circle's high", self.high, above=self.low)


@dataclass
class Regime:
    """A coordinate that jumps among finitely many values, as a continuous-time Markov chain.

    Attributes:
        values: The K distinct values that it can take.
        rates: A K x K matrix, in which `rates[i][j]` is the rate of a jump from `values[i]` to
            `values[j]`. The diagonal is ignored. Without it, the problem's `switching_rates` gives
            the rates.
        common: Whether all the particles of a cloud share one value, and so jump together.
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
        """Return, for each entry of `x`, the index of the nearest of the `values`."""
        return (x[..., None] - constant(self.values, x)).abs().argmin(-1)


@dataclass
class Price:
    """A coordinate that is the same for all particles, and clears a market.

    At each time it takes the value at which the problem's `excess_demand` of that name is zero.

    Attributes:
        low: The lower end of the range in which that value is sought.
        high: The upper end of that range.
    """

    low: float
    high: float

    def __post_init__(self) -> None:
        self.low = real("a Price's low", self.low)
        self.high = real("a Price's high", self.high, above=self.low)


@dataclass
class Forward(Price):
    """A forward-looking coordinate that is the same for all particles, such as inflation.

    The problem's `drift` gives its time derivative. It has no initial value, but jumps at the start
    to the one value from which it returns to rest. It needs `T=inf`.

    Attributes:
        low: The lower end of the range in which its values are sought.
        high: The upper end of that range.
    """

    low: float = -math.inf
    high: float = math.inf

    def __post_init__(self) -> None:
        self.low = -math.inf if self.low == -math.inf else real("a Forward's low", self.low)
        if self.high != math.inf:
            self.high = real("a Forward's high", self.high, above=self.low)


Coordinate = Line | Circle | Regime | Price


def free_lines(d: int) -> dict[str, Coordinate]:
    """Return the default coordinates: d lines without walls, named x, or x1, x2 and so on."""
    return {"x": Line()} if d == 1 else {f"x{n + 1}": Line() for n in range(d)}


def is_common(coordinate: Coordinate) -> bool:
    """Return whether this is a `Line` or a `Regime` that all particles share."""
    return isinstance(coordinate, Line | Regime) and coordinate.common


def is_market(coordinate: Coordinate) -> bool:
    """Return whether this is a `Price` that an excess demand determines, unlike a `Forward`."""
    return isinstance(coordinate, Price) and not isinstance(coordinate, Forward)


def is_continuous(coordinate: Coordinate) -> bool:
    """Return whether this is a `Line` or a `Circle` of which each particle has its own value."""
    return isinstance(coordinate, Line | Circle) and not is_common(coordinate)
