"""A solved problem's functions, at any time and on any cloud that a user gives."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from meanfield_cli.core.chunks import in_chunks
from meanfield_cli.core.sizes import DIRECT_COST
from meanfield_cli.core.values import instant, require
from meanfield_cli.errors import InputError, OtherCloudSize, OutsideTrainedRange
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.solvers.outcome import Outcome
from meanfield_cli.solvers.solved import SolvedModel


class Evaluated(Outcome):
    """The part of a `Solution` that takes clouds."""

    def value(self, t: float, clouds: Any) -> Any:
        """v(t, x), one number a cloud."""
        return self._evaluate(self.model.value, t, clouds)

    def gradient(self, t: float, clouds: Any) -> Any:
        """z = D_x v."""
        return self._evaluate(self.model.gradient, t, clouds)

    def lions_derivative(self, t: float, clouds: Any) -> Any:
        """The derivative in the law, at each particle: z times the size of the cloud."""
        return self._evaluate(lambda t, x: x.shape[1] * self.model.gradient(t, x), t, clouds)

    def hessian_diagonal(self, t: float, clouds: Any) -> Any:
        """Each particle's d x d block of D2v, from the time step that holds t."""
        return self._evaluate(self.model.hessian_diagonal, t, clouds)

    def control(self, t: float, clouds: Any) -> Any:
        """The optimal feedback, or that of the equilibrium: [batch, N, control_size]."""
        self._require_control()
        return self._evaluate(self.model.control, t, clouds)

    def player_value(self, t: float, clouds: Any) -> Any:
        """In a game, each player's own cost from t on, [batch, N]. `value` is their mean."""
        return self._evaluate(self._equilibrium().player_values, t, clouds)

    def player_gradient(self, t: float, clouds: Any) -> Any:
        """In a game, the derivative of each player's value in their own state."""
        return self._evaluate(self._equilibrium().player_gradients, t, clouds)

    def _equilibrium(self) -> SolvedModel:
        require(self.settings.is_game, 'only goal="nash" gives each player a value')
        return self.model

    def _require_control(self) -> None:
        require(isinstance(self.problem, ControlProblem), "this is not a control problem")

    def _time(self, t: float) -> float:
        if t == math.inf == self.problem.T:
            return self.model.times[-1]
        return self.problem.nearest_date(instant("t", t, self.problem.t0, self.problem.T))

    def stops(self, t: float, clouds: Any) -> Any:
        """Whether to stop at t, one answer a cloud. It is never so between exercise dates."""
        require(self.problem.has_stopping, "this problem has no exercise_dates")
        return self._evaluate(self.model.stops, t, clouds)

    def _evaluate(self, function: Callable[[float, Tensor], Tensor], t: float, clouds: Any) -> Any:
        t = self._time(t)
        span = self.model.span(t)
        given = as_tensor(clouds)
        x, single = self._as_batch(given.to(span))
        self._check_size(x.shape[1])
        if message := self.model.evaluation_warning(t, x):
            warnings.warn(message, OutsideTrainedRange, stacklevel=3)
        (result,) = in_chunks(lambda part: [function(t, part)], x, cost=DIRECT_COST)
        if given.ndim + single < 3 and result.shape[2:].numel() == 1:
            result = result.reshape(result.shape[:2])
        result = result[0] if single else result
        if isinstance(clouds, Tensor):
            real_valued = clouds.is_floating_point() and result.is_floating_point()
            return result.to(clouds.device, clouds.dtype if real_valued else None)
        return result.cpu().numpy()[()]

    def _as_batch(self, x: Tensor) -> tuple[Tensor, bool]:
        N, d = self.problem.N, self.problem.d
        column = x.ndim == 2 and x.shape[1] == d and (d > 1 or N > 1)
        if column or (x.ndim == 1 and d in (1, len(x))):
            return x.reshape(1, -1, d), True
        batch = x[..., None] if x.ndim == 2 and d == 1 else x
        require(
            batch.ndim == 3 and batch.shape[2] == d,
            f"clouds must have the shape [batch, N, {d}], not {list(x.shape)}",
        )
        return batch, False

    def _check_size(self, size: int) -> None:
        N = self.problem.N
        if size == N or math.isinf(N):
            return
        flexible = self.problem.mean_field and self.settings.net.kind.symmetric
        require(flexible, f"this solution takes clouds of N = {N} particles, not {size}")
        warnings.warn(
            f"a cloud of {size} particles is taken as an empirical law; training had N = {N}",
            OtherCloudSize,
            stacklevel=4,
        )


def as_tensor(clouds: Any) -> Tensor:
    try:
        x = (
            clouds.detach()
            if isinstance(clouds, Tensor)
            else torch.from_numpy(np.array(clouds, float))
        )
    except (TypeError, ValueError) as error:
        raise InputError(f"clouds must be numbers in a regular array: {error}") from error
    require(x.numel() > 0, "there are no particles to evaluate")
    require(bool(x.isfinite().all()), "clouds must hold finite numbers")
    return x
