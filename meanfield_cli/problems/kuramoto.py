"""This module defines a control problem for oscillators that pay for being out of phase."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from meanfield_cli.core.values import real
from meanfield_cli.model.base import Reference
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.problems.references.constants import at_defaults

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(kw_only=True)
class Kuramoto(ControlProblem):
    """This is a controlled version of the Kuramoto model of synchronisation.

    The phase of oscillator i and its running cost are

        dX_i = a_i dt + sigma dW_i,
        f_i  = a_i^2 / 2 + coupling mean_j sin^2((x_i - x_j) / 2).

    There is no terminal cost. The initial phases have the law N(`x0`, `std0`^2).
    """

    N: int = 2000
    T: float = 2.0
    std0: float = 1.2
    coupling: float = 3.0
    sigma: float = 1.0

    _figure_labels: ClassVar = {"x": "phase", "control": "angular velocity"}

    def check_parameters(self) -> None:
        self.require_scalar_particles()
        real("problem.coupling", self.coupling)
        real("problem.sigma", self.sigma, above=0)

    def drift(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        return a

    def volatility(self, t: float, x: Tensor, a: Tensor) -> float:
        return self.sigma

    def running_cost(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        # This is the mean over j of cos(x_i - x_j), computed without forming the N x N pairs.
        agreement = sum(wave * wave.mean(1, keepdim=True) for wave in (x.cos(), x.sin()))
        return (a.square() + self.coupling * (1 - agreement)).sum(-1) / 2

    def references(self) -> list[Reference]:
        return at_defaults(self, Reference(2.14175, "limit", source="benchmarks/grid.py"))

    def equilibrium_references(self) -> list[Reference]:
        return at_defaults(self, Reference(2.33757, "limit", source="benchmarks/grid.py"))
