"""This module defines the min/max linear-quadratic problem of the paper's section 5.4."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from meanfield_cli.core.transfers import constant
from meanfield_cli.core.values import real, reals, whole
from meanfield_cli.model.base import Reference
from meanfield_cli.model.control import ControlProblem

if TYPE_CHECKING:
    from torch import Tensor

# These are the volatility and the Gaussian initial law of each of the paper's four test cases.
CASES = {
    1: {"sigma": 0.3, "x0": 1.0, "std0": 0.2},
    2: {"sigma": 0.5, "x0": 0.625, "std0": math.sqrt(0.2)},
    3: {"sigma": 0.3, "x0": 0.625, "std0": math.sqrt(0.2)},
    4: {"sigma": 0.3, "x0": 0.625, "std0": math.sqrt(0.4)},
}


@dataclass(kw_only=True)
class MinLQ(ControlProblem):
    """This is linear-quadratic mean-field control, with a choice between several targets.

        dX = (A x + A_bar mean(x) + B a) dt + sigma dW,
        f  = (Q x^2 + Q_bar (x - S mean(x))^2 + R a^2) / 2,
        g  = min_j (x - targets_j)^2.

    The initial law is N(`x0`, `std0`^2). `case` picks an entry of `CASES`, which supplies those of
    `sigma`, `x0` and `std0` that are left at None. The source is the paper's section 5.4.
    """

    N: int = 500
    T: float = 0.5
    case: int = 1
    sigma: Any = None
    x0: Any = None
    std0: Any = None
    targets: tuple[float, ...] = (0.25, 1.75)
    A: float = 0.0
    A_bar: float = 0.0
    B: float = 1.0
    Q: float = 0.0
    Q_bar: float = 1.0
    S: float = 1.0
    R: float = 1.0

    from_the_paper = True

    _figure_labels: ClassVar = {"x": "state", "control": "velocity"}

    def __post_init__(self) -> None:
        self.case = whole("problem.case", self.case, most=len(CASES))
        for name, default in CASES[self.case].items():
            if getattr(self, name) is None:
                setattr(self, name, default)
        super().__post_init__()

    def check_parameters(self) -> None:
        self.require_scalar_particles()
        self.targets = reals("problem.targets", self.targets)
        for name in ("A", "A_bar", "B", "S"):
            real(f"problem.{name}", getattr(self, name))
        for name in ("Q", "Q_bar"):
            real(f"problem.{name}", getattr(self, name), least=0)
        for name in ("sigma", "R"):
            real(f"problem.{name}", getattr(self, name), above=0)

    def drift(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        return self.A * x + self.A_bar * x.mean(1, keepdim=True) + self.B * a

    def volatility(self, t: float, x: Tensor, a: Tensor) -> float:
        return self.sigma

    def running_cost(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        spread = x - self.S * x.mean(1, keepdim=True)
        return (self.Q * x**2 + self.Q_bar * spread**2 + self.R * a**2).sum(-1) / 2

    def terminal_cost(self, x: Tensor) -> Tensor:
        return (x - constant(self.targets, x)).square().amin(-1)

    def minimiser(self, t: float, x: Tensor, p: Tensor, gamma: Tensor | None) -> Tensor:
        return -self.B / self.R * p

    def references(self) -> list[Reference]:
        from meanfield_cli.problems.references.min_lq_limit import limit_value

        value = limit_value(self)
        return [] if value is None else [Reference(value, "limit", source="one-dimensional solver")]
