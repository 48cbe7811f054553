"""This module stores the origin of a stationary sample, and rebuilds its problem from a later one.

The record has the problem's numeric fields and a signature of its functions. The later problem's
class is given those fields, and is accepted only if it then has the same signature.
"""

import json
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from meanfield_cli.core.arrays import Array
from meanfield_cli.errors import InputError
from meanfield_cli.model.checks.probes import control_function, function_names
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.fields import numeric_fields, with_fields
from meanfield_cli.model.origin import Origin, StationarySample
from meanfield_cli.model.resizing import with_size

# The signature is taken on a cloud of this many of the points.
PARTICLES = 41


def _signature(problem: ControlProblem, points: Array) -> list[float]:
    """Return the problem's functions on some of the `points`, and then its coordinates as bytes."""
    small = with_size(problem, PARTICLES)
    x = torch.tensor(np.array(points)[np.linspace(0, len(points) - 1, PARTICLES).astype(int)][None])
    a = torch.linspace(0.5, 1.5, PARTICLES).to(x)[None, :, None].expand(1, -1, problem.control_size)
    a = a if (bounds := problem.bounds_like(x)) is None else a.clamp(*bounds)
    with small.situated():
        parts = [control_function(small, name)(problem.t0, x, a) for name in function_names(small)]
    values = torch.cat([each.flatten() for each in parts]).nan_to_num(0, 0, 0).tolist()
    return [*values, *repr((problem.named_coordinates, problem.control_bounds())).encode()]


def stored_arrays(samples: Any) -> dict[str, Array]:
    """Return the arrays that a run folder keeps of its initial `samples`."""
    arrays = {"samples": np.asarray(samples)}
    if origin := getattr(samples, "origin", None):
        is_game, problem, record = origin
        record = record or {
            "fields": numeric_fields(problem),
            "signature": _signature(problem, samples),
        }
        arrays["origin"] = np.frombuffer(json.dumps([is_game, None, record]).encode(), np.uint8)
    return arrays


def restored_samples(arrays: Mapping[str, Array]) -> Array:
    """Return the samples whose `stored_arrays` these are."""
    if "origin" not in arrays:
        return arrays["samples"]
    return StationarySample.of(arrays["samples"], Origin(*json.loads(arrays["origin"].tobytes())))


def origin_of(later: ControlProblem) -> Origin | None:
    """Return the origin of that problem's `initial` with its problem, or None if it has none."""
    origin: Origin | None = getattr(later.initial, "origin", None)
    if not (origin and origin.record):
        return origin
    fields, signature = origin.record["fields"], origin.record["signature"]
    try:
        same = with_fields(later, {k: v for k, v in fields.items() if k in numeric_fields(later)})
        problem = replace(same, T=math.inf, initial="stationary")
    except InputError:
        return None
    found = _signature(problem, later.initial)
    is_same = len(found) == len(signature) and np.allclose(found, signature, 1e-10, 0)
    return origin._replace(problem=problem) if is_same else None
