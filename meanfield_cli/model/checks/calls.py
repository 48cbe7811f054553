"""This module calls a problem's functions, and names the one that fails or breaks a rule."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from meanfield_cli.core.rng import Rng
from meanfield_cli.errors import InputError, MfsolveError
from meanfield_cli.model.base import UNLIKE, Problem, covariance, is_matrix
from meanfield_cli.model.checks import blame


class Caller:
    """This class tests single functions of a problem with a finite N.

    It expects clouds of the shape `cloud_shape`. The argument `name` of its methods is the name of
    the user's function, for the error message.
    """

    def __init__(self, problem: Problem, rng: Rng) -> None:
        self.problem, self.rng = problem, rng
        # The batch size differs from N and d, so that mixed-up axes cannot broadcast by luck.
        self.batch = next(size for size in (3, 5, 7) if size not in (problem.N, problem.d))
        self.cloud_shape = (self.batch, problem.N, problem.d)
        # A rotation and one exchange generate all permutations, so they decide the symmetry. The
        # effect of an exchange on a large cloud is slight, so a random order is tried too.
        index = torch.arange(problem.N, device=rng.device)
        self.orders = [index.roll(1), torch.cat([index[:2].flip(0), index[2:]])]
        self.orders += [rng.permutation(problem.N)] if problem.N > 3 else []

    def fail(self, name: str, reason: str) -> InputError:
        """Return an error that blames the function `name` for that reason. The caller raises it."""
        return blame.fault(self.problem, name, reason)

    def call(self, name: str, function: Callable[..., Any], *arguments: Any) -> Any:
        """Return `function(*arguments)`, but turn an exception into an `InputError`."""
        try:
            return function(*arguments)
        except MfsolveError:
            raise
        except Exception as error:
            raise blame.raised(self.problem, name, error) from error

    def require_shape(
        self, name: str, result: Any, shape: tuple[int, ...], loose: bool = False
    ) -> Tensor:
        """Return the result of the function `name` with that shape, or raise an `InputError`.

        If `loose` is true, a number or any tensor that broadcasts to the shape is accepted.
        """
        if loose and isinstance(result, int | float):
            result = self.rng.tensor(result)
        if not isinstance(result, Tensor):
            raise self.fail(name, f"must return a tensor, not {type(result).__name__}")
        pairs = zip(reversed(result.shape), reversed(shape), strict=False)
        broadcasts = result.ndim <= len(shape) and all(got in (1, wanted) for got, wanted in pairs)
        if not (broadcasts if loose else result.shape == shape):
            sizes = f"batch={self.batch}, N={self.problem.N}, d={self.problem.d}"
            by_particle = loose and self.problem.N > 1 and result.shape[-1:] == (self.problem.N,)
            reason = f"returned shape {list(result.shape)}, not {list(shape)} ({sizes})"
            raise self.fail(name, reason + f". {UNLIKE}" * by_particle)
        return result.expand(shape)

    def require_finite(self, name: str, result: Tensor) -> None:
        if not result.isfinite().all():
            raise self.fail(name, "gives values that are not finite")

    def check(self, name: str, function: Callable[..., Tensor], *inputs: Tensor) -> None:
        """Raise `InputError` unless `function(*inputs)` is finite, symmetric and separate by cloud.

        Symmetric means that permuting the particles permutes the result in the same way. Separate
        means that the first cloud's result stays the same when the other clouds change. The first
        call tracks gradients, which exposes NumPy calls and in-place changes of the inputs.
        """

        def reordered(tensor: Tensor, order: Tensor) -> Tensor:
            return tensor[:, order] if tensor.ndim > 1 else tensor

        with torch.enable_grad():
            leaves = [tensor.detach().requires_grad_() for tensor in inputs]
            result = self.call(name, function, *leaves).detach()
        self.require_finite(name, result)
        tolerance = 100 * torch.finfo(self.rng.dtype).eps ** 0.67 * (result.abs().max() + 1)
        for order in self.orders:
            permuted = self.call(name, function, *(reordered(each, order) for each in inputs))
            if (permuted - reordered(result, order)).abs().max() > tolerance:
                raise self.fail(
                    name, f"is not symmetric: it changes when particles are permuted. {UNLIKE}"
                )
        repeated = [tensor[:1].expand_as(tensor).clone() for tensor in inputs]
        if (self.call(name, function, *repeated) - result[:1]).abs().max() > tolerance:
            raise self.fail(
                name, "mixes the clouds of a batch: reduce over axis 1, as in x.mean(1)"
            )

    def check_shaped(
        self,
        name: str,
        function: Callable[..., Any],
        shape: tuple[int, ...],
        *inputs: Tensor,
        loose: bool = False,
    ) -> None:
        """Run `check`, and also require the result to have that shape, as `require_shape` does."""
        self.check(
            name, lambda *given: self.require_shape(name, function(*given), shape, loose), *inputs
        )

    def check_volatility(self, name: str, function: Callable[..., Any], *inputs: Tensor) -> None:
        """Check a volatility's shape, and run `check` on its covariance sigma sigma'.

        The covariance is what determines the law of each particle. The first input is the clouds.
        """

        def variances(x: Tensor, *others: Tensor) -> Tensor:
            sigma, d = function(x, *others), self.problem.d
            shape: tuple[int, ...] = self.cloud_shape
            if is_matrix(sigma):
                shape = (*shape, sigma.shape[-1] if name == "common_volatility" else d)
            return covariance(self.require_shape(name, sigma, shape, loose=True), x)

        self.check(name, variances, *inputs)

    def changes_in_time(self, name: str, t: float, what: str, advice: str) -> InputError:
        """Return the error for a function that has changed by time t, which `what` forbids."""
        reason = f"depends on t, which {what} does not allow: it has changed by t = {t:.4g}"
        return self.fail(name, f"{reason}. {advice}")

    def noise_on_a_constraint(self, coordinate: str) -> InputError:
        """Return the error for a volatility that is not zero on a `constrain` wall."""
        return self.fail(
            "volatility",
            f"is not zero on the constrain wall of {coordinate}, so no control can keep a "
            "particle inside: make it vanish there, or use walls='reflect'",
        )
