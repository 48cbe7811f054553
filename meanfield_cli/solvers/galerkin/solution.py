"""This module presents the trained Galerkin networks as a function of time and clouds."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Self

import torch
from torch import Tensor

from meanfield_cli.core.chunks import in_chunks
from meanfield_cli.core.rng import Rng
from meanfield_cli.model.base import Problem
from meanfield_cli.model.breaks import breaks_of
from meanfield_cli.model.coefficients import terminal_costs
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.resizing import with_size
from meanfield_cli.model.states import admissible
from meanfield_cli.numerics.simulation.feedback import Feedback
from meanfield_cli.settings import Settings
from meanfield_cli.solvers.backward.networks.snapshot import Trained
from meanfield_cli.solvers.backward.networks.timeline import parts_of
from meanfield_cli.solvers.galerkin.controls import ControlChoice
from meanfield_cli.solvers.galerkin.network import OwnCosts
from meanfield_cli.solvers.galerkin.preparation import outputs_near_the_start
from meanfield_cli.solvers.galerkin.probes import initial_clouds
from meanfield_cli.solvers.galerkin.stage import TimeSlice
from meanfield_cli.solvers.games.equilibrium import Equilibrium
from meanfield_cli.solvers.solved import Action

# With T = inf, the solution's `times` have this many steps. They serve only for display.
SHOWN_STEPS = 20
# With walls or regimes a simulation is only of first order, so it takes at least this many steps.
SIMULATED_STEPS = 120


class _AtTheStart(OwnCosts):
    """This is the network at t0, made valid for any sample of the initial law.

    It projects the sample onto the state space, and charges the exit cost to a particle that starts
    on an absorbing wall.
    """

    def __init__(self, problem: ControlProblem, network: OwnCosts) -> None:
        super().__init__(network.basis, network.weights, network.typical)
        self.problem = problem

    def values(self, x: Tensor) -> Tensor:
        problem, found = self.problem, super().values(x := admissible(self.problem, x))
        return (
            found
            if (alive := problem.alive(x)).all()
            else found.where(alive, problem.exit_cost(problem.t0, x))
        )


class GalerkinSolution(Equilibrium):
    """This is the solution for `N` particles, which can be evaluated on clouds of any size.

    `steps` holds the trained network at each of the `times` but the last, and `final` the one at
    the last. `planner` is true for a planner's optimum, and false for a Nash equilibrium.

    The weights are interpolated in time by cubic Hermite polynomials. `kinks` lists the indices of
    the times at which the model jumps, where the weights have different derivatives on the two
    sides. With T = inf one network serves at all times, and `times` cover the convergence of the
    law.

    `shift` is the audit's correction of the value at t0, which fades linearly to zero at a finite
    T. `settled` [batch, N, d] holds clouds of the stationary law if the problem starts from it, and
    is empty otherwise. `longest_step` is the longest time step that a simulation should take.
    """

    problem: ControlProblem

    def __init__(
        self,
        problem: ControlProblem,
        times: Sequence[float],
        steps: Sequence[Trained],
        final: Trained,
        N: float,
        planner: bool,
    ) -> None:
        super().__init__(problem, times, steps, final)
        self.N, self.planner, self.is_infinite_horizon = N, planner, math.isinf(problem.T)
        self.shift, self.longest_step, self.settled = 0.0, math.inf, final.span.new_zeros(0)
        self.kinks: list[int] = []
        if self.is_infinite_horizon:
            length = (times[-1] - times[0]) / SHOWN_STEPS
            self.times = [times[0] + length * n for n in range(SHOWN_STEPS + 1)]
            self.steps, self.final = steps[:1], steps[0]

    @cached_property
    def _curve(self) -> tuple[Tensor, Tensor]:
        """The weights [steps + 1, unknowns], and their time derivatives [steps, 2, unknowns].

        The derivatives are those at the two ends of each step, by differences that cross no kink.
        """
        weights = torch.stack([self._of(step).weights for step in (*self.steps, self.final)])
        times, rates = weights.new_tensor(self.times), []
        for first, last in pairwise([0, *self.kinks, len(self.steps)]):
            piece, order = slice(first, last + 1), min(last - first, 2)
            (found,) = torch.gradient(
                weights[piece], spacing=(times[piece],), dim=0, edge_order=order
            )
            rates.append(torch.stack([found[:-1], found[1:]], 1))
        return weights, torch.cat(rates)

    @staticmethod
    def _of(step: Trained) -> OwnCosts:
        assert isinstance(step.U, OwnCosts)
        return step.U

    def network(self, t: float) -> OwnCosts:
        """Return the network at time t."""
        known = self._of(self.steps[k := self.index(t)])
        if self.is_infinite_horizon:
            return known
        dt, (weights, rates) = self.times[k + 1] - self.times[k], self._curve
        s, terms = (t - self.times[k]) / dt, [weights[k + 1] - weights[k], *dt * rates[k]]
        factors = [s * s * (3 - 2 * s), s * (1 - s) ** 2, s * s * (s - 1)]
        return known.with_weights(weights[k] + weights.new_tensor(factors) @ torch.stack(terms))

    @property
    def cost(self) -> int:
        """The relative memory of evaluating one particle, which sets the size of the chunks."""
        return self.final.cost

    def choice(self, t: float, x: Tensor, planner: bool | None = None) -> ControlChoice:
        """Return the optimisation over the controls at the clouds x.

        `planner` overrides the solution's own goal. Call this within the context
        `problem.situated`, which tells the model's functions its coordinates and its true N.
        """
        stage = TimeSlice(self.problem, self.N, self.network(t), t, x, not self.planner)
        return ControlChoice(stage, self.planner if planner is None else planner)

    def _each(self, function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        """Apply the function to the clouds x in chunks, without gradients and at the true N."""
        with self.problem.situated(self.N):
            part_of = torch.no_grad()(lambda part: [function(part)])
            return in_chunks(part_of, x.detach(), cost=self.cost)[0]

    def control(self, t: float, x: Tensor) -> Tensor:
        return self._each(lambda x: self.choice(t, x).controls(), x)

    def action(self, t: float, x: Tensor, variates: bool = True) -> Action:
        """Return the control, with no derivatives for a control variate even if `variates`."""
        return Action(self.control(t, x))

    def player_values(self, t: float, x: Tensor) -> Tensor:
        """Return each particle's cost to go [batch, N], which is zero once it is absorbed.

        Over the last time step the error of the terminal fit is phased out, so that the result at T
        is exactly the terminal cost.
        """
        problem = self.problem
        left = 1.0 if self.is_infinite_horizon else (problem.T - t) / problem.horizon
        late = (
            0.0 if self.is_infinite_horizon else (t - self.times[-2]) / (problem.T - self.times[-2])
        )

        def values(x: Tensor) -> Tensor:
            found = self.network(t).values(x) + left * self.shift
            if late > 0:
                found = found + late * (terminal_costs(problem, x) - self._of(self.final).values(x))
            return found.where(problem.alive(x), 0)

        return self._each(values, x)

    def player_gradients(self, t: float, x: Tensor) -> Tensor:
        """Return the gradient [batch, N, d] of each particle's cost to go in its own state."""
        return self._each(lambda x: self.choice(t, x, planner=False).slopes.gradient, x)

    def value(self, t: float, x: Tensor) -> Tensor:
        return self.player_values(t, x).mean(1)

    def gradient(self, t: float, x: Tensor) -> Tensor:
        return self._each(lambda x: self.choice(t, x, planner=True).slopes.gradient, x) / x.shape[1]

    def hessian_diagonal(self, t: float, x: Tensor) -> Tensor:
        return self._each(lambda x: self.choice(t, x, planner=True).slopes.hessian, x) / x.shape[1]

    def span(self, t: float) -> Tensor:
        """Return the range [2, 4, d] of the training clouds' statistics at time t."""
        return self.final.span if self.is_infinite_horizon else super().span(t)

    def with_fewer_particles(self, problem: Problem, size: int, rng: Rng) -> Problem:
        """Return the problem with at most `size` particles. The networks still use the true N."""
        return with_size(problem, min(problem.N, size))

    def feedback(self, problem: ControlProblem, N: int) -> Feedback:
        return replace(super().feedback(problem, N), is_game=not self.planner)

    def _least_steps(self, problem: ControlProblem, length: float) -> float:
        return max(SIMULATED_STEPS, length / self.longest_step)

    def fingerprint(self, problem: Problem) -> dict[str, Tensor]:
        """Return outputs of the problem's functions that show whether it is the solved one."""
        assert isinstance(problem, ControlProblem)
        return outputs_near_the_start(problem)

    def initial_clouds(self, problem: Problem, rng: Rng, batch: int) -> Tensor:
        """Draw initial clouds for a version of the solved problem with any finite N."""
        assert isinstance(problem, ControlProblem)
        if not problem.starts_stationary:
            return initial_clouds(problem, rng, batch)
        return resample_clouds(self.settled, problem.N, rng, batch)

    def first_step(self) -> Trained:
        """Return the step at t0, with a network that accepts any sample of the initial law."""
        return replace(self.steps[0], U=_AtTheStart(self.problem, self.network(self.times[0])))

    def shifted(self, amount: float) -> Self:
        """Return a copy whose value at t0 is the networks' plus `amount`."""
        other = copy.copy(self)
        other.shift = amount
        return other

    def state(self) -> dict[str, Tensor]:
        own = {"N": self.N, "shift": self.shift, "until": self.times[-1], "step": self.longest_step}
        numbers = {
            f"0/{key}": torch.tensor(value, dtype=torch.float64, device="cpu")
            for key, value in own.items()
        }
        steps = zip((*self.steps, self.final), self.times, strict=False)
        parts = {f"{k}/{key}": v for k, (s, t) in enumerate(steps) for key, v in s.state(t).items()}
        # The steps share their basis, and a file cannot hold one tensor under several names, so
        # each is cloned below.
        found = parts | numbers | {"0/settled": self.settled}
        found["0/kinks"] = torch.tensor(self.kinks, dtype=torch.float64, device="cpu")
        return {name: tensor.contiguous().clone() for name, tensor in found.items()}

    @classmethod
    def restored(
        cls, problem: Problem, settings: Settings, state: dict[str, Tensor], rng: Rng
    ) -> Self:
        assert isinstance(problem, ControlProblem)
        parts, kinds = parts_of(state), list(problem.named_coordinates.values())
        own = {key[2:]: value for key, value in parts[0].items() if key.startswith("U.")}
        first = OwnCosts.of(kinds, own, rng.tensor(0.0))
        *steps, final = (
            Trained.restored(copy.deepcopy(first), None, parts[k]) for k in range(len(parts))
        )
        times = [*(float(parts[k]["time"]) for k in range(len(steps))), float(parts[0]["until"])]
        model = cls(problem, times, steps, final, float(parts[0]["N"]), not settings.is_game)
        model.shift, model.settled = float(parts[0]["shift"]), parts[0]["settled"].to(first.weights)
        model.longest_step = float(parts[0]["step"])
        model.kinks = [int(k) for k in parts[0].get("kinks", ())]
        breaks_of(problem, rng)  # The form of the best control may differ between its pieces.
        return model


def resample_clouds(clouds: Tensor, N: int, rng: Rng, batch: int) -> Tensor:
    """Return `batch` of the given clouds, each with its particles repeated or thinned to N.

    The clouds are taken in cyclic order from a random start.
    """
    count, size, device = len(clouds), clouds.shape[1], clouds.device
    which = (torch.arange(batch, device=device) + rng.integers(count, 1)) % count
    return clouds[which][:, rng.permutation(size)[torch.arange(N, device=device) % size]]
