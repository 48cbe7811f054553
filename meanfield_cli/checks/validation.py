"""The check of a problem's functions that comes before any training."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from meanfield_cli.checks import blame
from meanfield_cli.checks.probes import DiagonalHessian
from meanfield_cli.checks.slopes import check_finite_slopes, check_slopes
from meanfield_cli.core.rng import Rng
from meanfield_cli.core.values import require
from meanfield_cli.dynamics.step import Dynamics, Transition
from meanfield_cli.errors import InputError, MfsolveError
from meanfield_cli.model.base import UNLIKE, Problem, covariance, is_matrix
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.response import control_form

PROBE_STEPS = 8


def check_problem(problem: Problem, rng: Rng) -> None:
    """Check shapes, finiteness and symmetry, and name the function that fails."""
    checker = Checker(problem, rng)
    x = checker.call("sample_initial", lambda: problem.sample_initial(rng, checker.batch))
    checker.require_shape("sample_initial", x, checker.cloud_shape)
    checker.require_finite("sample_initial", x)
    dt = problem.horizon / PROBE_STEPS
    checker.check_coefficients(problem.t0, x)
    dynamics = checker.call("common_volatility", Dynamics, problem, x, rng)

    def step(k: int, t: float, dt: float, x: Tensor) -> Transition:
        x = checker.call("step", dynamics.move, t, x, dt, dynamics.draw(rng, x, dt))
        checker.require_shape("step", x, checker.cloud_shape)
        checker.require_finite("the forward process (drift, volatility or step)", x)
        return Transition(x)

    # A few short steps spread the particles, without which any function would look symmetric.
    x = dynamics.end(problem.probing_times(PROBE_STEPS**2 + 1)[: PROBE_STEPS + 1], x, step)
    checker.check_coefficients(problem.t0 + dt, x)
    checker.check_costs(problem.t0 + dt, x)


class Checker:
    def __init__(self, problem: Problem, rng: Rng) -> None:
        self.problem, self.rng = problem, rng
        # A batch size unlike N and d, so that mixed-up axes cannot broadcast by luck.
        self.batch = next(size for size in (3, 5, 7) if size not in (problem.N, problem.d))
        self.cloud_shape = (self.batch, problem.N, problem.d)
        self.order = (
            rng.permutation(problem.N)
            if problem.N > 3
            else torch.arange(problem.N, device=rng.device).roll(1)
        )

    def fail(self, name: str, reason: str) -> InputError:
        return blame.fault(self.problem, name, reason)

    def call(self, name: str, function: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except MfsolveError:
            raise
        except Exception as error:
            raise blame.raised(self.problem, name, error) from error

    def require_shape(
        self, name: str, result: Any, shape: tuple[int, ...], loose: bool = False
    ) -> Tensor:
        """With `loose`, numbers and anything that broadcasts to `shape` will do."""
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
        """`function` must commute with reordering the particles, and keep clouds apart."""

        def reordered(tensor: Tensor) -> Tensor:
            return tensor[:, self.order] if tensor.ndim > 1 else tensor

        with torch.enable_grad():
            leaves = [tensor.detach().requires_grad_() for tensor in inputs]
            result = self.call(name, function, *leaves).detach()
        self.require_finite(name, result)
        tolerance = 100 * torch.finfo(self.rng.dtype).eps ** 0.67 * (result.abs().max() + 1)
        if (
            self.call(name, function, *map(reordered, inputs)) - reordered(result)
        ).abs().max() > tolerance:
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
        self.check(
            name, lambda *given: self.require_shape(name, function(*given), shape, loose), *inputs
        )

    def check_volatility(self, name: str, function: Callable[..., Any], *inputs: Tensor) -> None:
        def variances(x: Tensor, *others: Tensor) -> Tensor:
            sigma, d = function(x, *others), self.problem.d
            shape: tuple[int, ...] = self.cloud_shape
            if is_matrix(sigma):
                shape = (*shape, sigma.shape[-1] if name == "common_volatility" else d)
            return covariance(self.require_shape(name, sigma, shape, loose=True), x)

        self.check(name, variances, *inputs)

    def check_coefficients(self, t: float, x: Tensor) -> None:
        problem, shape = self.problem, self.cloud_shape
        if isinstance(problem, ControlProblem):
            a = self.control(problem, t, x)
            self.check_shaped("drift", lambda x, a: problem.drift(t, x, a), shape, x, a, loose=True)
            self.check_volatility("volatility", lambda x, a: problem.volatility(t, x, a), x, a)
        self.check_shaped("drift", lambda x: problem.forward_drift(t, x), shape, x, loose=True)
        self.check_volatility("volatility", lambda x: problem.forward_volatility(t, x), x)
        if self.call("common_volatility", problem.common_volatility, t, x) is not None:
            self.check_volatility("common_volatility", lambda x: problem.common_volatility(t, x), x)
        self.check_types(t, x)

    def check_types(self, t: float, x: Tensor) -> None:
        problem, zero = self.problem, torch.zeros_like(x)
        if not problem.type_coordinates:
            return
        drift, sigma = problem.forward_drift(t, x), problem.forward_volatility(t, x)
        if isinstance(problem, ControlProblem):
            a = self.control(problem, t, x)
            drift, sigma = problem.drift(t, x, a), problem.volatility(t, x, a)
        noises = {"volatility": sigma, "common_volatility": problem.forward_common_volatility(t, x)}
        moves = {"drift": drift} | {
            name: covariance(noise, x).diagonal(dim1=-2, dim2=-1)
            for name, noise in noises.items()
            if noise is not None
        }
        mask = [
            int(axis not in {a % problem.d for a in problem.type_coordinates})
            for axis in range(problem.d)
        ]
        for name, move in moves.items():
            if problem.with_types_of(zero, move + zero).any():
                cure = f"multiply it by x.new_tensor({mask})"
                raise self.fail(name, f"moves one of the type_coordinates: {cure}")

    def control(self, problem: ControlProblem, t: float, x: Tensor) -> Tensor:
        bounds = self.call("control_bounds", problem.bounds_like, x)
        require(
            bounds is None or bool((bounds[0] <= bounds[1]).all()),
            "control_bounds must be (low, high)",
        )
        self.call("volatility", problem.probe_volatility, x)
        shape = (*x.shape[:2], problem.control_size)
        a = self.require_shape(
            "nominal_control", self.call("nominal_control", problem.nominal_control, t, x), shape
        )
        a = a * (1 + 0.1 * self.rng.uniform(*shape)) + 0.01 * self.rng.uniform(*shape)
        return a if bounds is None else a.clamp(*bounds)

    def check_observables(self, t: float, x: Tensor, a: Tensor) -> list[str]:
        """Returns their names."""
        problem = self.problem
        if not (isinstance(problem, ControlProblem) and problem.has_observables):
            return []
        found = self.call("observables", problem.observables, t, x, a)
        if not (isinstance(found, dict) and all(isinstance(name, str) for name in found)):
            raise self.fail("observables", "must return a dict from names to tensors")
        for name, values in found.items():
            entry = partial(lambda name, x, a: 1.0 * problem.observables(t, x, a)[name], name)
            shape = x.shape[: 1 + (getattr(values, "ndim", 0) > 1)]
            self.check_shaped("observables", entry, shape, x, a)
        return list(found)

    def check_costs(self, t: float, x: Tensor) -> None:
        problem, N, scalars = self.problem, self.problem.N, (self.batch,)
        z = 0.1 * self.rng.normal(*x.shape) / N
        blocks = torch.diag_embed(1 + self.rng.uniform(*x.shape)) / N
        if isinstance(problem, ControlProblem):
            a, each = self.control(problem, t, x), self.cloud_shape[:2]
            self.check_shaped(
                "running_cost", lambda x, a: problem.running_cost(t, x, a), each, x, a
            )
            self.check_shaped("terminal_cost", problem.terminal_cost, each, x)
            self.check_observables(t, x, a)
            self._check_minimiser(
                problem, t, x, N * z, N * blocks if problem.fully_nonlinear else None
            )
        if problem.has_stopping:
            self.check_shaped(
                "stopping_payoff", lambda x: problem.stopping_payoff(t, x), scalars, x
            )
        self.check_shaped("terminal", problem.terminal, scalars, x)

        def generator(x: Tensor, y: Tensor, z: Tensor, blocks: Tensor) -> Tensor:
            hessian = DiagonalHessian(blocks) if problem.fully_nonlinear else None
            return problem.nonlinearity(t, x, y, z, hessian)

        self.check_shaped("generator", generator, scalars, x, problem.terminal(x), z, blocks)

    def _check_minimiser(
        self, problem: ControlProblem, t: float, x: Tensor, p: Tensor, gamma: Tensor | None
    ) -> None:
        known = self.call("minimiser", problem.minimiser, t, x, p, gamma)
        if known is not None:
            self.require_shape("minimiser", known, (*x.shape[:2], problem.control_size))
        check_finite_slopes(problem, [(t, x)], self.rng.child("slopes"))
        # Slopes of the value are in the units of the costs.
        costs = problem.running_cost(t, x, self.control(problem, t, x)), problem.terminal_cost(x)
        unit = min(float(torch.stack(costs).abs().mean()), 1.0) or 1.0
        p, gamma = unit * p, None if gamma is None else unit * gamma
        a = problem.feedback(t, x, p, gamma)
        if not a.abs().max() < 1e12:
            check_slopes(problem, [(t, x)], self.rng)  # a cut gradient looks the same
            raise self.fail(
                "running_cost", "leaves the control unbounded: penalise it, or give control_bounds"
            )
        if known is not None:
            self.check_lowest(problem, t, x, p, gamma, a, control_form(problem, x).coupled, unit)

    def check_lowest(
        self,
        problem: ControlProblem,
        t: float,
        x: Tensor,
        p: Tensor,
        gamma: Tensor | None,
        a: Tensor,
        coupled: bool,
        unit: float,
        huge: float = torch.inf,
    ) -> None:
        """No control near a may do better, but where a is `huge` for want of any minimum."""
        best, bounds = problem.hamiltonian(t, x, a, p, gamma), problem.bounds_like(x)
        found = a.abs().amax(2) < huge
        usual = (a.abs() * found[..., None]).mean() + 1e-3
        for size in (0.01, -0.01):
            other = a + size * usual * self.rng.uniform(*a.shape)
            other = other if bounds is None else other.clamp(*bounds)
            gain = (best - problem.hamiltonian(t, x, other, p, gamma)).where(found, 0)
            rounding = 1e4 * torch.finfo(x.dtype).eps * ((best * found).abs().max() + 1e-3 * unit)
            if (gain.mean(1) if coupled else gain).max() > rounding:
                raise self.fail(
                    "minimiser", "does not minimise drift . p + running_cost (p is N z)"
                )
