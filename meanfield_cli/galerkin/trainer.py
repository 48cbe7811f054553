"""The particles' costs to go, one implicit step at a time: a part of the backward loop.

With a final time a step is the backward differentiation formula of second order. Its control is the
best one for the values extrapolated from the two later steps, which makes it a step of Newton's
method too. Without an end there is a single step, which is policy iteration.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from meanfield_cli.approx.snapshot import Trained
from meanfield_cli.core.chunks import clouds_per_chunk
from meanfield_cli.core.rng import Rng
from meanfield_cli.dynamics.feedback import terminal_costs
from meanfield_cli.engine.backward import fit_backward
from meanfield_cli.engine.trainer import Task, Trainer
from meanfield_cli.errors import SolveError
from meanfield_cli.galerkin.clouds import FlowClouds
from meanfield_cli.galerkin.controls import Choice
from meanfield_cli.galerkin.equations import Equations
from meanfield_cli.galerkin.network import OwnCosts, median_and_spread
from meanfield_cli.galerkin.placement import placed
from meanfield_cli.galerkin.solution import GalerkinSolution
from meanfield_cli.galerkin.stage import Stage
from meanfield_cli.schemes.interval import Interval

# The basis is placed on the clouds of so many times.
PLACED_TIMES = 6
# Without an end: the horizon of each evaluation, in times of the slowest motion; and the lag of the
# test functions, in times of the fastest.
HORIZON, LAG = 10.0, 0.5
# Policy iteration stops after so many evaluations, or at this relative change of the values.
MOST_ITERATIONS, SETTLED = 10, 1e-4
# Players overshoot, since all change their policy at once. They go this share of the way, and
# Anderson's method remembers so many iterations.
DAMPING, MEMORY = 0.5, 3


class Implicit(NamedTuple):
    """A step solves (`rate` + discount - L) dV = f + L V - discount V - `fall`, in weights. V has a
    `lead` over the step after it. See `Equations` for the `lag`.
    """

    rate: float
    lag: float
    lead: Tensor
    fall: Tensor


def galerkin_pass(task: Task, evaluates: bool = False) -> GalerkinSolution:
    """Around the sampler's flow. A pass that `evaluates` keeps that flow's control."""
    is_endless = math.isinf(task.grid.problem.T)
    trainer = (StationaryTrainer if is_endless else GalerkinTrainer)(task, evaluates)
    steps, times = fit_backward(trainer), task.grid.times
    return GalerkinSolution(
        trainer.problem, times, steps, trainer.final, trainer.N, trainer.planner
    )


class GalerkinTrainer(Trainer):
    final: Trained

    def __init__(self, task: Task, evaluates: bool) -> None:
        sampler = task.sampler
        assert isinstance(sampler, FlowClouds)
        self.task, self.evaluates, self.flow = task, evaluates, sampler.flow
        self.problem, self.N = sampler.problem, self.flow.feedback.population
        self.planner, self.sweeps = not task.settings.is_game, 1
        picks = {round(n * task.grid.steps / (PLACED_TIMES - 1)) for n in range(PLACED_TIMES)}
        clouds = [task.clouds(k)[0] for k in sorted(picks)]
        try:
            basis = placed(self.problem, torch.cat(clouds), sampler.box, task.detail)
        except (FloatingPointError, torch.linalg.LinAlgError) as error:
            raise SolveError("the clouds are too wide to fit: raise N_T") from error
        U = OwnCosts(basis, clouds[0].new_zeros(basis.unknowns), self.flow.typical)
        self.final = Trained.on(self.last(U, clouds[-1]), None, clouds[-1], 1.0)

    def last(self, U: OwnCosts, x: Tensor) -> OwnCosts:
        """What the loop starts from."""
        return self.fitted(U, x, lambda x: terminal_costs(self.problem, x))

    @property
    def effort(self) -> int:
        return self.sweeps * self.final.cost

    def _pieces(self, U: OwnCosts, x: Tensor) -> list[tuple[Tensor, Tensor]]:
        size = clouds_per_chunk(x.shape[1], x.device, max(U.cost, U.unknowns // 20))
        return list(zip(x.split(size), self.task.sampler.shares(x).split(size), strict=True))

    @torch.no_grad()
    def fitted(self, U: OwnCosts, x: Tensor, target: Callable[[Tensor], Tensor]) -> OwnCosts:
        equations, t = Equations(U.basis, 1.0, 0.0), self.task.grid.times[-1]
        for part, shares in self._pieces(U, x):
            stage, values = Stage(self.problem, self.N, U, t, part), target(part)
            equations.add(stage, None, values, shares, values)
        return U.with_weights(equations.solution(U.weights, U.weights, 1.0))

    def step(
        self, interval: Interval, now: Trained, k: int, x: Tensor, rng: Rng, cold: bool
    ) -> float:
        U = now.U
        assert isinstance(U, OwnCosts)
        times, dt, lead, ratio = self.task.grid.times, interval.dt, 0 * U.weights, 0.0
        if self.later:
            further = [self.final, *self.later][-2].U
            assert isinstance(further, OwnCosts)
            ratio = dt / (times[k + 2] - times[k + 1])
            lead = ratio * (U.weights - further.weights)
        implicit = Implicit(
            (1 + 2 * ratio) / (1 + ratio) / dt,
            min(dt, 1 / self.flow.pace.fast) / 2,
            lead,
            lead / dt,
        )
        now.U, loss = self.solved(
            U.with_weights(U.weights + lead), interval.t, x, implicit, self.evaluates
        )
        return loss

    @torch.no_grad()
    def solved(
        self, U: OwnCosts, t: float, x: Tensor, implicit: Implicit, given: bool
    ) -> tuple[OwnCosts, float]:
        """One linear solve from U, and U's relative residual. The flow's control may be `given`."""
        rate, slow = implicit.rate + self.problem.discount, self.flow.pace.slow
        equations, falling = Equations(U.basis, rate, implicit.lag), U.with_weights(implicit.fall)
        sizes, controls = x.new_zeros(2), []
        for part, shares in self._pieces(U, x):
            stage = Stage(self.problem, self.N, U, t, part)
            a = (
                self.flow.feedback.control(t, part)
                if given
                else Choice(stage, self.planner).controls()
            )
            residuals = stage.residuals(generator := stage.generator(a)) - falling.values_of(
                stage.read
            )
            equations.add(stage, generator, residuals, shares, stage.values)
            terms = torch.stack([residuals, generator.cost.abs() + slow * stage.values.abs()])
            sizes += terms.nan_to_num(0, 0, 0).abs().mean(2) @ shares
            controls.append(a[stage.alive])
        U = U.with_weights(
            U.weights + equations.solution(U.weights, implicit.lead, max(rate, slow))
        )
        if not U.weights.isfinite().all():
            raise FloatingPointError("the equations are singular")
        if len(living := torch.cat(controls)):
            U.typical = median_and_spread(living)
        return U, float((sizes[0] / sizes[1].clamp_min(1e-300)) ** 2)


class StationaryTrainer(GalerkinTrainer):
    def __init__(self, task: Task, evaluates: bool) -> None:
        super().__init__(task, evaluates)
        self.sweeps = MOST_ITERATIONS // 2

    def last(self, U: OwnCosts, x: Tensor) -> OwnCosts:
        known = self.flow.model
        return self.fitted(U, x, known.network(self.problem.t0).values) if known else U

    def step(
        self, interval: Interval, now: Trained, k: int, x: Tensor, rng: Rng, cold: bool
    ) -> float:
        U = now.U
        assert isinstance(U, OwnCosts)
        pace, zero, t = self.flow.pace, 0 * U.weights, interval.t
        implicit = Implicit(pace.slow / HORIZON, LAG / pace.fast, zero, zero)
        if self.evaluates or not self.flow.model:
            whole = implicit._replace(rate=implicit.rate / HORIZON * (not self.problem.discount))
            U, loss = self.solved(U, t, x, whole, given=True)
        read, share = (
            U.basis.read(x[:: 1 + x[..., 0].numel() // 8000]),
            1.0 if self.planner else DAMPING,
        )
        points, misses, steps = (list[Tensor]() for _ in range(3))
        for _ in range(0 if self.evaluates else MOST_ITERATIONS):
            after, loss = self.solved(U, t, x, implicit, given=False)
            values = after.values_of(read)
            miss = (values - U.values_of(read)).flatten()
            points, steps = (
                [*points[-MEMORY:], U.weights],
                [*steps[-MEMORY:], after.weights - U.weights],
            )
            misses = [*misses[-MEMORY:], miss - miss.mean()]
            ends = torch.stack(points) + share * torch.stack(steps)
            U = after.with_weights(ends[-1])
            if misses[-1].abs().mean() <= SETTLED * values.std():
                break
            if len(misses) > 1 and not self.planner:
                falls = torch.stack(misses).diff(dim=0)
                normal = falls @ falls.T
                normal.diagonal().mul_(1 + 1e-4)
                mix = torch.linalg.solve_ex(normal, falls @ misses[-1]).result.nan_to_num(0, 0, 0)
                U = after.with_weights(ends[-1] - mix @ ends.diff(dim=0))
        now.U = U
        return loss
