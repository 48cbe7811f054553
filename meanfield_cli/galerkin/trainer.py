"""One implicit time step of the particles' costs to go: a part of the backward loop.

With a final time it is the backward differentiation formula of second order. The control is the
best one for the values extrapolated from the two later steps, which makes it a step of Newton's
method too. Without an end, the steps double in length until they are those of policy iteration.
"""

import math
from collections.abc import Callable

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
# Without an end: the first step and the longest, in times of the slowest motion; and the lag of the
# test functions, in times of the fastest.
FIRST_STEP, LONGEST_STEP, LAG = 0.5, 100.0, 0.5


def galerkin_pass(task: Task, evaluates: bool = False) -> GalerkinSolution:
    """Around the sampler's flow. A pass that `evaluates` keeps that flow's control."""
    trainer = GalerkinTrainer(task, evaluates)
    assert trainer.final is not None
    steps, grid = fit_backward(trainer), task.grid
    return GalerkinSolution(trainer.problem, grid.times, steps, trainer.final, trainer.N, trainer.planner)


class GalerkinTrainer(Trainer):
    def __init__(self, task: Task, evaluates: bool) -> None:
        assert isinstance(task.sampler, FlowClouds)
        self.task, self.evaluates, self.flow, self.problem = task, evaluates, task.sampler.flow, task.sampler.problem
        self.N, self.planner = self.flow.feedback.population, not task.settings.is_game
        self.is_endless, steps = math.isinf(self.problem.T), task.grid.steps
        picks = {round(n * steps / (PLACED_TIMES - 1)) for n in range(PLACED_TIMES)}
        clouds = [task.clouds(k)[0] for k in ([steps] if self.is_endless else sorted(picks))]
        x, known = clouds[-1], self.flow.model
        try:
            basis = placed(self.problem, torch.cat(clouds), task.sampler.box, task.detail)
        except (FloatingPointError, torch.linalg.LinAlgError) as error:
            raise SolveError("the clouds are too wide to fit: raise N_T") from error
        U = OwnCosts(basis, x.new_zeros(basis.unknowns), self.flow.typical)
        if not self.is_endless:
            U = self._fitted(U, x, lambda x: terminal_costs(self.problem, x))
        elif known:
            U = self._fitted(U, x, known.network(self.problem.t0).values)
        self.final = Trained.on(U, None, x, 1.0)

    @property
    def effort(self) -> int:
        assert self.final is not None
        return self.final.cost

    def _pieces(self, U: OwnCosts, x: Tensor) -> list[tuple[Tensor, Tensor]]:
        size = clouds_per_chunk(x.shape[1], x.device, max(U.cost, U.unknowns // 20))
        return list(zip(x.split(size), self.task.sampler.shares(x).split(size), strict=True))

    @torch.no_grad()
    def _fitted(self, U: OwnCosts, x: Tensor, target: Callable[[Tensor], Tensor]) -> OwnCosts:
        equations, t = Equations(U.basis, 1.0, 0.0), self.task.grid.times[-1]
        for part, shares in self._pieces(U, x):
            stage, values = Stage(self.problem, self.N, U, t, part), target(part)
            equations.add(stage, None, values, shares, values)
        return U.with_weights(equations.solution(U.weights, U.weights, 1.0))

    @torch.no_grad()
    def step(
        self, interval: Interval, now: Trained, k: int, x: Tensor, rng: Rng, cold: bool
    ) -> float:
        assert isinstance(U := now.U, OwnCosts) and self.final is not None
        times, done, pace = self.task.grid.times, self.task.grid.steps - 1 - k, self.flow.pace
        lead = change = torch.zeros_like(U.weights)
        given = self.evaluates
        if self.is_endless:
            given = given or not (done or self.flow.model)
            rate = pace.slow / (LONGEST_STEP if given else min(FIRST_STEP * 2**done, LONGEST_STEP))
            lag, strength = LAG / pace.fast, rate + pace.slow
        else:
            rate = strength = 1 / interval.dt
            lag = min(interval.dt, 1 / pace.fast) / 2
            if done:
                further = [self.final, *self.later][-2].U
                assert isinstance(further, OwnCosts)
                ratio = interval.dt / (times[k + 2] - times[k + 1])
                lead = ratio * (U.weights - further.weights)
                rate, change = rate * (1 + 2 * ratio) / (1 + ratio), lead / interval.dt
        U, changing = U.with_weights(U.weights + lead), U.with_weights(change)
        equations = Equations(U.basis, rate + self.problem.discount, lag)
        squares, controls = x.new_zeros(2), []
        for part, shares in self._pieces(U, x):
            stage = Stage(self.problem, self.N, U, interval.t, part)
            a = self.flow.feedback.control(interval.t, part) if given else Choice(stage, self.planner).controls()
            residuals = stage.residuals(generator := stage.generator(a))
            residuals = residuals - changing.values_of(stage.read)
            equations.add(stage, generator, residuals, shares, stage.values)
            terms = torch.stack([residuals, generator.cost.abs() + pace.slow * stage.values.abs()])
            squares += terms.nan_to_num(0, 0, 0).abs().mean(2) @ shares
            controls.append(a[stage.alive])
        now.U = U.with_weights(U.weights + equations.solution(U.weights, lead, strength))
        if not now.U.weights.isfinite().all():
            raise FloatingPointError("the equations are singular")
        if len(living := torch.cat(controls)):
            now.U.typical = median_and_spread(living)
        return float((squares[0] / squares[1].clamp_min(1e-300)) ** 2)
