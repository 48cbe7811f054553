"""This module defines `Problem`, the base class of everything that mfsolve solves.

A problem is a PDE for a function v(t, x) that is symmetric in the N particles:

    v_t + b.Dv + tr(sigma sigma' D2v) / 2 + H(t, x, v, Dv, D2v) = 0,    v(T) = G.

The forward process is the diffusion with the drift b and the volatility sigma, which solvers
simulate. A cloud is one state of all N particles. Batches of clouds x and of gradients z = D_x v
have the shape [batch, N, d], and values y = v have the shape [batch].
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

# A drift or a volatility may be a plain number.
Coefficient: TypeAlias = "Tensor | float"
MAX_PARTICLES = 1_000_000
MAX_DIMENSION = 100
# A model is examined in at most this many of the time intervals between its abrupt changes.
MOST_SAMPLED_PIECES = 32
# This advice ends each message about a model that treats its particles differently.
UNLIKE = (
    "All particles must follow the same rules. If yours differ, make them the coordinates of one "
    "particle, as in N=1, d=2, or give each a type, with type_coordinates"
)


class Hessian(Protocol):
    """The Hessian of v in x, as the generator of a fully nonlinear PDE receives it.

    The full matrix has N x N blocks and is never built. You can read its diagonal blocks, and
    multiply it by a vector.
    """

    @property
    def diagonal(self) -> Tensor:
        """The second derivatives of v in each particle's own coordinates, `[batch, N, d, d]`."""

    def times(self, vector: Tensor) -> Tensor:
        """Return the Hessian's product with `vector`. Both have the shape `[batch, N, d]`."""


@dataclass(frozen=True)
class Reference:
    """A known value of a problem, with which a result is compared. No solver trains on it.

    Attributes:
        value: The mean of v(t0, X_0) over the initial law.
        kind: `exact` (for this N), `limit` (for infinite N), `independent` (computed by another
            method) or `published`.
        gradient: The mean entry of the gradient of v at the start, if that is known too.
        source: Where the value comes from.
    """

    value: float
    kind: str
    gradient: float | None = None
    source: str = ""


def is_matrix(volatility: Coefficient) -> bool:
    """Return whether a volatility is given as matrices [batch, N, d, q], and not as a diagonal."""
    return getattr(volatility, "ndim", 0) == 4


def scaled_noise(volatility: Coefficient, increment: Tensor) -> Tensor:
    """Return sigma dW, which broadcasts to [batch, N, d].

    The `volatility` is a diagonal (a number, or a tensor with up to three axes) or matrices
    [batch, N, d, q]. The Brownian `increment` has d entries on its last axis, or q for matrices.
    """
    if is_matrix(volatility):
        return (volatility * increment[..., None, :]).sum(-1)
    return volatility * increment


def noise_factors(common: Coefficient | None, x: Tensor) -> int:
    """Return the number of common Brownian motions, given the `common` volatility at clouds x.

    That is q for matrices [batch, N, d, q], d for a diagonal, and 0 without common noise.
    """
    if common is None:
        return 0
    return (
        common.shape[-1] if isinstance(common, torch.Tensor) and is_matrix(common) else x.shape[2]
    )


def covariance(volatility: Coefficient, x: Tensor) -> Tensor:
    """Return each particle's sigma sigma' at the clouds x. It broadcasts to [batch, N, d, d]."""
    sigma = x.new_full((), volatility) if isinstance(volatility, int | float) else volatility.to(x)
    if is_matrix(sigma):
        return sigma @ sigma.mT
    return torch.diag_embed(sigma.square() * x.new_ones(x.shape[-1]))


@dataclass(kw_only=True)
class Problem(metaclass=Declared):
    """The base class of all problems, which holds the particles, the horizon and the initial law.

    Do not subclass it directly, but `SemilinearPDE`, `FullyNonlinearPDE` or `ControlProblem`.
    Methods receive a time `t`, which is a number, and a batch of clouds `x` of shape
    `[batch, N, d]`. They must use PyTorch operations, because solvers differentiate them. The
    *forward process* is the diffusion that a solver simulates before it knows the solution.

    Attributes:
        N: The number of particles. A mean-field problem also takes `math.inf`, for its limit.
        d: The number of coordinates of each particle.
        T: The final time.
        t0: The start time.
        x0: The mean of the initial normal law: one number, or one for each coordinate.
        std0: The standard deviation of that law in each coordinate.
        initial: Another initial law: samples `[count, d]`, a function `(rng, shape) -> clouds`, a
            table from `solution.law(t)`, or a solution, which stands for its last law. You may
            override `sample_initial` instead.
        mean_field: A class attribute. Set it to `True` if v depends on a cloud only through its
            empirical law, whatever the number of particles.
        traits: A class attribute that overrides properties which the solver would otherwise
            measure, as in `{"logarithmic": False}`.
        type_coordinates: A class attribute that lists the coordinates which never change, such as
            the label of a group. They are counted from 0, so `(1,)` is the second.
    """

    N: int = 100
    d: int = 1
    T: float = 1.0
    t0: float = 0.0
    x0: float | Sequence[float] = 0.0
    std0: float = 0.0
    initial: Any = None

    mean_field: ClassVar[bool] = False
    traits: ClassVar[dict[str, Any]] = {}
    type_coordinates: ClassVar[Sequence[int]] = ()

    # Whether this kind of problem allows T=inf.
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
                f"problem.x0 is one point, of d = {self.d} numbers, for all particles. {UNLIKE}",
            )
            point = reals("problem.x0", self.x0, self.d)
            self.x0 = point if self.d > 1 else point[0]
        else:
            self.x0 = real("problem.x0", self.x0)
        self._check_types()
        self.check_members()
        self.check_parameters()

    def check_members(self) -> None:
        """Raise `InputError` if the class uses one of mfsolve's names for something else."""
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
        """Return the clouds `x` with their `type_coordinates` taken from `source`.

        `source` is a number, or a tensor that broadcasts to `x`.
        """
        if not self.type_coordinates:
            return x
        is_type = x.new_zeros(self.d, dtype=torch.bool)
        for axis in self.type_coordinates:
            is_type[axis] = True
        return torch.where(is_type, source, x)

    def check_parameters(self) -> None:
        """Override this to raise `InputError` for an invalid parameter.

        It is called at the end of the constructor. By default it checks nothing.
        """

    def require_scalar_particles(self) -> None:
        """Raise `InputError` unless `d` is 1. You can call this from `check_parameters`."""
        require(self.d == 1, f"problem.d must be 1 for this problem, not {self.d}")

    @property
    def fully_nonlinear(self) -> bool:
        """Whether the nonlinear term H depends on the Hessian of v."""
        return False

    @property
    def own_names(self) -> tuple[str, ...]:
        """The names that the class gives to its coordinates, or `()` if it gives none."""
        return ()

    @property
    def horizon(self) -> float:
        """The length of the time interval, `T - t0`."""
        return self.T - self.t0

    @property
    def starts_at_a_point(self) -> bool:
        return self.initial is None and self.std0 == 0

    @property
    def _start_spread(self) -> list[float]:
        """The standard deviation of the initial normal law: one for all coordinates, or d."""
        return [self.std0]

    def probing_times(self, count: int = 17) -> list[float]:
        """Return `count` evenly spaced times from `t0` to `T`, at which solvers examine the model.

        One time would not do, since a model may behave differently at another. With an infinite
        horizon the times cover one unit of time.
        """
        horizon = self.horizon if self.horizon < math.inf else 1.0
        return [min(self.t0 + horizon * n / (count - 1), self.T) for n in range(count)]

    @property
    def piece_times(self) -> list[float]:
        """The midpoints of the time intervals between the model's abrupt changes.

        The list is empty until a solver has found such changes (with `breaks_of`). If there are
        many intervals, only the first ones are listed.
        """
        times: list[float] = vars(self).get("_piece_times", [])
        return times[:MOST_SAMPLED_PIECES]

    def sampled_times(self, count: int = 17) -> list[float]:
        """Return the `probing_times` and the `piece_times` together, in increasing order."""
        return sorted({*self.probing_times(count), *self.piece_times})

    def sample_initial(self, rng: Rng, batch: int) -> Tensor:
        """Return `batch` independent clouds at `t0`, of shape `[batch, N, d]`.

        By default they follow `initial`, or else a control problem's `initial_density`, or else the
        normal law of `x0` and `std0`. If you override this method, draw from `rng`, as in
        `rng.normal(batch, self.N, self.d)`.
        """
        shape = (batch, self.N, self.d)
        if self.initial is None or isinstance(self.initial, str):
            return self._default_initial(rng, shape)
        if callable(self.initial):
            return rng.tensor(self.initial(rng, shape))
        samples = constant(self.initial, rng).reshape(-1, self.d)
        return samples[rng.integers(len(samples), batch, self.N)]

    def _default_initial(self, rng: Rng, shape: tuple[int, int, int]) -> Tensor:
        """Return clouds of that shape for a problem that is given no `initial`."""
        return constant(self.x0, rng) + constant(self._start_spread, rng) * rng.normal(*shape)

    @property
    def has_initial_density(self) -> bool:
        return False

    def forward_drift(self, t: float, x: Tensor) -> Coefficient:
        raise NotImplementedError

    def forward_volatility(self, t: float, x: Tensor) -> Coefficient:
        raise NotImplementedError

    def common_volatility(self, t: float, x: Tensor) -> Coefficient | None:
        """Return the volatility of the noise that all particles share, or `None` (the default).

        The result is a number, a diagonal that broadcasts to `x`, or for q common Brownian motions
        a matrix `[d, q]` or matrices `[batch, N, d, q]`. In a control problem this method may also
        take the controls, as `(t, x, a)`.
        """
        return None

    def forward_common_volatility(self, t: float, x: Tensor) -> Coefficient | None:
        """Return the `common_volatility` of the forward process, or `None` if there is none."""
        return self.common_volatility(t, x)

    def nonlinearity(
        self, t: float, x: Tensor, y: Tensor, z: Tensor, hessian: Hessian | None
    ) -> Tensor:
        """Return the nonlinear term H of the PDE, `[batch]`, in one form for all kinds of problem.

        `y` is v, `[batch]`, and `z` is its gradient in x, `[batch, N, d]`. `hessian` is `None`
        unless the problem is `fully_nonlinear`. Solvers call this method, and you need not define
        it.
        """
        raise NotImplementedError

    def terminal(self, x: Tensor) -> Tensor:
        """Return the terminal condition G = v(T, x) of each cloud, `[batch]`."""
        raise NotImplementedError

    def stopping_payoff(self, t: float, x: Tensor) -> Tensor:
        """Return what the holder receives by stopping at time `t`, for each cloud, `[batch]`.

        Only a PDE can stop, and only on its `exercise_dates`. The holder maximises the payoff.
        """
        raise NotImplementedError

    @property
    def dates(self) -> Sequence[float]:
        """The exercise dates, in increasing order.

        There are none if stopping is allowed at any time, or not at all.
        """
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
        """Return whether stopping is allowed at time `t`."""
        return self.stops_any_time or any(abs(t - s) < 1e-9 * self.horizon for s in self.dates)

    def nearest_date(self, t: float) -> float:
        """Return the exercise date of which `t` is a rounded form, as 0.333 is of a third.

        If no date lies within 1/400 of the dates' mean spacing, return `t` itself.
        """
        date = min(self.dates, key=lambda date: abs(t - date), default=t)
        return date if 400 * self.date_count * abs(t - date) < self.horizon else t

    @property
    def has_own_step(self) -> bool:
        return type(self).step is not Problem.step

    def noise(self, t: float, x: Tensor, dW: Tensor, dW0: Tensor) -> Tensor:
        """Return the random part of an Euler step, with `dW` and `dW0` as in `step`.

        That is the volatility times `dW`, plus the common volatility times `dW0`.
        """
        own = scaled_noise(self.forward_volatility(t, x), dW)
        common = self.forward_common_volatility(t, x)
        return own if common is None else own + scaled_noise(common, dW0)

    def step(self, t: float, x: Tensor, dt: float, dW: Tensor, dW0: Tensor) -> Tensor:
        """Return the clouds `[batch, N, d]` after one step of the forward process, at `t + dt`.

        `dW`, of shape `[batch, N, d]`, holds the increments of the particles' own Brownian motions,
        and `dW0`, of shape `[batch, 1, q]`, those of the q common ones. The default is Euler's
        step. A semilinear PDE may override it with any other step. The step of any other problem
        must agree with its drift and volatility as `dt` tends to zero.
        """
        return x + (self.forward_drift(t, x) * dt + self.noise(t, x, dW, dW0))

    def references(self) -> list[Reference]:
        """Return known values of the mean of v(t0, X_0), the most reliable first.

        The result of a solve is compared with them. By default there are none.
        """
        return []

    def exact_value(self, t: float, x: Tensor) -> Tensor | None:
        """Return the exact v(t, x) of each cloud, `[batch]`, or `None` if no formula is known.

        It is drawn beside the solution in plots, and is never used for training.
        """
        return None
