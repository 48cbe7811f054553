"""This module chooses the size of the training clouds, and checks that a model is solvable."""

import math

import torch
from torch import Tensor

from meanfield_cli.core.rng import Rng
from meanfield_cli.errors import InputError
from meanfield_cli.model.base import covariance, is_matrix
from meanfield_cli.model.checks.calls import Caller
from meanfield_cli.model.checks.checker import THE_CONTROL, check_model
from meanfield_cli.model.checks.probes import function_names, some_control, time_profile
from meanfield_cli.model.coefficients import Coefficients, terminal_costs
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.coordinates import Line, Regime, is_common, is_continuous
from meanfield_cli.model.resizing import with_size
from meanfield_cli.model.timing import first_change
from meanfield_cli.solvers.galerkin.probes import some_states

# A training cloud has at most this many particles. The generator weights each particle by the true
# 1 / N, so the clouds need not grow with N.
CLOUD_SIZE = 256


def training_size(problem: ControlProblem, planner: bool, rng: Rng) -> ControlProblem:
    """Check the problem, and return a version of it with the N of a training cloud.

    A model that fails the checks at that smaller size keeps its own N, if that is finite and passes
    them. Otherwise this raises `InputError`.
    """
    with problem.situated(problem.N):
        try:
            small = with_size(problem, min(problem.N, CLOUD_SIZE))
            _Check(small, planner, rng).run()
            return small
        except InputError:
            if not CLOUD_SIZE < problem.N < math.inf:
                raise
        _Check(problem, planner, rng).run()  # The model may work only for its own N.
        return problem


def outputs_near_the_start(problem: ControlProblem) -> dict[str, Tensor]:
    """Return the outputs of the problem's functions at fixed trial states and controls.

    They are a fingerprint, which shows whether a problem is the one that was solved.
    """
    small, rng = training_size(problem, True, Rng("size")), Rng("outputs")
    x, described = some_states(small, rng, 2), repr((small.named_coordinates, small.discount))
    found = {"sample_initial": x, "coordinates": rng.tensor(list(described.encode()))}
    with problem.situated(problem.N):
        for n, t in enumerate(small.probing_times(5)):
            a = some_control(small, t, x, rng, vary=1.0)
            found |= {f"{name} {n}": values for name, values in _outputs(small, t, x, a).items()}
    return found


def _outputs(problem: ControlProblem, t: float, x: Tensor, a: Tensor) -> dict[str, Tensor]:
    """Return the model's coefficients at one time, by the name of the method that gives them."""
    now = Coefficients.of(problem, t, x, a)
    rates = [x[:0, 0, 0], *(each.flatten() for each in now.jumps.values())]
    found = {"drift": now.drift, "volatility": now.variances(), "running_cost": now.cost}
    found |= {"switching_rates": torch.cat(rates), "exit_cost": problem.exit_cost(t, x)}
    if now.events:
        found["jumps"] = torch.cat([part.flatten() for part in now.events[1:]])
    return found | ({"terminal_cost": terminal_costs(problem, x)} if t == problem.T else {})


class _Check(Caller):
    """This runs the general checks of a model, and then those that the Galerkin method adds."""

    problem: ControlProblem

    def __init__(self, problem: ControlProblem, planner: bool, rng: Rng) -> None:
        super().__init__(problem, rng)
        self.planner, self.named = planner, problem.named_coordinates

    def run(self) -> None:
        """Raise `InputError`, naming the method at fault, if the model cannot be solved."""
        problem, rng = self.problem, self.rng
        if problem.has_own_step:
            raise self.fail("step", "is not used here: put the motion into drift and volatility")
        check_model(problem, rng, planner=self.planner, differentiated=THE_CONTROL)
        x, t = some_states(problem, rng, self.batch), problem.probing_times()[5]
        self._check_motion(t, x, a := some_control(problem, t, x, rng, vary=1.0))
        self._check_timeless(x, a)

    def _check_timeless(self, x: Tensor, a: Tensor) -> None:
        """Refuse a function that changes with t although the horizon is infinite."""
        problem = self.problem
        for name in function_names(problem) if math.isinf(problem.T) else ():
            later = self.call(name, first_change, time_profile(problem, name, x, a), problem.t0)
            if later is not None:
                raise self.changes_in_time(
                    name, later, "T=inf under scheme=galerkin", "Use a finite T"
                )

    def _check_motion(self, t: float, x: Tensor, a: Tensor) -> None:
        """Require that common coordinates move alike for all particles, and check each wall."""
        now = Coefficients.of(self.problem, t, x, a)
        spread = covariance(now.sigma, x).expand(*x.shape, -1)
        own = [i for i, kind in enumerate(self.named.values()) if is_continuous(kind)]
        for i, (name, kind) in enumerate(self.named.items()):
            moves = {"volatility": now.variances()[..., i]}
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
                self._check_wall(i, side, t, x, a)

    def _check_wall(self, i: int, side: int, t: float, x: Tensor, a: Tensor) -> None:
        """Check the noise on one wall of the i-th coordinate, where side 0 is the lower.

        There must be none on a `constrain` wall. On an absorbing wall, the common noise must not be
        the only noise.
        """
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
            raise self.noise_on_a_constraint(name)
