"""This module describes a surprise that moves one numeric field of a problem over time."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from meanfield_cli.core.arrays import Array
from meanfield_cli.core.values import real, require
from meanfield_cli.errors import InputError
from meanfield_cli.model.timing import DISTANT_FUTURE, SETTLED, Settling, settling, time_knots


@dataclass(frozen=True)
class Shock:
    """A surprise at the start, after which everybody knows the whole path of a field.

    At the time t after the start, the field differs from its stationary value by
    `size * exp(-decay * t)`, or by `size * path(t)`. Give one of `decay` and `path`.

    Attributes:
        field: The name of a numeric field of the problem, or of an entry such as `rates[0]`.
        size: The change of that field, in its own units.
        decay: The rate at which the change fades. With 0 it is permanent.
        path: A function of the time since the start. It may jump, and must settle to a constant.
    """

    field: str
    size: float
    decay: float | None = None
    path: Callable[[float], float] | None = None

    def __post_init__(self) -> None:
        real("the shock's size", self.size)
        require(
            (self.decay is None) != (self.path is None),
            "give the shock either a decay, which is 0 if it is permanent, or a path",
        )
        if self.decay is not None:
            real("the shock's decay", self.decay, least=0)
        require(
            self.path is None or callable(self.path), "the shock's path must be a function of t"
        )

    def course(self, times: Array) -> Array:
        """Return the field's change for each unit of size, at those times since the start."""
        if self.decay is not None:
            return np.exp(-self.decay * times)
        return np.concatenate([self._profile(t) for t in times.tolist()])

    def _profile(self, t: float) -> Array:
        assert self.path
        try:
            value = float(self.path(t))
        except Exception as error:
            raise InputError(
                f"the shock's path must give a number at every time: {error}"
            ) from error
        require(math.isfinite(value), "the shock's path must be finite at every time")
        return np.array([value])

    @property
    def limit(self) -> float:
        """The value to which the `course` settles."""
        return float(self.course(np.array([DISTANT_FUTURE]))[0])

    @cached_property
    def settling(self) -> Settling | None:
        """How the `course` settles, or None if it is constant."""
        if self.decay is not None:
            times = -np.log([1, 0.5, SETTLED])
            return Settling(*(times / self.decay).tolist()) if self.decay else None
        found = settling(self._profile, 0.0)
        require(not (found and math.isinf(found.end)), "the shock's path must settle to a constant")
        return found

    @cached_property
    def knots(self) -> list[float]:
        """The times since the start at which the `course` changes abruptly."""
        if self.decay is not None or not self.settling:
            return []
        return time_knots([self._profile], 0.0, 1.1 * self.settling.end)
