"""This module defines the test functions of the paper's section 3.2, and how they are fitted.

The networks are trained on them by `solvers.dbdp.fitting`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from meanfield_cli.core.values import one_of, real, whole
from meanfield_cli.model.base import MAX_PARTICLES

if TYPE_CHECKING:
    from torch import Tensor


def _mean(x: Tensor) -> Tensor:
    return x.mean(1, keepdim=True)


def _max(x: Tensor) -> Tensor:
    return x.amax(1, keepdim=True)


def _sum(x: Tensor) -> Tensor:
    return x.sum(1, keepdim=True)


def _sqrt_N(x: Tensor) -> float:
    return math.sqrt(x.shape[1])


# These are the cases of sections 3.2.1 (value), 3.2.2 (time) and 3.2.3 (gradient). Each takes times
# t [batch, 1] and clouds x [batch, N]. `gradient1` is kept as the paper prints it, although it is
# not the gradient of any function.
FUNCTIONS: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "value1": lambda t, x: (2 * _mean(x) + 3 * _mean(x) ** 3).exp(),
    "value2": lambda t, x: _mean(x.sin().where(x < 0, x)),
    "value3": lambda t, x: _max(x) + 2 * _max(x) ** 2 + 3 * _max(x) ** 3,
    "value4": lambda t, x: (2 * _sum(x) + 3 * _sum(x) ** 2).cos(),
    "time1": lambda t, x: (_mean(x) * (t + 2 * t**2) + 3 * t * _mean(x) ** 3).exp(),
    "time2": lambda t, x: t + (t * _sum(x) / _sqrt_N(x)).cos(),
    "gradient1": lambda t, x: (_mean(x) + _mean(x) ** 3).exp() * (1 + 3 * x**2),
    "gradient2": lambda t, x: x.clamp_max(0).cos(),
    "gradient3": lambda t, x: ((_sum(x) / _sqrt_N(x)).sin() / _sqrt_N(x)).expand_as(x),
}


@dataclass(kw_only=True)
class FitFunction:
    """This is the task of fitting one of the paper's test functions by least squares.

    `function` names an entry of `FUNCTIONS`. Its inputs are N independent particles with the law
    N(0, `std`^2), and a time that is uniform on [0, 1].

    A round is `iterations` steps of Adam, each on `batch` fresh samples. After each round the mean
    squared error is measured on `samples` fresh samples. Training stops when that error is below
    `threshold`, or after `rounds` rounds. The learning rate falls from `rate` toward `final_rate`.
    """

    function: str = "value1"
    N: int = 100
    std: float = 1.0
    batch: int = 300
    iterations: int = 100
    rounds: int = 1000
    samples: int = 20_000
    threshold: float = 1e-5
    rate: float = 1e-3
    final_rate: float = 1e-5

    d: ClassVar[int] = 1

    def __post_init__(self) -> None:
        one_of("problem.function", self.function, list(FUNCTIONS))
        self.N = whole("N", self.N, most=MAX_PARTICLES)
        for name in ("batch", "iterations", "rounds", "samples"):
            setattr(self, name, whole(f"problem.{name}", getattr(self, name), most=10**7))
        for name in ("std", "threshold", "rate", "final_rate"):
            real(f"problem.{name}", getattr(self, name), above=0)

    @property
    def timed(self) -> bool:
        """Return whether the function also depends on time."""
        return self.function.startswith("time")

    @property
    def is_gradient(self) -> bool:
        """Return whether the function has one output for each particle."""
        return self.function.startswith("gradient")

    def target(self, t: Tensor, x: Tensor) -> Tensor:
        """Evaluate the function at the times t [batch] and the clouds x [batch, N, 1].

        The result is [batch, 1] for a value, and [batch, N] for a gradient.
        """
        return FUNCTIONS[self.function](t[:, None], x[..., 0])
