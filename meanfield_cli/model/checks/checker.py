"""This module runs the checks that a model must pass before any solver takes it."""

from collections.abc import Collection
from functools import partial
from typing import Any

import torch
from torch import Tensor

from meanfield_cli.core.calculus import derivative, tracked
from meanfield_cli.core.rng import Rng
from meanfield_cli.core.values import require
from meanfield_cli.model.base import Problem, covariance
from meanfield_cli.model.checks.calls import Caller
from meanfield_cli.model.checks.events import check_events
from meanfield_cli.model.checks.minimiser import check_bounded, check_minimiser, check_not_linear
from meanfield_cli.model.checks.probes import (
    DiagonalHessian,
    allowed_states,
    forward_path,
    forward_step,
    function_names,
    some_control,
    switched_regimes,
)
from meanfield_cli.model.checks.slopes import check_finite_slopes, check_slopes
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.coordinates import Line, is_continuous, is_market
from meanfield_cli.model.states import moved_inside

# A solver passes one of these as `differentiated`, to say which derivatives of the model it takes.
EVERY_ARGUMENT, THE_CONTROL = ("x", "a", "y", "z", "hessian"), ("a",)
# The particles are spread by this many steps, which together cover 1 / SPREADING_STEPS of the
# horizon.
SPREADING_STEPS = 8
# This share of the initial particles, plus one particle, may lie outside the walls.
TOLERATED_OUTSIDE = 2e-3


def check_model(
    problem: Problem, rng: Rng, *, planner: bool = True, differentiated: Collection[str] = ()
) -> None:
    """Raise an `InputError` that names the first faulty member of the problem, whose N is finite.

    Every function is tested for its shape, finite values, symmetry among the particles, and
    independence between clouds. Its derivatives are tested in the `differentiated` arguments,
    which are those that the solver will differentiate it in. A control problem's `minimiser` is
    tested too, and if `planner` is false it must also obey the rules of a game.
    """
    problem.check_members()
    checker = (_ControlChecker if isinstance(problem, ControlProblem) else _Checker)(problem, rng)
    x = checker.start()
    checker.check_dynamics(problem.t0, x)
    # If all particles were at one point, any function would look symmetric.
    t, x = checker.spread(x)
    checker.check_dynamics(t, x)
    checker.check_costs(t, x)
    if differentiated:
        check_finite_slopes(problem, [(t, x)], rng.child("finite"), arguments=differentiated)
        path = forward_path(problem, rng.child("path"))[1::2]
        check_slopes(problem, path, rng.child("slopes"), differentiated)
    if isinstance(checker, _ControlChecker):
        a = checker.control(t, x)
        if "x" in differentiated:
            check_bounded(checker, t, x, a)
            checker.check_generator(t, x)
        check_events(checker, t, x, a, planner)
        check_minimiser(checker, t, x, a)
        check_not_linear(checker, t, x, a)
        if not planner:
            check_game_rules(checker.problem, rng.child("game"), bool(differentiated))


def check_game_rules(problem: ControlProblem, rng: Rng, differentiates: bool = True) -> None:
    """Raise `InputError` if the problem cannot be solved as a game.

    Each player needs a terminal cost of their own. If the solver `differentiates` the model, a
    player's volatility must also not depend on another player's control.
    """
    fail = Caller(problem, rng).fail
    if problem.has_shared_terminal:
        reason = "is one cost for all players, but a game needs terminal_cost, with one for each"
        raise fail("terminal", reason)
    own = [i for i, kind in enumerate(problem.named_coordinates.values()) if is_continuous(kind)]
    for t, x in forward_path(problem, rng)[::5] if own and differentiates else ():
        with torch.enable_grad():
            a = tracked(some_control(problem, t, x, rng, vary=1.0))
            variances = covariance(problem.volatility(t, x, a), x) + x.new_zeros(*x.shape, 1)
            if derivative(variances[:, 0, own], a, graph=False)[:, 1:].any():
                reason = "depends on other players' controls, which goal=nash does not support"
                raise fail("volatility", reason)


class _Checker(Caller):
    """This class holds the checks of a PDE, which those of a control problem extend."""

    def start(self) -> Tensor:
        """Return a batch of initial clouds, after checking their shape and that they are finite."""
        x = self.call("sample_initial", self.problem.sample_initial, self.rng, self.batch)
        self.require_finite(
            "sample_initial", self.require_shape("sample_initial", x, self.cloud_shape)
        )
        return x.to(self.rng.dtype)

    def spread(self, x: Tensor) -> tuple[float, Tensor]:
        """Return a later time, and the clouds x after a few short steps of the forward process."""
        times = self.problem.probing_times(SPREADING_STEPS**2 + 1)[: SPREADING_STEPS + 1]
        for t in times[:-1]:
            x = self.call("step", forward_step, self.problem, t, x, times[1] - times[0], self.rng)
            self.require_shape("step", x, self.cloud_shape)
            self.require_finite("the forward process (drift, volatility or step)", x)
        return times[-1], x

    def check_dynamics(self, t: float, x: Tensor) -> None:
        """Check the drift and both volatilities at time t and the clouds x."""
        problem = self.problem
        drift = partial(problem.forward_drift, t)
        self.check_shaped("drift", drift, self.cloud_shape, x, loose=True)
        self.check_volatility("volatility", partial(problem.forward_volatility, t), x)
        self.check_noises(t, x, drift(x), problem.forward_volatility(t, x))

    def check_noises(self, t: float, x: Tensor, drift: Any, sigma: Any) -> None:
        """Check the common volatility, and that the `type_coordinates` have no drift or noise.

        `drift` and `sigma` are the model's drift and volatility at the clouds x.
        """
        problem, zero = self.problem, torch.zeros_like(x)
        common = partial(problem.forward_common_volatility, t)
        if self.call("common_volatility", common, x) is not None:
            self.check_volatility("common_volatility", common, x)
        if not problem.type_coordinates:
            return
        noises = {"volatility": sigma, "common_volatility": common(x)}
        moves = {"drift": drift} | {
            name: covariance(noise, x).diagonal(dim1=-2, dim2=-1)
            for name, noise in noises.items()
            if noise is not None
        }
        mask = [int(axis not in problem.type_axes) for axis in range(problem.d)]
        for name, move in moves.items():
            if problem.with_types_of(zero, move + zero).any():
                advice = f"multiply it by x.new_tensor({mask})"
                raise self.fail(name, f"moves one of the type_coordinates: {advice}")

    def check_costs(self, t: float, x: Tensor) -> None:
        """Check the stopping payoff, the terminal condition and the generator."""
        problem = self.problem
        if problem.has_stopping:
            payoff = partial(problem.stopping_payoff, t)
            self.check_shaped("stopping_payoff", payoff, (self.batch,), x)
        self.check_shaped("terminal", problem.terminal, (self.batch,), x)
        self.check_generator(t, x)

    def check_generator(self, t: float, x: Tensor) -> None:
        """Check the nonlinear term H, at a random gradient and a random positive Hessian."""
        problem, N = self.problem, self.problem.N

        def generator(x: Tensor, y: Tensor, z: Tensor, blocks: Tensor) -> Tensor:
            hessian = DiagonalHessian(blocks) if problem.fully_nonlinear else None
            return problem.nonlinearity(t, x, y, z, hessian)

        z = 0.1 * self.rng.normal(*x.shape) / N
        blocks = torch.diag_embed(1 + self.rng.uniform(*x.shape)) / N
        self.check_shaped("generator", generator, (self.batch,), x, problem.terminal(x), z, blocks)


class _ControlChecker(_Checker):
    """This class holds the checks of a control problem, which are made at varied controls."""

    problem: ControlProblem

    def start(self) -> Tensor:
        """Return allowed initial clouds. Refuse an initial law that has many states not allowed."""
        x = super().start()
        points = x.flatten(0, 1).double().cpu().numpy().copy()
        if fault := moved_inside(self.problem, points, TOLERATED_OUTSIDE + 1 / len(points)):
            raise self.fail("the initial law", fault)
        return allowed_states(self.problem, x)

    def spread(self, x: Tensor) -> tuple[float, Tensor]:
        """Return a later time and clouds, perturbed a little to separate the particles."""
        t, x = super().spread(x)
        # Without noise, particles that start together stay together.
        apart = x + 1e-3 * (x.abs() + (x == 0)) * self.rng.uniform(*x.shape)
        return t, allowed_states(self.problem, self.problem.with_types_of(apart, x), prices=x)

    def control(self, t: float, x: Tensor) -> Tensor:
        """Return random controls [batch, N, control_size] near the nominal one, within the bounds.

        They differ between the particles, so that an asymmetry in the control shows. This also
        checks `control_bounds` and `nominal_control`.
        """
        problem = self.problem
        bounds = self.call("control_bounds", problem.bounds_like, x)
        require(
            bounds is None or bool((bounds[0] <= bounds[1]).all()),
            "control_bounds must be (low, high), with low <= high in each entry",
        )
        self.call("volatility", problem.probe_volatility, x)
        shape = (*x.shape[:2], problem.control_size)
        a = self.call("nominal_control", problem.nominal_control, t, x)
        a = self.require_shape("nominal_control", a, shape)
        a = a * (1 + 0.1 * self.rng.uniform(*shape)) + 0.01 * self.rng.uniform(*shape)
        return a if bounds is None else a.clamp(*bounds)

    def check_dynamics(self, t: float, x: Tensor) -> None:
        """Check the drift, the volatilities and the switching rates, if the model has them."""
        problem, a = self.problem, self.control(t, x)
        names = function_names(problem)
        drift, volatility = partial(problem.drift, t), partial(problem.volatility, t)
        if "drift" in names:
            self.check_shaped("drift", drift, self.cloud_shape, x, a, loose=True)
            velocity = torch.as_tensor(drift(x, a), dtype=x.dtype, device=x.device)
            self._check_aggregates(velocity.expand(x.shape))
        if "volatility" in names:
            self.check_volatility("volatility", volatility, x, a)
            self.check_noises(t, x, drift(x, a), volatility(x, a))
            self._check_constraints(t, x, a)
        if regimes := switched_regimes(problem):
            shapes = {name: (*x.shape[:2], len(kind.values)) for name, kind in regimes.items()}
            self._check_entries("switching_rates", shapes, "Regime without rates", t, x, a)
            for name, kind in regimes.items():
                own = kind.index(x[..., list(problem.named_coordinates).index(name), None])
                rates = problem.switching_rates(t, x, a)[name].expand(shapes[name])
                if (rates.scatter(2, own, 0.0) < 0).any():
                    raise self.fail("switching_rates", f"gives a negative rate for {name}")

    def check_costs(self, t: float, x: Tensor) -> None:
        """Check the costs, the excess demands and the observables."""
        problem, a, each = self.problem, self.control(t, x), self.cloud_shape[:2]
        names = function_names(problem)
        self.check_shaped("running_cost", partial(problem.running_cost, t), each, x, a)
        if "exit_cost" in names:
            self.check_shaped("exit_cost", partial(problem.exit_cost, t), each, x)
        if "terminal_cost" in names:
            self.check_shaped("terminal_cost", problem.terminal_cost, each, x)
        if "terminal" in names:
            self.check_shaped("terminal", problem.terminal, each[:1], x)
        if "excess_demand" in names:
            shapes = dict.fromkeys(problem.market_names, each[:1])
            self._check_entries("excess_demand", shapes, "Price", t, x, a)
        if "observables" in names:
            self._check_entries("observables", None, "", t, x, a)

    def _check_aggregates(self, drift: Tensor) -> None:
        """Refuse a `drift` [batch, N, d] that would split a coordinate which all must share."""
        for own, (name, kind) in zip(
            drift.unbind(2), self.problem.named_coordinates.items(), strict=True
        ):
            is_shared = name in self.problem.aggregate_coordinates and not is_market(kind)
            if is_shared and not own.allclose(own[:, :1]):
                reason = f"differs between particles along {name}, which is common: use a mean"
                raise self.fail("drift", reason)

    def _check_entries(
        self,
        name: str,
        shapes: dict[str, Any] | None,
        owner: str,
        t: float,
        x: Tensor,
        a: Tensor,
    ) -> None:
        """Check each tensor of the dict that the method `name` returns.

        `shapes` gives the required keys and their shapes, and `owner` says in a message what kind
        of coordinate a key must name. Without `shapes` any keys are allowed, each with the shape
        [batch] or [batch, N].
        """
        method = partial(getattr(self.problem, name), t)
        found = self.call(name, method, x, a)
        for key in shapes or ():
            if not (isinstance(found, dict) and key in found):
                raise self.fail(name, f"must return a dict with an entry for '{key}'")
        if not (isinstance(found, dict) and all(isinstance(key, str) for key in found)):
            raise self.fail(name, "must return a dict from names to tensors")
        for key, values in found.items():
            if shapes and key not in shapes:
                reason = f"has an entry for '{key}', which is no {owner}, so nothing would use it"
                raise self.fail(name, reason)
            shape = shapes[key] if shapes else x.shape[: 1 + (getattr(values, "ndim", 0) > 1)]
            if not isinstance(values, Tensor):
                raise self.fail(name, f"must return tensors, not {type(values).__name__}")
            entry = partial(lambda key, x, a: 1.0 * method(x, a)[key], key)
            self.check_shaped(name, entry, shape, x, a, loose=name == "switching_rates")

    def _check_constraints(self, t: float, x: Tensor, a: Tensor) -> None:
        """Refuse noise across a `constrain` wall, by moving a particle onto each such wall.

        A volatility that depends on the control is not tested, since the control may turn it off.
        """
        problem = self.problem
        for i, (name, line) in enumerate(problem.named_coordinates.items()):
            for side in (0, 1) if isinstance(line, Line) and not problem.fully_nonlinear else ():
                assert isinstance(line, Line)
                if line.wall(side) == "constrain":
                    moved = x.clone()
                    moved[:, slice(None) if line.common else 0, i] = (line.low, line.high)[side]
                    variances = covariance(problem.volatility(t, moved, a), moved)
                    if variances.expand(*x.shape, -1)[:, 0, i, i].any():
                        raise self.noise_on_a_constraint(name)
