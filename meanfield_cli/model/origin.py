"""This module lets the samples of a stationary law remember the problem that they solve.

A solver's stationary law has an error of its own. Started from that law on another mesh, an economy
would drift although nothing has changed. With the problem at hand, it can be solved on that mesh.
"""

from typing import Any, NamedTuple

import numpy as np

from meanfield_cli.core.arrays import Array


class Origin(NamedTuple):
    """A `problem` that starts in its stationary state, and whether it `is_game`."""

    problem: Any
    is_game: bool


class StationarySample(np.ndarray):
    """An array of points, whose law is the stationary state of its `origin`.

    An array that is computed from it has no origin, since it stands for another law.
    """

    origin: Origin | None = None

    @classmethod
    def of(cls, points: Array, origin: Origin) -> "StationarySample":
        sample = np.array(points).view(cls)
        sample.origin, sample.flags.writeable = origin, False
        return sample

    def __deepcopy__(self, memo: object) -> Any:
        return self if self.origin else self.copy()
