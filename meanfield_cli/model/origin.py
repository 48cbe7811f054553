"""This module lets the samples of a stationary law remember the problem that they solve.

A solver's stationary law has an error of its own. Started from that law on another mesh, an economy
would drift although nothing has changed. With the problem at hand, it can be solved on that mesh.
"""

from typing import Any, NamedTuple

import numpy as np

from meanfield_cli.core.arrays import Array


class Origin(NamedTuple):
    """The stationary `problem` that some points solve, and whether it `is_game`.

    A stored run keeps no problem, but only the `record` that `stored_origin` makes of it.
    """

    is_game: bool
    problem: Any = None
    record: dict[str, Any] | None = None


class StationarySample(np.ndarray):
    """An array of points, whose law is the stationary state of its `origin`.

    An array that is computed from it has no origin, since it stands for another law.
    """

    origin: Origin | None = None

    @classmethod
    def of(cls, points: Array, origin: Origin | None) -> "StationarySample":
        sample = np.array(points).view(cls)
        sample.origin = origin
        return sample

    def __deepcopy__(self, memo: object) -> Any:
        return self.of(self, self.origin)
