"""Base classes for a PDE given by its coefficients."""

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

MAX_DATES = 1000


@dataclass(kw_only=True)
class _PDE(Problem):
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
        """G, one value a cloud. With a `stopping_payoff`, that at T unless you define it."""
        return self.stopping_payoff(self.T, x)

    def drift(self, t: float, x: Tensor) -> Coefficient:
        """b: a number, or broadcastable to x."""
        return 0.0

    def volatility(self, t: float, x: Tensor) -> Coefficient:
        """A number, a diagonal broadcastable to x, or matrices `[d, d]` or `[batch, N, d, d]`."""
        raise NotImplementedError

    def forward_drift(self, t: float, x: Tensor) -> Coefficient:
        return self.drift(t, x)

    def forward_volatility(self, t: float, x: Tensor) -> Coefficient:
        return self.volatility(t, x)


@dataclass(kw_only=True)
class SemilinearPDE(_PDE):
    r"""Define `volatility`, `generator` and `terminal`, for the equation

    $$v_t + b \cdot Dv + \frac{1}{2} \text{tr}(\sigma \sigma^T D^2 v) + H(t, x, v, Dv) = 0$$

    with $v(T) = G$. For optimal stopping, define `stopping_payoff` and set `exercise_dates` to a
    count of evenly spaced dates, T included, to a list of times, or to `"any"`.
    """

    def generator(self, t: float, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        """H, one value a cloud. y is v, and z is its gradient in x."""
        return 0 * y

    def nonlinearity(
        self, t: float, x: Tensor, y: Tensor, z: Tensor, hessian: Hessian | None
    ) -> Tensor:
        return self.generator(t, x, y, z)


@dataclass(kw_only=True)
class FullyNonlinearPDE(_PDE):
    """As `SemilinearPDE`, but the generator also takes the Hessian."""

    @property
    def fully_nonlinear(self) -> bool:
        return True

    def generator(self, t: float, x: Tensor, y: Tensor, z: Tensor, hessian: Hessian) -> Tensor:
        """H, one value a cloud."""
        raise NotImplementedError

    def nonlinearity(
        self, t: float, x: Tensor, y: Tensor, z: Tensor, hessian: Hessian | None
    ) -> Tensor:
        assert hessian is not None
        return self.generator(t, x, y, z, hessian)
