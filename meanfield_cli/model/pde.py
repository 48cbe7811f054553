"""This module defines the base classes for a PDE that is given by its coefficients."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Any

from meanfield_cli.core.values import plain, reals, require, whole
from meanfield_cli.model.base import Coefficient, Hessian, Problem
from meanfield_cli.model.members import RENAME

if TYPE_CHECKING:
    from torch import Tensor

# A problem may have at most this many exercise dates.
MAX_DATES = 1000


@dataclass(kw_only=True)
class _PDE(Problem):
    """This class holds what semilinear and fully nonlinear PDEs share, including stopping."""

    exercise_dates: int | str | Sequence[float] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.exercise_dates is not None and self._has_payoff:
            self.exercise_dates = self._checked_dates(plain(self.exercise_dates))

    def check_members(self) -> None:
        super().check_members()
        require(
            self.exercise_dates is None or self._has_payoff,
            f"problem.exercise_dates needs {type(self).__name__} to have a stopping_payoff. "
            + RENAME,
        )

    def _checked_dates(self, dates: Any) -> int | str | tuple[float, ...]:
        """Return valid `exercise_dates` as "any", a count, or increasing times without repeats."""
        name = "problem.exercise_dates"
        if dates in ("any", any):
            return "any"
        require(not isinstance(dates, str), f"{name} is a count, a list or any, not {dates!r}")
        if not isinstance(dates, Sequence):
            return whole(name, dates, most=MAX_DATES)
        times, rounding = sorted(reals(name, dates)), 1e-9 * self.horizon
        require(len(times) <= MAX_DATES, f"{name} may list at most {MAX_DATES} times")
        for t in times:
            within = self.t0 - rounding <= t <= self.T + rounding
            require(
                within, f"{name} must lie from t0 = {self.t0:g} to T = {self.T:g}, not at {t:g}"
            )
        return tuple(t for s, t in pairwise([-math.inf, *times]) if t - s > rounding)

    @property
    def _has_payoff(self) -> bool:
        return type(self).stopping_payoff is not Problem.stopping_payoff

    @property
    def dates(self) -> Sequence[float]:
        given = self.exercise_dates
        if not self._has_payoff or given is None or isinstance(given, str):
            return ()
        if isinstance(given, int):
            return [self.T - self.horizon * n / given for n in reversed(range(given))]
        return given

    @property
    def stops_any_time(self) -> bool:
        return self._has_payoff and self.exercise_dates == "any"

    def terminal(self, x: Tensor) -> Tensor:
        """Return the terminal condition G = v(T, x) of each cloud, `[batch]`.

        You must define it, unless there is a `stopping_payoff`. The default is that payoff at `T`.
        """
        return self.stopping_payoff(self.T, x)

    def drift(self, t: float, x: Tensor) -> Coefficient:
        """Return the drift b at the clouds `x`, of shape `[batch, N, d]`. The default is 0.

        The result is a number, or a tensor that broadcasts to `x`.
        """
        return 0.0

    def volatility(self, t: float, x: Tensor) -> Coefficient:
        """Return the volatility of each particle's own noise. You must define this method.

        The result is a number, a diagonal that broadcasts to `x`, one matrix `[d, d]` for all
        particles, or matrices `[batch, N, d, d]`.
        """
        raise NotImplementedError

    def forward_drift(self, t: float, x: Tensor) -> Coefficient:
        return self.drift(t, x)

    def forward_volatility(self, t: float, x: Tensor) -> Coefficient:
        return self.volatility(t, x)


@dataclass(kw_only=True)
class SemilinearPDE(_PDE):
    r"""A symmetric PDE whose nonlinear term H depends on v and its gradient.

    The methods `drift`, `volatility`, `generator` and `terminal` give b, sigma, H and G in

    $$v_t + b \cdot Dv + \frac{1}{2} \text{tr}(\sigma \sigma^T D^2 v) + H(t, x, v, Dv) = 0$$

    with $v(T) = G$. Each receives a batch of clouds `x` of shape `[batch, N, d]`. The fields are
    those of `Problem`, and one more.

    Attributes:
        exercise_dates: The times at which optimal stopping is allowed, if you define
            `stopping_payoff`. Give a count of evenly spaced dates, which include `T` but not `t0`,
            or a list of times, or `"any"`.
    """

    def generator(self, t: float, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        """Return the nonlinear term H of each cloud, `[batch]`. The default is 0.

        `y` is v, of shape `[batch]`. `z` is the gradient of v in x, which is not multiplied by the
        volatility or by N. Both `x` and `z` have the shape `[batch, N, d]`.
        """
        return 0 * y

    def nonlinearity(
        self, t: float, x: Tensor, y: Tensor, z: Tensor, hessian: Hessian | None
    ) -> Tensor:
        return self.generator(t, x, y, z)


@dataclass(kw_only=True)
class FullyNonlinearPDE(_PDE):
    r"""A symmetric PDE whose nonlinear term H also depends on the Hessian of v.

    The methods `drift`, `volatility`, `generator` and `terminal` give b, sigma, H and G in

    $$v_t + b \cdot Dv + \frac{1}{2} \text{tr}(\sigma \sigma^T D^2 v) + H(t, x, v, Dv, D^2 v) = 0$$

    with $v(T) = G$. Everything else is as in `SemilinearPDE`.
    """

    @property
    def fully_nonlinear(self) -> bool:
        return True

    def generator(self, t: float, x: Tensor, y: Tensor, z: Tensor, hessian: Hessian) -> Tensor:
        """Return the nonlinear term H of each cloud, `[batch]`. You must define this method.

        `y` is v, of shape `[batch]`. The clouds `x` and the gradient `z` of v in x have the shape
        `[batch, N, d]`. `hessian` gives the Hessian's diagonal blocks and its products with
        vectors.
        """
        raise NotImplementedError

    def nonlinearity(
        self, t: float, x: Tensor, y: Tensor, z: Tensor, hessian: Hessian | None
    ) -> Tensor:
        assert hessian is not None
        return self.generator(t, x, y, z, hessian)
