"""McKean-Vlasov control, and the Bellman PDE of its N-particle version."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Any, ClassVar

from meanfield_cli.core.lazy import torch
from meanfield_cli.core.transfers import constant
from meanfield_cli.core.values import Default, real, require, typed, whole
from meanfield_cli.errors import InputError
from meanfield_cli.model.base import (
    MAX_DIMENSION,
    Coefficient,
    Hessian,
    Problem,
    Reference,
    covariance,
)
from meanfield_cli.model.coordinates import (
    Coordinate,
    Line,
    Price,
    free_lines,
    is_common,
    is_continuous,
)
from meanfield_cli.model.members import RENAME, check_optional_methods

if TYPE_CHECKING:
    from torch import Tensor

Bound = float | Sequence[float]


@lru_cache(maxsize=64)
def _parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    return list(inspect.signature(function).parameters.values())


@dataclass(kw_only=True)
class ControlProblem(Problem):
    r"""With r = `discount`, minimise the mean over the particles of

    $$E \left[ \int_{t_0}^T e^{-r (t - t_0)} f(t, X, a)\, dt + e^{-r (T - t_0)} g(X_T) \right]$$

    where $dX = b(t, X, a)\, dt + \sigma(t, X, a)\, dW + \sigma_0(t, X, a)\, dW_0$.

    Each function gets whole clouds x [batch, N, d], so the law enters as, for example,
    x.mean(1, keepdim=True). Controls a are [batch, N, control_size]; costs are [batch, N].
    With `goal="nash"`, each particle is a player who minimises their own cost.

    With `T=math.inf` the cost is the discounted one, or without a discount that per unit of time.
    `initial` may then be `"stationary"`. It may always be another problem's solution, or its `law`.
    """

    d: int = Default(1)
    discount: float = 0.0

    mean_field: ClassVar[bool] = True
    _may_never_end: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self.T = math.inf if self.T == "inf" else self.T
        least = 0 if math.inf == self.T else -math.inf
        self.discount = real("problem.discount", self.discount, least=least)
        self.check_members()
        if self.has_coordinates:
            count = len(self.named_coordinates)
            require(
                self.d == count or not typed(self.d),
                f"d = {self.d} contradicts coordinates(), which has {count}: leave d out",
            )
            self.d = Default(count)
        if isinstance(self.initial, str):
            require(
                self.initial == "stationary",
                f"initial is samples, a function, a law or 'stationary', not {self.initial!r}",
            )
            require(math.inf == self.T, "initial=stationary needs T=inf")
        super().__post_init__()

    def check_members(self) -> None:
        super().check_members()
        check_optional_methods(self)

    def coordinates(self) -> dict[str, Coordinate]:
        """A name and a kind for each entry of the last axis of x: a `Line`, `Circle`, `Regime` or
        `Price`. Without it they are d free lines, named x, or x1, x2, ...
        """
        return free_lines(whole("problem.d", self.d, most=MAX_DIMENSION))

    @property
    def has_coordinates(self) -> bool:
        return getattr(self.coordinates, "__func__", None) is not ControlProblem.coordinates

    @property
    def named_coordinates(self) -> dict[str, Coordinate]:
        named = self.coordinates() if self.has_coordinates else ControlProblem.coordinates(self)
        if not (
            isinstance(named, dict)
            and any(not isinstance(kind, Price) for kind in named.values())
            and all(isinstance(n, str) and isinstance(c, Coordinate) for n, c in named.items())
        ):
            raise InputError(
                "coordinates() must return a dict from names to a Line, Circle, Regime or Price, "
                f"and not to prices alone. It gives {named!r}. {RENAME}"
            )
        return named

    @property
    def own_names(self) -> tuple[str, ...]:
        return tuple(self.named_coordinates) if self.has_coordinates else ()

    @property
    def price_coordinates(self) -> dict[str, Price]:
        return {name: c for name, c in self.named_coordinates.items() if isinstance(c, Price)}

    @property
    def roams_freely(self) -> bool:
        """On free lines, until a fixed time, and with no control of the common noise."""
        is_free = all(kind == Line() for kind in self.named_coordinates.values())
        return is_free and math.inf > self.T and not self.controls_common_noise

    @property
    def has_common_coordinates(self) -> bool:
        return any(map(is_common, self.named_coordinates.values()))

    @property
    def controls_common_noise(self) -> bool:
        method = self.common_volatility
        third = _parameters(getattr(method, "__func__", method))[2 + inspect.ismethod(method) :][:1]
        positional = (each for each in third if each.kind == each.POSITIONAL_OR_KEYWORD)
        return any(each.default is each.empty or each.name == "a" for each in positional)

    def common_volatility_under(self, t: float, x: Tensor, a: Tensor) -> Coefficient | None:
        """`common_volatility`, whether or not it takes the control."""
        method: Any = self.common_volatility
        loading: Coefficient | None = (
            method(t, x, a) if self.controls_common_noise else method(t, x)
        )
        return loading

    @property
    def has_shared_terminal(self) -> bool:
        """Its class gives one `terminal` for a cloud, in place of each particle's cost."""
        return type(self).terminal is not ControlProblem.terminal

    @property
    def starts_stationary(self) -> bool:
        return isinstance(self.initial, str)

    @property
    def _start_spread(self) -> list[float]:
        return [self.std0 * is_continuous(kind) for kind in self.named_coordinates.values()]

    def alive(self, x: Tensor) -> Tensor:
        """`[batch, N]`: false for a particle that a wall has absorbed."""
        from meanfield_cli.model.laws import survivors

        return survivors(list(self.named_coordinates.values()), x)

    def situated(self, N: float = math.inf) -> AbstractContextManager[None]:
        """In it, `density` and `pair_mean` know the walls, and the `N` that a cloud stands for."""
        from meanfield_cli.model.laws import within

        return within(list(self.named_coordinates.values()), N=N)

    def exit_cost(self, t: float, x: Tensor) -> Tensor:
        """Paid once on absorption, one value a particle."""
        return x.new_zeros(x.shape[:2])

    def switching_rates(self, t: float, x: Tensor, a: Tensor) -> dict[str, Tensor]:
        """For each `Regime` without `rates`: `[batch, N, K]`, the rate to each of its values."""
        raise NotImplementedError

    def excess_demand(self, t: float, x: Tensor, a: Tensor) -> dict[str, Tensor]:
        """For each `Price`: `[batch]`, zero when its market clears."""
        raise NotImplementedError

    def observables(self, t: float, x: Tensor, a: Tensor) -> dict[str, Tensor]:
        """What to report, by name: `[batch]`, or `[batch, N]` for a mean over the particles."""
        return {}

    @property
    def has_observables(self) -> bool:
        return getattr(self.observables, "__func__", None) is not ControlProblem.observables

    def drift(self, t: float, x: Tensor, a: Tensor) -> Coefficient:
        """b: a number, or broadcastable to x."""
        raise NotImplementedError

    def volatility(self, t: float, x: Tensor, a: Tensor) -> Coefficient:
        """A number, a diagonal broadcastable to x, or matrices `[d, d]` or `[batch, N, d, d]`."""
        raise NotImplementedError

    def running_cost(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        """f, one value a particle."""
        return x.new_zeros(x.shape[:2])

    def terminal_cost(self, x: Tensor) -> Tensor:
        """g, one value a particle."""
        return x.new_zeros(x.shape[:2])

    @property
    def control_size(self) -> int:
        """The last axis of a control: by default, one entry for each `Line` and `Circle`."""
        if not self.has_coordinates:
            return self.d
        return max(sum(map(is_continuous, self.named_coordinates.values())), 1)

    def control_bounds(self) -> tuple[Bound, Bound] | None:
        """Lower and upper bounds: numbers, or one for each component of the control."""
        return None

    def minimiser(self, t: float, x: Tensor, p: Tensor, gamma: Tensor | None) -> Tensor | None:
        """argmin of `hamiltonian`, if known. p is N z; gamma is N times the Hessian's blocks."""
        return None

    def nominal_control(self, t: float, x: Tensor) -> Tensor:
        """The control that drives the forward process. It must leave some noise."""
        a = x.new_full((*x.shape[:2], self.control_size), float(self.fully_nonlinear))
        bounds = self.bounds_like(x)
        return a if bounds is None else a.clamp(*bounds)

    def bounds_like(self, x: Tensor) -> tuple[Tensor, Tensor] | None:
        bounds = self.control_bounds()
        if bounds is None:
            return None
        low, high = (constant(bound, x).expand(self.control_size) for bound in bounds)
        return low, high

    def probe_volatility(self, x: Tensor) -> bool:
        """Whether it is controlled. The first call settles it, on the device of the clouds x."""
        if "_volatility_is_controlled" not in vars(self):
            a = x.new_ones(*x.shape[:2], self.control_size).requires_grad_()
            moves = any(map(is_continuous, self.named_coordinates.values()))
            with torch.enable_grad():
                sigmas = (self.volatility(t, x.detach(), a) for t in self.sampled_times() if moves)
                found = any(getattr(sigma, "requires_grad", False) for sigma in sigmas)
            vars(self)["_volatility_is_controlled"] = found
        return bool(vars(self)["_volatility_is_controlled"])

    @property
    def fully_nonlinear(self) -> bool:
        known = vars(self).get("_volatility_is_controlled")
        if known is None:
            x = torch.ones(1, self.N if math.inf > self.N else 2, self.d, device="cpu")
            return self.probe_volatility(x.double())
        return bool(known)

    @property
    def controls_noise(self) -> bool:
        return self.fully_nonlinear or self.controls_common_noise

    def forward_drift(self, t: float, x: Tensor) -> Coefficient:
        return self.drift(t, x, self.nominal_control(t, x))

    def forward_volatility(self, t: float, x: Tensor) -> Coefficient:
        return self.volatility(t, x, self.nominal_control(t, x))

    def forward_common_volatility(self, t: float, x: Tensor) -> Coefficient | None:
        if not self.controls_common_noise:
            return self.common_volatility(t, x)
        return self.common_volatility_under(t, x, self.nominal_control(t, x))

    def terminal(self, x: Tensor) -> Tensor:
        return self.terminal_cost(x).mean(1)

    def hamiltonian(
        self, t: float, x: Tensor, a: Tensor, p: Tensor, gamma: Tensor | None
    ) -> Tensor:
        """The terms of each particle's Bellman equation that depend on its control."""
        result = (self.drift(t, x, a) * p).sum(-1) + self.running_cost(t, x, a)
        if gamma is None:
            return result
        return result + (covariance(self.volatility(t, x, a), x) * gamma).sum((-2, -1)) / 2

    def equilibrium_references(self) -> list[Reference]:
        """As `references`, for a player's mean cost under `goal="nash"`."""
        return []

    def feedback(self, t: float, x: Tensor, p: Tensor, gamma: Tensor | None) -> Tensor:
        """The optimal control. It has no graph: at a minimum its own variation does not count."""
        from meanfield_cli.model.response import best_response

        return best_response(self, t, x, gamma)(p)

    def nonlinearity(
        self, t: float, x: Tensor, y: Tensor, z: Tensor, hessian: Hessian | None
    ) -> Tensor:
        N = x.shape[1]
        p, gamma = N * z, None if hessian is None else N * hessian.diagonal
        best = self.hamiltonian(t, x, self.feedback(t, x, p, gamma), p, gamma)
        result = best - (self.forward_drift(t, x) * p).sum(-1)
        if gamma is not None:
            forward = covariance(self.forward_volatility(t, x), x)
            result = result - (forward * gamma).sum((-2, -1)) / 2
        return result.mean(1) - self.discount * y if self.discount else result.mean(1)


def column_names(problem: ControlProblem) -> list[str]:
    """Of the coordinates, and then of the control's components."""
    size = problem.control_size
    controls = ["control"] if size == 1 else [f"control{n + 1}" for n in range(size)]
    return [*problem.named_coordinates, *controls]
