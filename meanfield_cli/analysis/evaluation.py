"""This module evaluates a solution's functions at a time and on clouds that the user gives.

A cloud is one joint state of the N particles. The solvers take only tensors [batch, N, d]. The code
here checks the user's input, converts it to that form, and converts the result back.
"""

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
    """This base class of `Solution` holds the methods that are evaluated on clouds."""

    def value(self, t: float, clouds: Any) -> Any:
        """Return the value function v(t, x). In a game, it is the mean of the players' values.

        Args:
            t: The time.
            clouds: The clouds x, of shape `[batch, N, d]`.

        Returns:
            One number for each cloud, `[batch]`.
        """
        return self._evaluate(self.model.value, t, clouds)

    def gradient(self, t: float, clouds: Any) -> Any:
        """Return the gradient of v(t, x) with respect to each particle's state.

        Args:
            t: The time.
            clouds: The clouds x, of shape `[batch, N, d]`.

        Returns:
            The gradient, `[batch, N, d]`.
        """
        return self._evaluate(self.model.gradient, t, clouds)

    def lions_derivative(self, t: float, clouds: Any) -> Any:
        """Return the Lions derivative of the value with respect to the law, at each particle.

        It is `gradient` multiplied by the number of particles in the cloud.

        Args:
            t: The time.
            clouds: The clouds x, of shape `[batch, N, d]`.

        Returns:
            The derivative, `[batch, N, d]`.
        """
        return self._evaluate(lambda t, x: x.shape[1] * self.model.gradient(t, x), t, clouds)

    def hessian_diagonal(self, t: float, clouds: Any) -> Any:
        """Return the second derivatives of v(t, x) with respect to each particle's own state.

        They are the diagonal blocks of the Hessian, taken from the time step that contains t.

        Args:
            t: The time.
            clouds: The clouds x, of shape `[batch, N, d]`.

        Returns:
            One d by d block for each particle, `[batch, N, d, d]`.
        """
        return self._evaluate(self.model.hessian_diagonal, t, clouds)

    def control(self, t: float, clouds: Any) -> Any:
        """Return the optimal feedback control, or in a game the equilibrium control.

        Args:
            t: The time.
            clouds: The clouds x, of shape `[batch, N, d]`.

        Returns:
            The control of each particle, `[batch, N, control_size]`.
        """
        self._require_control()
        return self._evaluate(self.model.control, t, clouds)

    def player_value(self, t: float, clouds: Any) -> Any:
        """Return each player's own expected cost from t on. This needs `goal="nash"`.

        Args:
            t: The time.
            clouds: The clouds x, of shape `[batch, N, d]`.

        Returns:
            The costs, `[batch, N]`. Their mean over the players is `value`.
        """
        return self._evaluate(self._equilibrium().player_values, t, clouds)

    def player_gradient(self, t: float, clouds: Any) -> Any:
        """Return the gradient of each player's value in their own state. This needs `goal="nash"`.

        Args:
            t: The time.
            clouds: The clouds x, of shape `[batch, N, d]`.

        Returns:
            The gradients, `[batch, N, d]`.
        """
        return self._evaluate(self._equilibrium().player_gradients, t, clouds)

    def _equilibrium(self) -> SolvedModel:
        """Return the solved model, or raise `InputError` if it is not that of a game."""
        require(self.settings.is_game, 'only goal="nash" gives each player a value')
        return self.model

    def _require_control(self) -> None:
        require(isinstance(self.problem, ControlProblem), "this is not a control problem")

    def _time(self, t: float) -> float:
        """Return the checked time at which to evaluate, for the t that the user gave.

        A time very near an exercise date becomes that date. With an infinite horizon, t = inf
        stands for the solver's last time.
        """
        if t == math.inf == self.problem.T:
            return self.model.times[-1]
        return self.problem.nearest_date(instant("t", t, self.problem.t0, self.problem.T))

    def stops(self, t: float, clouds: Any) -> Any:
        """Return whether it is optimal to stop at t. The problem must have `exercise_dates`.

        Args:
            t: The time.
            clouds: The clouds x, of shape `[batch, N, d]`.

        Returns:
            One boolean for each cloud, `[batch]`. It is always false between exercise dates.
        """
        require(self.problem.has_stopping, "this problem has no exercise_dates")
        return self._evaluate(self.model.stops, t, clouds)

    def _evaluate(self, function: Callable[[float, Tensor], Tensor], t: float, clouds: Any) -> Any:
        """Apply a function of the solved model to the user's clouds, a chunk at a time.

        The result has the user's form: it is a tensor or a NumPy array as `clouds` was, and lacks
        the axes that they left out.
        """
        t = self._time(t)
        span = self.model.span(t)
        given = as_tensor(clouds)
        x, single = self._as_batch(given.to(span))
        self._check_size(x.shape[1])
        if message := self.model.evaluation_warning(t, x):
            warnings.warn(message, OutsideTrainedRange, stacklevel=3)
        (result,) = in_chunks(lambda part: [function(t, part)], x, cost=DIRECT_COST)
        # If the caller left out the axis of the coordinates, the result leaves it out too.
        if given.ndim + single < 3 and result.shape[2:].numel() == 1:
            result = result.reshape(result.shape[:2])
        result = result[0] if single else result
        if isinstance(clouds, Tensor):
            real_valued = clouds.is_floating_point() and result.is_floating_point()
            return result.to(clouds.device, clouds.dtype if real_valued else None)
        return result.cpu().numpy()[()]

    def _as_batch(self, x: Tensor) -> tuple[Tensor, bool]:
        """Return x as [batch, N, d], and whether it was a single cloud without a batch axis."""
        N, d = self.problem.N, self.problem.d
        is_one_cloud = x.ndim == 2 and x.shape[1] == d and (d > 1 or N > 1)
        if is_one_cloud or (x.ndim == 1 and d in (1, len(x))):
            return x.reshape(1, -1, d), True
        batch = x[..., None] if x.ndim == 2 and d == 1 else x
        require(
            batch.ndim == 3 and batch.shape[2] == d,
            f"clouds must have the shape [batch, N, {d}], not {list(x.shape)}",
        )
        return batch, False

    def _check_size(self, size: int) -> None:
        """Refuse a cloud of another size than N, or warn if it can serve as an empirical law."""
        N = self.problem.N
        if size == N or math.isinf(N):
            return
        takes_any_size = self.problem.mean_field and self.settings.net.kind.symmetric
        require(takes_any_size, f"this solution takes clouds of N = {N} particles, not {size}")
        warnings.warn(
            f"a cloud of {size} particles is taken as an empirical law; training had N = {N}",
            OtherCloudSize,
            stacklevel=4,
        )


def as_tensor(clouds: Any) -> Tensor:
    """Return the user's clouds as a detached tensor, or raise `InputError` if not finite."""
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
