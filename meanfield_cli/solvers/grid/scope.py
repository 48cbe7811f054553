"""This module says which problems have a limit that a grid can solve."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING

from meanfield_cli.core.lazy import torch
from meanfield_cli.model.base import covariance
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.coordinates import is_common, is_continuous
from meanfield_cli.solvers.protocol import Refusal

if TYPE_CHECKING:
    from torch import Tensor

# A mesh has at most this many continuous coordinates along which particles move.
MOST_AXES = 2


def limit_refusals(problem: ControlProblem, goal: str) -> Iterator[Refusal]:
    """Yield the reasons, other than a common noise, why no grid can solve the problem's limit."""
    common = {name: kind for name, kind in problem.named_coordinates.items() if is_common(kind)}
    if any(
        name not in problem.aggregate_coordinates or _is_noisy(problem, name) for name in common
    ):
        yield Refusal("cannot follow a law that a common coordinate makes random")
    elif common and goal != "nash":
        yield Refusal("takes a common Line only among those who take it as given", "use goal=nash")
    kinds = enumerate(problem.named_coordinates.values())
    moving = sum(is_continuous(kind) for i, kind in kinds if i not in problem.type_axes)
    if moving > MOST_AXES:
        yield Refusal(f"takes {MOST_AXES} continuous coordinates, not {moving}")
    if problem.price_coordinates and not common and goal != "nash":
        yield Refusal(
            "clears a market only among those who take its Price as given", "use goal=nash"
        )


def has_noise_along(problem: ControlProblem, name: str, x: Tensor) -> bool:
    """Return whether the named coordinate has any volatility at the clouds x."""
    i, a = (
        list(problem.named_coordinates).index(name),
        x.new_ones(*x.shape[:2], problem.control_size),
    )
    sigmas = (problem.volatility(t, x, a) for t in problem.probing_times())
    return any(covariance(sigma, x)[..., i, i].any() for sigma in sigmas)


def _is_noisy(problem: ControlProblem, name: str) -> bool:
    """Return whether a small probe finds noise along the named coordinate, or cannot tell."""
    with suppress(Exception):
        return has_noise_along(
            problem, name, 1 + torch.arange(3.0).double().expand(1, problem.d, 3).mT / 7
        )
    return not problem.price_coordinates
