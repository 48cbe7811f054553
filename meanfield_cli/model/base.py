"""Symmetric PDEs: v_t + b.Dv + tr(sigma sigma' D2v)/2 + H = 0 with v(T) = G.

Clouds x and gradients z = D_x v are [batch, N, d]; values y are [batch].
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, TypeAlias, cast

from meanfield_cli.core.lazy import torch
from meanfield_cli.core.transfers import constant
from meanfield_cli.core.values import listed, real, reals, require, whole
from meanfield_cli.model.coordinates import free_lines
from meanfield_cli.model.declaration import Declared
from meanfield_cli.model.members import refuse_override
from meanfield_cli.model.samples import samples_of

if TYPE_CHECKING:
    from torch import Tensor

    from meanfield_cli.core.rng import Rng

Coefficient: TypeAlias = "Tensor | float"
MAX_PARTICLES = 1_000_000
MAX_DIMENSION = 100
MOST_SAMPLED_PIECES = 32
UNLIKE = (
    "Particles must be alike: make unlike ones the coordinates of one particle, as in N=1, d=2, "
    "or give each a type, with type_coordinates"
)


class Hessian(Protocol):
    """D2v, without its N x N matrix."""

    @property
    def diagonal(self) -> Tensor:
        """The blocks D2_{x_i x_i} v, [batch, N, d, d]."""

    def times(self, vector: Tensor) -> Tensor:
        """The product with a vector [batch, N, d]."""


@dataclass(frozen=True)
class Reference:
    """A known answer. Solvers never see one."""

    value: float
    kind: str
    gradient: float | None = None
    source: str = ""


def is_matrix(volatility: Coefficient) -> bool:
    return getattr(volatility, "ndim", 0) == 4


def scaled_noise(volatility: Coefficient, increment: Tensor) -> Tensor:
    """sigma dW, for a diagonal sigma (up to three axes) or matrices [batch, N, d, q]."""
    if is_matrix(volatility):
        return (volatility * increment[..., None, :]).sum(-1)
    return volatility * increment


def noise_factors(common: Coefficient | None, x: Tensor) -> int:
    """Return the number of Brownian motions behind that loading on the common noise."""
    if common is None:
        return 0
    return (
        common.shape[-1] if isinstance(common, torch.Tensor) and is_matrix(common) else x.shape[2]
    )


def covariance(volatility: Coefficient, x: Tensor) -> Tensor:
    """Each particle's sigma sigma', broadcastable to [batch, N, d, d]."""
    sigma = x.new_full((), volatility) if isinstance(volatility, int | float) else volatility.to(x)
    if is_matrix(sigma):
        return sigma @ sigma.mT
    return torch.diag_embed(sigma.square() * x.new_ones(x.shape[-1]))


@dataclass(kw_only=True)
class Problem(metaclass=Declared):
    """What a solver needs. Subclass `SemilinearPDE`, `FullyNonlinearPDE` or `ControlProblem`.

    Particles start at time t0 from N(x0, std0^2), unless `initial` holds samples [count, d] or
    a function (rng, shape) -> clouds, or `sample_initial` is overridden. A mean-field problem
    also takes `N=math.inf`, for its limit.
    """

    N: int = 100
    d: int = 1
    T: float = 1.0
    t0: float = 0.0
    x0: float | Sequence[float] = 0.0
    std0: float = 0.0
    initial: Any = None

    # True when v depends on the cloud only through its empirical law, whatever its size.
    mean_field: ClassVar[bool] = False
    # Overrides what the solver measures, as in {"logarithmic": False}.
    traits: ClassVar[dict[str, Any]] = {}
    # Coordinates that never move, such as a group's label: (1,) is the second.
    type_coordinates: ClassVar[Sequence[int]] = ()

    _may_never_end: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.N in (math.inf, "inf"):
            require(
                self.mean_field,
                f"N=inf is the mean-field limit, and {type(self).__name__} has none: its solution "
                "changes with the number of particles, and not only with their law. If that is "
                "not so, set mean_field = True in its class",
            )
            self.N = cast(int, math.inf)
        else:
            self.N = whole("N", self.N, most=MAX_PARTICLES)
        self.d = whole("problem.d", self.d, most=MAX_DIMENSION)
        self.initial = samples_of(self.initial, list(self.own_names or free_lines(self.d)))
        self.t0 = real("problem.t0", self.t0)
        endless = math.inf == self.T and self._may_never_end
        self.T = math.inf if endless else real("problem.T", self.T, above=self.t0)
        self.std0 = real("problem.std0", self.std0, least=0)
        if isinstance(self.x0, list | tuple) or getattr(self.x0, "ndim", 0) > 0:
            count = len(listed("problem.x0", self.x0))
            require(
                count == self.d or count != self.N,
                f"problem.x0 is one point, of d = {self.d} numbers, for all. {UNLIKE}",
            )
            point = reals("problem.x0", self.x0, self.d)
            self.x0 = point if self.d > 1 else point[0]
        else:
            self.x0 = real("problem.x0", self.x0)
        self._check_types()
        self.check_members()
        self.check_parameters()

    def check_members(self) -> None:
        """Refuse a member of the class that has one of our names and cannot serve as that."""
        refuse_override(self, "horizon", "the length T - t0, which solvers read")

    def _check_types(self) -> None:
        given: Any = self.type_coordinates
        require(
            isinstance(given, list | tuple | range)
            and all(type(axis) is int and -self.d <= axis < self.d for axis in given),
            f"type_coordinates must list coordinates from 0 to d - 1 = {self.d - 1}, as in "
            f"({self.d - 1},), not {given!r}",
        )

    @property
    def type_axes(self) -> set[int]:
        return {axis % self.d for axis in self.type_coordinates}

    def with_types_of(self, x: Tensor, source: Tensor | float) -> Tensor:
        """Clouds x, with their type coordinates taken from `source`."""
        if not self.type_coordinates:
            return x
        is_type = x.new_zeros(self.d, dtype=torch.bool)
        for axis in self.type_coordinates:
            is_type[axis] = True
        return torch.where(is_type, source, x)

    def check_parameters(self) -> None:
        """Raise `InputError` for a parameter that makes no sense."""

    def require_scalar_particles(self) -> None:
        require(self.d == 1, f"problem.d must be 1 for this problem, not {self.d}")

    @property
    def fully_nonlinear(self) -> bool:
        return False

    @property
    def own_names(self) -> tuple[str, ...]:
        """Of the coordinates, if its class gives them any."""
        return ()

    @property
    def horizon(self) -> float:
        return self.T - self.t0

    @property
    def starts_at_a_point(self) -> bool:
        return self.initial is None and self.std0 == 0

    @property
    def _start_spread(self) -> list[float]:
        """`std0` for each coordinate, but for regimes and prices, which start at `x0`."""
        return [self.std0]

    def probing_times(self, count: int = 17) -> list[float]:
        """Evenly spread from t0 to T: a guess made at one time may be wrong at another."""
        horizon = self.horizon if self.horizon < math.inf else 1.0
        return [min(self.t0 + horizon * n / (count - 1), self.T) for n in range(count)]

    @property
    def piece_times(self) -> list[float]:
        """A time within each smooth piece of the model, once `breaks_of` has found several.

        Where there are many pieces, the first ones stand for all.
        """
        times: list[float] = vars(self).get("_piece_times", [])
        return times[:MOST_SAMPLED_PIECES]

    def sampled_times(self, count: int = 17) -> list[float]:
        """Return the `probing_times` and the `piece_times`, in order."""
        return sorted({*self.probing_times(count), *self.piece_times})

    def sample_initial(self, rng: Rng, batch: int) -> Tensor:
        """Clouds at t0."""
        shape = (batch, self.N, self.d)
        if self.initial is None or isinstance(self.initial, str):
            return constant(self.x0, rng) + constant(self._start_spread, rng) * rng.normal(*shape)
        if callable(self.initial):
            return rng.tensor(self.initial(rng, shape))
        samples = constant(self.initial, rng).reshape(-1, self.d)
        return samples[rng.integers(len(samples), batch, self.N)]

    def forward_drift(self, t: float, x: Tensor) -> Coefficient:
        raise NotImplementedError

    def forward_volatility(self, t: float, x: Tensor) -> Coefficient:
        raise NotImplementedError

    def common_volatility(self, t: float, x: Tensor) -> Coefficient | None:
        """Loading on the common noise: diagonal, or [batch, N, d, q] for q common factors.

        That of a control problem may take the controls too, as `(t, x, a)`.
        """
        return None

    def forward_common_volatility(self, t: float, x: Tensor) -> Coefficient | None:
        """`common_volatility`, in the forward process."""
        return self.common_volatility(t, x)

    def nonlinearity(
        self, t: float, x: Tensor, y: Tensor, z: Tensor, hessian: Hessian | None
    ) -> Tensor:
        """H, one value a cloud."""
        raise NotImplementedError

    def terminal(self, x: Tensor) -> Tensor:
        """G, one value a cloud."""
        raise NotImplementedError

    def stopping_payoff(self, t: float, x: Tensor) -> Tensor:
        """What stopping at t pays, one value a cloud."""
        raise NotImplementedError

    @property
    def dates(self) -> Sequence[float]:
        """The times that allow stopping, in order: none for `any`, or without stopping."""
        return ()

    @property
    def date_count(self) -> int:
        return len(self.dates)

    @property
    def stops_any_time(self) -> bool:
        return False

    @property
    def has_stopping(self) -> bool:
        return self.stops_any_time or self.date_count > 0

    def may_stop(self, t: float) -> bool:
        return self.stops_any_time or any(abs(t - s) < 1e-9 * self.horizon for s in self.dates)

    def nearest_date(self, t: float) -> float:
        """The exercise date that t stands for, as 0.333 does for a third; or else t."""
        date = min(self.dates, key=lambda date: abs(t - date), default=t)
        return date if 400 * self.date_count * abs(t - date) < self.horizon else t

    @property
    def has_own_step(self) -> bool:
        return type(self).step is not Problem.step

    def noise(self, t: float, x: Tensor, dW: Tensor, dW0: Tensor) -> Tensor:
        own = scaled_noise(self.forward_volatility(t, x), dW)
        common = self.forward_common_volatility(t, x)
        return own if common is None else own + scaled_noise(common, dW0)

    def step(self, t: float, x: Tensor, dt: float, dW: Tensor, dW0: Tensor) -> Tensor:
        """One Euler step of the forward process. A PDE may override it with any other step."""
        return x + (self.forward_drift(t, x) * dt + self.noise(t, x, dW, dW0))

    def references(self) -> list[Reference]:
        """Known values of E v(t0, X_0), the best first."""
        return []

    def exact_value(self, t: float, x: Tensor) -> Tensor | None:
        """v(t, x) where a formula is known; drawn beside the solution, never trained on."""
        return None
