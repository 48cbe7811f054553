"""This module lets the samples of a stationary law remember the problem that they solve.

A solver's stationary law has an error of its own. Started from that law on another mesh, an economy
would drift although nothing has changed. With the problem at hand, it can be solved on that mesh.
"""

import json
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from meanfield_cli.core.arrays import Array
from meanfield_cli.errors import InputError

# A problem is recognised by its functions on a cloud of this many of the points.
PARTICLES = 41


class Origin(NamedTuple):
    """The stationary problem that some points solve, and whether it `is_game`.

    A stored run keeps no `problem`, but only its numeric `fields` and its `signature`.
    """

    is_game: bool
    fields: dict[str, float]
    signature: list[float]
    problem: Any = None


def _signature(problem: Any, points: Array) -> list[float]:
    """Return the problem's functions on some of the `points`, and then its coordinates as bytes."""
    import torch

    from meanfield_cli.model.checks.probes import control_function, function_names
    from meanfield_cli.model.resizing import with_size

    small = with_size(problem, PARTICLES)
    x = torch.tensor(points[np.linspace(0, len(points) - 1, PARTICLES).astype(int)][None])
    a = torch.linspace(0.5, 1.5, PARTICLES).to(x)[None, :, None].expand(1, -1, problem.control_size)
    a = a if (bounds := problem.bounds_like(x)) is None else a.clamp(*bounds)
    with small.situated():
        parts = [control_function(small, name)(problem.t0, x, a) for name in function_names(small)]
    values = torch.cat([each.flatten() for each in parts]).nan_to_num(0, 0, 0).tolist()
    return [*values, *repr((problem.named_coordinates, problem.control_bounds())).encode()]


class StationarySample(np.ndarray):
    """An array of points, whose law is the stationary state of its `origin`.

    An array that is computed from it has no origin, since it stands for another law.
    """

    origin: Origin | None = None

    @classmethod
    def of(cls, points: Array, problem: Any, is_game: bool) -> "StationarySample":
        """Return the `points` of the stationary state of that problem."""
        from meanfield_cli.model.fields import numeric_fields

        sample = np.array(points).view(cls)
        sample.origin = Origin(
            is_game, numeric_fields(problem), _signature(problem, points), problem
        )
        return sample

    def __deepcopy__(self, memo: object) -> Any:
        other = self.copy()
        other.origin = self.origin
        return other

    def problem_like(self, later: Any) -> Any:
        """Return the origin's problem, or None if there is none.

        That of a stored run is rebuilt from the class of the `later` problem, if that still has the
        same functions.
        """
        from meanfield_cli.model.fields import numeric_fields, with_fields

        if not self.origin or self.origin.problem:
            return self.origin and self.origin.problem
        _, fields, signature, _ = self.origin
        try:
            same = with_fields(
                later, {k: v for k, v in fields.items() if k in numeric_fields(later)}
            )
            problem = replace(same, T=math.inf, initial="stationary")
        except InputError:
            return None
        found = _signature(problem, np.array(self))
        return (
            problem
            if len(found) == len(signature) and np.allclose(found, signature, 1e-10, 0)
            else None
        )


def stored_arrays(samples: Any) -> dict[str, Array]:
    """Return the arrays that a run folder keeps of its initial `samples`."""
    origin, arrays = getattr(samples, "origin", None), {"samples": np.asarray(samples)}
    return arrays | (
        {"origin": np.frombuffer(json.dumps(origin[:3]).encode(), np.uint8)} if origin else {}
    )


def restored_samples(arrays: Mapping[str, Array]) -> Array:
    """Return the samples whose `stored_arrays` these are."""
    if "origin" not in arrays:
        return arrays["samples"]
    sample = arrays["samples"].view(StationarySample)
    sample.origin = Origin(*json.loads(arrays["origin"].tobytes()))
    return sample
