"""Base classes for a PDE given by its coefficients."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from meanfield_cli.core.values import require, whole
from meanfield_cli.model.base import Coefficient, Hessian, Problem
from meanfield_cli.model.declaration import is_ours

if TYPE_CHECKING:
    from torch import Tensor

MAX_DATES = 1000


@dataclass(kw_only=True)
class _PDE(Problem):
    exercise_dates: int | str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.exercise_dates is None:
            return
        if not self._has_payoff:
            # A class may have a parameter of that name for its own ends.
            own = any("exercise_dates" in vars(b) for b in type(self).__mro__ if not is_ours(b))
            require(
                own,
                f"problem.exercise_dates needs {type(self).__name__} to have a stopping_payoff",
            )
        elif self.exercise_dates in ("any", any):
            self.exercise_dates = "any"
        else:
            dates = self.exercise_dates
            require(
                not isinstance(dates, str),
                f"problem.exercise_dates is a count or any, not {dates!r}",
            )
            self.exercise_dates = whole("problem.exercise_dates", dates, most=MAX_DATES)

    @property
    def _has_payoff(self) -> bool:
        return type(self).stopping_payoff is not Problem.stopping_payoff

    @property
    def date_count(self) -> int:
        dates = self.exercise_dates
        return dates if self._has_payoff and isinstance(dates, int) else 0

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
    count of evenly spaced dates, T included, or to `"any"`.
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
