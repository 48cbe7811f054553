"""The check of a problem's functions, at states that its walls and regimes allow."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from meanfield_cli.checks.probes import some_control
from meanfield_cli.checks.validation import Checker
from meanfield_cli.core.calculus import derivative, tracked
from meanfield_cli.core.rng import Rng
from meanfield_cli.dynamics.feedback import Coefficients, terminal_costs
from meanfield_cli.errors import InputError
from meanfield_cli.galerkin.probes import some_states, stage_form
from meanfield_cli.grid.start import check_inside
from meanfield_cli.model.base import covariance, is_matrix
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.coordinates import Circle, Line, Regime, is_common, is_continuous
from meanfield_cli.model.resizing import with_size

# Particles in a training cloud. The generator knows the true N, so this need not grow with it.
CLOUD_SIZE = 256
HUGE_CONTROL = 1e5
# Times after t0 at which a model without an end must be the same.
LATER = (0.0, 0.37, 3.1, 29.0, 4100.0)


def training_size(problem: ControlProblem, planner: bool, rng: Rng) -> ControlProblem:
    """The problem with the particles of a training cloud. It refuses what cannot work."""
    with problem.situated(problem.N):
        try:
            small = with_size(problem, min(problem.N, CLOUD_SIZE))
            _Check(small, planner, rng).run()
            return small
        except InputError:
            if not CLOUD_SIZE < problem.N < math.inf:
                raise
        _Check(problem, planner, rng).run()  # it may work for its own N alone
        return problem


def outputs_near_the_start(problem: ControlProblem) -> dict[str, Tensor]:
    """What the problem's functions give, to tell whether it is the solved one."""
    small, rng = training_size(problem, True, Rng("size")), Rng("outputs")
    x, described = some_states(small, rng, 2), repr((small.named_coordinates, small.discount))
    found = {"sample_initial": x, "coordinates": rng.tensor(list(described.encode()))}
    with problem.situated(problem.N):
        for n, t in enumerate(small.probing_times(5)):
            a = some_control(small, t, x, rng, vary=1.0)
            found |= {f"{name} {n}": values for name, values in _outputs(small, t, x, a).items()}
    return found


def _outputs(problem: ControlProblem, t: float, x: Tensor, a: Tensor) -> dict[str, Tensor]:
    now = Coefficients.of(problem, t, x, a)
    rates = [x[:0, 0, 0], *(each.flatten() for each in now.jumps.values())]
    found = {"drift": now.drift, "volatility": now.variances(), "running_cost": now.cost}
    found |= {"switching_rates": torch.cat(rates), "exit_cost": problem.exit_cost(t, x)}
    return found | ({"terminal_cost": terminal_costs(problem, x)} if t == problem.T else {})


class _Check(Checker):
    problem: ControlProblem

    def __init__(self, problem: ControlProblem, planner: bool, rng: Rng) -> None:
        super().__init__(problem, rng)
        self.planner, self.named = planner, problem.named_coordinates

    def run(self) -> None:
        problem, each = self.problem, self.cloud_shape[:2]
        start = self.call("sample_initial", problem.sample_initial, self.rng, self.batch)
        self.require_finite(
            "sample_initial", self.require_shape("sample_initial", start, self.cloud_shape)
        )
        check_inside(
            problem,
            start.flatten(0, 1).double().cpu().numpy().copy(),
            1 / start[..., 0].numel() + 2e-3,
        )
        if problem.has_own_step:
            raise self.fail("step", "is not used here: put the motion into drift and volatility")
        if problem.has_shared_terminal and not self.planner:
            raise self.fail("terminal", "is one cost for all: a game needs terminal_cost")
        x, t = some_states(problem, self.rng, self.batch), problem.probing_times()[5]
        a = self.control(problem, t, x)
        if any(isinstance(kind, Line | Circle) for kind in self.named.values()):
            self.check_shaped(
                "drift", partial(problem.drift, t), self.cloud_shape, x, a, loose=True
            )
            self.check_volatility("volatility", partial(problem.volatility, t), x, a)
            if self.call("common_volatility", problem.common_volatility_under, t, x, a) is not None:
                self.check_volatility(
                    "common_volatility", partial(problem.common_volatility_under, t), x, a
                )
            self.check_types(t, x)
        self.check_shaped("running_cost", partial(problem.running_cost, t), each, x, a)
        self.check_shaped("exit_cost", partial(problem.exit_cost, t), each, x)
        if math.inf > problem.T:
            self.check_shaped("terminal_cost", partial(terminal_costs, problem), each, x)
        self.check_observables(t, x, a)
        for name, kind in self.named.items():
            if isinstance(kind, Regime) and kind.rates is None:
                self._check_rates(name, (*each, len(kind.values)), t, x, a)
        self._check_motion(t, x, a)
        self._check_own_minimiser(t, x)
        if math.isinf(problem.T):
            self._check_constant(x, a)

    def _check_rates(
        self, name: str, shape: tuple[int, ...], t: float, x: Tensor, a: Tensor
    ) -> None:
        def rates(x: Tensor, a: Tensor) -> Any:
            found = self.problem.switching_rates(t, x, a)
            if not (isinstance(found, dict) and name in found):
                raise self.fail("switching_rates", f"must return a dict with the key '{name}'")
            return found[name]

        self.check_shaped("switching_rates", rates, shape, x, a, loose=True)
        kind = self.named[name]
        assert isinstance(kind, Regime)
        own = kind.index(x[..., list(self.named).index(name), None])
        if (rates(x, a).expand(shape).scatter(2, own, 0.0) < 0).any():
            raise self.fail("switching_rates", f"gives {name} a negative rate")

    @torch.enable_grad()
    def _check_motion(self, t: float, x: Tensor, a: Tensor) -> None:
        now = Coefficients.of(self.problem, t, x, a := tracked(a))
        spread = covariance(now.sigma, x).expand(*x.shape, -1)
        own = [i for i, kind in enumerate(self.named.values()) if is_continuous(kind)]
        for i, (name, kind) in enumerate(self.named.items()):
            moves = {"drift": now.drift[..., i], "volatility": now.variances()[..., i]}
            if isinstance(kind, Regime):
                moves = {"switching_rates": now.jumps[name]} if kind.rates is None else {}
            for method, values in moves.items() if is_common(kind) else ():
                if values.ndim > 1 and not values.allclose(values[:, :1]):
                    reason = f"differs between particles along {name}, which is common: use a mean"
                    raise self.fail(method, reason)
            if is_common(kind) and is_matrix(now.sigma) and spread[..., i, own].any():
                reason = f"mixes {name}, which is common, with a particle's own noise"
                raise self.fail("volatility", f"{reason}: put that part into common_volatility")
            for side in (0, 1) if isinstance(kind, Line) else ():
                self._check_wall(i, side, t, x, a.detach())
        variances = now.variances()[:, 0]
        if not self.planner and derivative(variances[:, own], a, graph=False)[:, 1:].any():
            reason = "depends on other players' controls, which goal=nash does not support"
            raise self.fail("volatility", reason)

    def _check_own_minimiser(self, t: float, x: Tensor) -> None:
        """Where it finds a minimum at all: with a slope of the wrong sign there may be none."""
        problem, moves = self.problem, [not isinstance(k, Regime) for k in self.named.values()]
        p = 0.1 * self.rng.normal(*x.shape) * x.new_tensor(moves)
        gamma = (
            torch.diag_embed(1 + self.rng.uniform(*x.shape)) if problem.fully_nonlinear else None
        )
        known = self.call("minimiser", problem.minimiser, t, x, p, gamma)
        if known is None or stage_form(problem, x).switches or problem.controls_common_noise:
            return
        a = self.require_shape("minimiser", known, (*x.shape[:2], problem.control_size))
        bounds = problem.bounds_like(x)
        a = a if bounds is None else a.clamp(*bounds)
        self.check_lowest(
            problem, t, x, p, gamma, a, stage_form(problem, x).coupled, 1.0, HUGE_CONTROL
        )

    def _check_wall(self, i: int, side: int, t: float, x: Tensor, a: Tensor) -> None:
        name, line = list(self.named.items())[i]
        assert isinstance(line, Line)
        if line.wall(side) not in ("constrain", "absorb"):
            return
        x = x.clone()
        x[:, slice(None) if line.common else 0, i] = (line.low, line.high)[side]
        now = Coefficients.of(self.problem, t, x, a)
        own = now._replace(common=None).variances()[:, 0, i]
        if line.wall(side) == "absorb":
            if (now.variances()[:, 0, i] > 0).any() and not own.any():
                cure = (
                    "use volatility"
                    if line.common
                    else "give the particles some noise of their own"
                )
                raise self.fail(
                    "common_volatility",
                    f"is the only noise at the absorbing wall of {name}: {cure}",
                )
        elif now.variances()[:, 0, i].any():
            raise self.fail(
                "volatility",
                f"is not zero on the constrain wall of {name}, so no control can keep a particle "
                "inside: make it vanish there, or use walls='reflect'",
            )

    def _check_constant(self, x: Tensor, a: Tensor) -> None:
        first, *later = (_outputs(self.problem, self.problem.t0 + t, x, a) for t in LATER)
        for name, values in first.items():
            if not all(values.allclose(each[name], 1e-12, 0) for each in later):
                raise self.fail(name, "depends on t, which T=inf does not allow: use a finite T")
