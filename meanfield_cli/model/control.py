"""This module defines McKean-Vlasov control, and derives the Bellman PDE of its N particles."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Any, ClassVar

from meanfield_cli.core.lazy import torch
from meanfield_cli.core.transfers import constant
from meanfield_cli.core.values import Default, real, require, set_by_user, whole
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
    Forward,
    Line,
    Price,
    free_lines,
    is_common,
    is_continuous,
    is_market,
)
from meanfield_cli.model.members import RENAME, check_control_names, check_optional_methods

if TYPE_CHECKING:
    from torch import Tensor

    from meanfield_cli.core.rng import Rng
    from meanfield_cli.model.events import Impulse, Jump

# A bound of the control is one number for all its entries, or one number for each.
Bound = float | Sequence[float]


@lru_cache(maxsize=64)
def _parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    """Return the parameters of a function. They are cached, since `inspect.signature` is slow."""
    return list(inspect.signature(function).parameters.values())


@dataclass(kw_only=True)
class ControlProblem(Problem):
    r"""A mean-field control problem or game, given by the dynamics and the costs of one particle.

    With r = `discount`, a planner minimises the mean over the particles of

    $$E \left[ \int_{t_0}^T e^{-r (t - t_0)} f(t, X, a)\, dt + e^{-r (T - t_0)} g(X_T) \right]$$

    where $dX = b(t, X, a)\, dt + \sigma(t, X, a)\, dW + \sigma_0(t, X, a)\, dW_0$. With
    `goal="nash"`, each particle is instead a player who minimises their own cost.

    The methods `drift`, `volatility`, `common_volatility`, `running_cost` and `terminal_cost` give
    $b$, $\sigma$, $\sigma_0$, $f$ and $g$. They receive whole clouds `x` of shape `[batch, N, d]`,
    and controls `a` of shape `[batch, N, control_size]`. So the law enters through reductions over
    axis 1, such as `x.mean(1, keepdim=True)`.

    `T` may be `math.inf`. The cost is then the discounted one, or without a discount the long-run
    cost per unit of time, and `initial` may be `"stationary"`. With any horizon, `initial` may be
    another problem's solution, or a table from its `law`. The fields are those of `Problem`, and
    one more.

    Attributes:
        discount: The rate r at which costs are discounted.
        controls: A class attribute that names the entries of the control, such as
            `("consumption", "hours")`. Tables and figures use these names, and their number is the
            `control_size`.
    """

    d: int = Default(1)
    discount: float = 0.0

    controls: ClassVar[Sequence[str]] = ()
    mean_field: ClassVar[bool] = True
    # A built-in problem's figures show these labels for the columns of its tables. Users' scripts
    # read those columns, so they cannot be renamed with `controls` or `coordinates`.
    _figure_labels: ClassVar[dict[str, str]] = {}
    _may_never_end: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self.T = math.inf if self.T == "inf" else self.T
        least = 0 if math.inf == self.T else -math.inf
        self.discount = real("problem.discount", self.discount, least=least)
        self.check_members()
        if self.has_coordinates:
            count = len(self.named_coordinates)
            require(
                self.d == count or not set_by_user(self.d),
                f"d = {self.d} contradicts coordinates(), which has {count}: leave d out",
            )
            self.d = Default(count)
        if isinstance(self.initial, str):
            require(
                self.initial == "stationary",
                f"initial is samples, a function, a law or 'stationary', not {self.initial!r}",
            )
            require(math.inf == self.T, "initial=stationary needs T=inf")
        for name, kind in self.price_coordinates.items():
            require(
                math.inf == self.T or not isinstance(kind, Forward),
                f"{name} is Forward, so it must return to rest, which needs T=inf",
            )
        super().__post_init__()

    def check_members(self) -> None:
        super().check_members()
        check_optional_methods(self)
        check_control_names(self)

    @property
    def control_names(self) -> tuple[str, ...]:
        """The attribute `controls`. Reading it raises `InputError` if that is not valid."""
        names = self.controls
        if not (isinstance(names, tuple | list) and all(isinstance(n, str) and n for n in names)):
            raise InputError(
                f"{type(self).__name__}: controls must be a tuple of names, such as "
                f'("consumption",). {RENAME}'
            )
        return tuple(names)

    def coordinates(self) -> dict[str, Coordinate]:
        """Return the name and the kind of each coordinate, in the order of the last axis of `x`.

        A kind is a `Line`, a `Circle`, a `Regime`, a `Price` or a `Forward`, and the number of
        entries sets `d`. By default there are `d` lines without walls, named `x`, or `x1`, `x2` and
        so on.
        """
        return free_lines(whole("problem.d", self.d, most=MAX_DIMENSION))

    @property
    def has_coordinates(self) -> bool:
        return getattr(self.coordinates, "__func__", None) is not ControlProblem.coordinates

    @property
    def named_coordinates(self) -> dict[str, Coordinate]:
        """The result of `coordinates()`. Reading it raises `InputError` if that is not valid."""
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
    def market_names(self) -> list[str]:
        """The names of the prices that `excess_demand` determines."""
        return [name for name, kind in self.named_coordinates.items() if is_market(kind)]

    @property
    def aggregate_coordinates(self) -> dict[str, Price | Line]:
        """Each `Price`, `Forward` and common `Line`, which are real numbers that all share."""
        return {
            name: kind
            for name, kind in self.named_coordinates.items()
            if isinstance(kind, Price) or (isinstance(kind, Line) and kind.common)
        }

    @property
    def is_finite_on_whole_space(self) -> bool:
        """Whether this is a finite-horizon problem on the whole space.

        That requires a finite `T`, coordinates that are all a plain `Line()`, no jumps or impulses,
        and a common noise that does not depend on the control.
        """
        is_free = all(kind == Line() for kind in self.named_coordinates.values())
        return (
            is_free
            and math.inf > self.T
            and not (self.controls_common_noise or self._event_methods)
        )

    @property
    def has_common_coordinates(self) -> bool:
        return any(map(is_common, self.named_coordinates.values()))

    @property
    def controls_common_noise(self) -> bool:
        """Whether `common_volatility` takes the control.

        It does if it has a third positional argument that is named `a` or has no default.
        """
        method = self.common_volatility
        third = _parameters(getattr(method, "__func__", method))[2 + inspect.ismethod(method) :][:1]
        positional = (each for each in third if each.kind == each.POSITIONAL_OR_KEYWORD)
        return any(each.default is each.empty or each.name == "a" for each in positional)

    def common_volatility_under(self, t: float, x: Tensor, a: Tensor) -> Coefficient | None:
        """Return `common_volatility` under the controls `a`, whether or not it takes them."""
        method: Any = self.common_volatility
        loading: Coefficient | None = (
            method(t, x, a) if self.controls_common_noise else method(t, x)
        )
        return loading

    @property
    def has_shared_terminal(self) -> bool:
        """Whether the class defines `terminal`, one cost for a cloud, and not `terminal_cost`."""
        return type(self).terminal is not ControlProblem.terminal

    @property
    def starts_stationary(self) -> bool:
        return isinstance(self.initial, str)

    @property
    def _start_spread(self) -> list[float]:
        """`std0` for each coordinate, but 0 for regimes, prices and common coordinates."""
        return [self.std0 * is_continuous(kind) for kind in self.named_coordinates.values()]

    def alive(self, x: Tensor) -> Tensor:
        """Return a mask `[batch, N]` that is false for each absorbed or stopped particle."""
        from meanfield_cli.model.laws import has_stopped, survivors

        return survivors(list(self.named_coordinates.values()), x) & ~has_stopped(x)

    def situated(self, N: float = math.inf) -> AbstractContextManager[None]:
        """Return a context in which `density` and `pair_mean` respect this problem's coordinates.

        Solvers call the model's methods inside it. A finite `N` is the size of the population for
        which a smaller cloud stands, and sets the default width of `density`.
        """
        from meanfield_cli.model.laws import within

        return within(self.named_coordinates, N=N)

    def initial_density(self, x: Tensor) -> Tensor:
        """Return the density `[batch, N]` of the initial law at each particle of `x`.

        It need not be normalised, and on a `Regime` it gives the mass of each value. Define it in
        place of `x0` and `std0`, for at most three continuous coordinates.
        """
        raise NotImplementedError

    @property
    def has_initial_density(self) -> bool:
        return getattr(self.initial_density, "__func__", None) is not ControlProblem.initial_density

    def _default_initial(self, rng: Rng, shape: tuple[int, int, int]) -> Tensor:
        if not self.has_initial_density:
            from meanfield_cli.model.states import stationary_guess

            is_unknown = self.starts_stationary and self.x0 == 0 == self.std0
            return (
                stationary_guess(self, rng, shape)
                if is_unknown
                else super()._default_initial(rng, shape)
            )
        from meanfield_cli.model.tabulated import tabulated

        if "_initial_table" not in vars(self):
            vars(self)["_initial_table"] = tabulated(self)
        x: Tensor = vars(self)["_initial_table"].sample(rng.uniform(*shape))
        return x

    def exit_cost(self, t: float, x: Tensor) -> Tensor:
        """Return the cost `[batch, N]` that a particle pays once if it is absorbed at `x`.

        Define it only if a `Line` has an `absorb` wall. The default is 0.
        """
        return x.new_zeros(x.shape[:2])

    def switching_rates(self, t: float, x: Tensor, a: Tensor) -> dict[str, Tensor]:
        """Return the jump rates of each `Regime` that has no `rates` of its own, by its name.

        Each tensor has the shape `[batch, N, K]`, and holds each particle's rate of jumping to each
        of the regime's K values. The rate to its present value is ignored, and the others must not
        be negative.
        """
        raise NotImplementedError

    def jumps(self, t: float, x: Tensor, a: Tensor) -> Mapping[str, Jump | Sequence[Jump]]:
        """Return the jumps that may happen to a particle, by name. By default there are none.

        A list is one jump of random size, with an entry for each point of its law. A run reports
        how often each happens, as `NAME_rate`.
        """
        return {}

    def impulses(self, t: float, x: Tensor, size: Tensor) -> Mapping[str, Impulse]:
        """Return what a particle may choose to do at any instant, by name. By default, nothing.

        The particle also chooses `size`, of shape `[batch, N, 1]`, within the `impulse_bounds`.
        Without those it is zero. A run reports how often each impulse is taken, as `NAME_rate`.
        """
        return {}

    def impulse_bounds(self) -> tuple[float, float] | None:
        """Return the finite bounds `(low, high)` of an impulse's `size`, if it has one."""
        return None

    @property
    def _event_methods(self) -> list[str]:
        """Those of the methods `jumps` and `impulses` that the class defines."""
        own = {
            name: getattr(getattr(self, name), "__func__", None) for name in ("jumps", "impulses")
        }
        return [name for name, method in own.items() if method is not getattr(ControlProblem, name)]

    def excess_demand(self, t: float, x: Tensor, a: Tensor) -> dict[str, Tensor]:
        """Return the excess demand `[batch]` of each `Price`, by its name.

        The solver sets each price so that its excess demand is zero. The prices are coordinates of
        the clouds `x`.
        """
        raise NotImplementedError

    def observables(self, t: float, x: Tensor, a: Tensor) -> dict[str, Tensor]:
        """Return statistics to report along the solution, by name. By default there are none.

        Each has the shape `[batch]`, or `[batch, N]` to report its mean over the particles.
        """
        return {}

    @property
    def has_observables(self) -> bool:
        return getattr(self.observables, "__func__", None) is not ControlProblem.observables

    def drift(self, t: float, x: Tensor, a: Tensor) -> Coefficient:
        """Return the drift b, as a number or a tensor that broadcasts to `x`.

        The clouds `x` have the shape `[batch, N, d]`, and the controls `a` have the shape
        `[batch, N, control_size]`. You must define it if the model has a `Line` or a `Circle`.
        """
        raise NotImplementedError

    def volatility(self, t: float, x: Tensor, a: Tensor) -> Coefficient:
        """Return the volatility of each particle's own noise, for `x` and `a` as in `drift`.

        The result is a number, a diagonal that broadcasts to `x`, one matrix `[d, d]` for all
        particles, or matrices `[batch, N, d, d]`. You must define it if you must define `drift`.
        """
        raise NotImplementedError

    def running_cost(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        """Return each particle's cost f per unit of time, `[batch, N]`. The default is 0.

        The clouds `x` have the shape `[batch, N, d]`, and the controls `a` have the shape
        `[batch, N, control_size]`.
        """
        return x.new_zeros(x.shape[:2])

    def terminal_cost(self, x: Tensor) -> Tensor:
        """Return each particle's cost g at time `T`, `[batch, N]`. The default is 0.

        The clouds `x` have the shape `[batch, N, d]`.
        """
        return x.new_zeros(x.shape[:2])

    @property
    def control_size(self) -> int:
        """The number of entries of one particle's control, which is the last axis of `a`.

        It is the number of names in `controls`. Without those there is one entry for each `Line`
        and `Circle` that is not common, and at least one.
        """
        if self.control_names:
            return len(self.control_names)
        if not self.has_coordinates:
            return self.d
        return max(sum(map(is_continuous, self.named_coordinates.values())), 1)

    def control_bounds(self) -> tuple[Bound, Bound] | None:
        """Return the bounds `(low, high)` of the control, or `None` (the default) if it has none.

        Each bound is a number, or a sequence with one number for each entry of the control.
        """
        return None

    def minimiser(self, t: float, x: Tensor, p: Tensor, gamma: Tensor | None) -> Tensor | None:
        """Return the controls `[batch, N, control_size]` that minimise `hamiltonian`, if known.

        `p` is N times the gradient of v, of shape `[batch, N, d]`. `gamma` is N times the diagonal
        blocks of its Hessian, of shape `[batch, N, d, d]`, or `None` if the volatility does not
        depend on the control. The result is clipped to `control_bounds`. The default returns
        `None`, and the minimum is then found numerically.
        """
        return None

    def nominal_control(self, t: float, x: Tensor) -> Tensor:
        """Return the controls `[batch, N, control_size]` that drive the forward process.

        The default is 0, clipped to `control_bounds`. If the volatility depends on the control, it
        must not vanish under these controls, so the default is then 1.
        """
        a = x.new_full((*x.shape[:2], self.control_size), float(self.fully_nonlinear))
        bounds = self.bounds_like(x)
        return a if bounds is None else a.clamp(*bounds)

    def bounds_like(self, x: Tensor) -> tuple[Tensor, Tensor] | None:
        """Return `control_bounds` as tensors `[control_size]` with the device and dtype of `x`."""
        bounds = self.control_bounds()
        if bounds is None:
            return None
        low, high = (constant(bound, x).expand(self.control_size) for bound in bounds)
        return low, high

    def probe_volatility(self, x: Tensor) -> bool:
        """Return whether the volatility depends on the control.

        The first call finds out with autograd, at the clouds `x` and several times. Later calls
        return the stored answer.
        """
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
        """Whether the volatility depends on the control, so that H depends on the Hessian of v."""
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
        """Return the terminal condition of each cloud, `[batch]`: the mean of `terminal_cost`.

        A planner's problem may define this method instead of `terminal_cost`. A game may not.
        """
        return self.terminal_cost(x).mean(1)

    def hamiltonian(
        self, t: float, x: Tensor, a: Tensor, p: Tensor, gamma: Tensor | None
    ) -> Tensor:
        """Return the terms of the Bellman equation that depend on the control, `[batch, N]`.

        For each particle they are `b . p + f + tr(sigma sigma' gamma) / 2`, with `p` and `gamma`
        as in `minimiser`. The last term is left out if `gamma` is `None`.
        """
        result = (self.drift(t, x, a) * p).sum(-1) + self.running_cost(t, x, a)
        if gamma is None:
            return result
        return result + (covariance(self.volatility(t, x, a), x) * gamma).sum((-2, -1)) / 2

    def equilibrium_references(self) -> list[Reference]:
        """Return known values of a player's mean cost under `goal="nash"`, as in `references`."""
        return []

    def feedback(self, t: float, x: Tensor, p: Tensor, gamma: Tensor | None) -> Tensor:
        """Return the controls `[batch, N, control_size]` that minimise the cloud's `hamiltonian`.

        `p` and `gamma` are as in `minimiser`. No gradient flows to them or to `x`, because by the
        envelope theorem the minimum's derivative does not involve that of the control.
        """
        from meanfield_cli.model.response import best_response

        return best_response(self, t, x, gamma)(p)

    def nonlinearity(
        self, t: float, x: Tensor, y: Tensor, z: Tensor, hessian: Hessian | None
    ) -> Tensor:
        """Return the nonlinear term H of the planner's Bellman PDE, `[batch]`.

        It is the mean over the particles of the minimised `hamiltonian`, less `discount * y`, and
        less the drift and diffusion terms that the forward process already accounts for. `y` is v,
        `[batch]`, and `z` is its gradient, `[batch, N, d]`. You need not define this method.
        """
        N = x.shape[1]
        p, gamma = N * z, None if hessian is None else N * hessian.diagonal
        best = self.hamiltonian(t, x, self.feedback(t, x, p, gamma), p, gamma)
        result = best - (self.forward_drift(t, x) * p).sum(-1)
        if gamma is not None:
            forward = covariance(self.forward_volatility(t, x), x)
            result = result - (forward * gamma).sum((-2, -1)) / 2
        return result.mean(1) - self.discount * y if self.discount else result.mean(1)


def column_names(problem: ControlProblem) -> list[str]:
    """Return the names of the coordinates, followed by those of the control's entries."""
    size = problem.control_size
    controls = ["control"] if size == 1 else [f"control{n + 1}" for n in range(size)]
    return [*problem.named_coordinates, *(problem.control_names or controls)]
