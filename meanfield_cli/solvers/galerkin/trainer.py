"""This module trains the particles' costs to go, by implicit time steps backward from T.

With a finite horizon, each step follows the backward differentiation formula of second order
(BDF2). Its control is the best one for the values extrapolated from the two later steps, so that
one linear solve is also a step of Newton's method for the nonlinear equation. With T = inf there is
a single step, which runs policy iteration on the stationary equation.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from meanfield_cli.core.chunks import clouds_per_chunk
from meanfield_cli.core.rng import Rng
from meanfield_cli.errors import SolveError
from meanfield_cli.model.coefficients import terminal_costs
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.coordinates import Line
from meanfield_cli.numerics.anderson import AndersonMixing
from meanfield_cli.solvers.backward.interval import Interval
from meanfield_cli.solvers.backward.loop import fit_backward
from meanfield_cli.solvers.backward.networks.snapshot import Trained, truncation_bounds
from meanfield_cli.solvers.backward.trainer import Trainer, TrainingTask
from meanfield_cli.solvers.galerkin.clouds import FlowClouds
from meanfield_cli.solvers.galerkin.controls import ControlChoice
from meanfield_cli.solvers.galerkin.equations import Equations
from meanfield_cli.solvers.galerkin.network import BasisValues, OwnCosts, median_and_spread
from meanfield_cli.solvers.galerkin.placement import basis_for_clouds
from meanfield_cli.solvers.galerkin.solution import GalerkinSolution
from meanfield_cli.solvers.galerkin.stage import TimeSlice
from meanfield_cli.solvers.grid.solution import GridSolution

# The basis is chosen from the training clouds of this many times.
PLACED_TIMES = 6
# The penalty on roughness biases the Hessian, so it is scaled by this if the noise is controlled.
HESSIAN_SMOOTHING = 0.1
# With walls, this share of the last time step is spent on making the terminal cost satisfy the
# boundary conditions.
FIRST_SHARE = 0.3
# BDF2 restarts with an implicit Euler step if a step is over this many times longer than the one
# after it.
LARGEST_RATIO = 4.0
# These three are for T = inf. A policy is evaluated over `HORIZON` times the time scale of the
# slowest motion. The first evaluation's horizon and the lag of the test functions are
# `FIRST_HORIZON` and `LAG` times the time scale of the fastest motion.
HORIZON, FIRST_HORIZON, LAG = 10.0, 2.0, 1.0
# With T = inf, the equations of least squares have this weight, times the slowest time scale.
LEAST_SQUARES_WEIGHT = 1.0
# With T = inf, an outward drift is faded out beyond this quantile of the law, on either side.
BULK = 0.998
# Policy iteration stops after so many evaluations, or at this relative change of the values.
MOST_ITERATIONS, VALUE_TOLERANCE = 10, 1e-4
# In a game all players change their policy at once, which overshoots. So an iteration goes only the
# share `DAMPING` of the way, and Anderson acceleration uses the last `MEMORY` iterations.
DAMPING, MEMORY = 0.5, 3


class ImplicitStep(NamedTuple):
    """The parameters of one linear solve, which corrects a guess V by the dV that solves

        (rate + discount - L) dV = f + L V - discount V - R.

    R is the network with the weights `guess_rate`: the rate, backward in time, at which the guess
    already differs from the next step's value. `lead` is that difference itself, in weights.
    `Equations` explains `lag` and `squares`.
    """

    rate: float
    lag: float
    lead: Tensor
    guess_rate: Tensor
    squares: float = 0.0


def galerkin_pass(task: TrainingTask, evaluates: bool = False) -> GalerkinSolution:
    """Train the networks of all time steps on the task's clouds, and return them as a solution.

    If it `evaluates`, they learn the values of the control of the sampler's flow, and do not
    improve that control.
    """
    is_infinite_horizon = math.isinf(task.grid.problem.T)
    trainer = (StationaryTrainer if is_infinite_horizon else GalerkinTrainer)(task, evaluates)
    steps, times = fit_backward(trainer), task.grid.times
    model = GalerkinSolution(
        trainer.problem, times, steps, trainer.final, trainer.N, trainer.planner
    )
    model.kinks = [times.index(t) for t in task.grid.breaks.jumps]
    return model


class GalerkinTrainer(Trainer):
    """This trainer takes one implicit Galerkin step for each interval of a finite horizon.

    Its constructor chooses the basis that all the steps share, and fits `final`, the network from
    which the backward loop starts.
    """

    final: Trained
    bulk: Tensor | None = None

    def __init__(self, task: TrainingTask, evaluates: bool) -> None:
        sampler = task.sampler
        assert isinstance(sampler, FlowClouds)
        self.task, self.evaluates, self.flow = task, evaluates, sampler.flow
        self.problem, self.N = sampler.problem, self.flow.feedback.population
        self.planner, self.sweeps = not task.settings.is_game, 1
        self.smoothing = getattr(task.settings.train, "smoothing", 1.0)
        self.smoothing *= HESSIAN_SMOOTHING if self.problem.controls_noise else 1
        picks = {round(n * task.grid.steps / (PLACED_TIMES - 1)) for n in range(PLACED_TIMES)}
        clouds = [task.clouds(k)[0] for k in sorted(picks)]
        paths = self.flow.paths
        is_point = self.problem.N > 1 and bool((paths == paths[:, :, :1]).all())
        try:
            basis = basis_for_clouds(
                self.problem, torch.cat(clouds), sampler.box, task.detail, is_point
            )
        except (FloatingPointError, torch.linalg.LinAlgError) as error:
            raise SolveError(
                "the training clouds are spread too widely to fit: raise N_T"
            ) from error
        U = OwnCosts(basis, clouds[0].new_zeros(basis.unknowns), self.flow.typical)
        self.final = Trained.on(self.starting_network(U, clouds[-1]), None, clouds[-1], 1.0)

    def check_derivatives(self, interval: Interval, x: Tensor, rng: Rng) -> None:
        """This method takes no derivative of the model in the state, so there is none to check."""

    def starting_network(self, U: OwnCosts, x: Tensor) -> OwnCosts:
        """Return the network that the backward loop starts from, fitted to the terminal cost at x.

        A terminal cost need not satisfy the boundary condition at a wall, and the steep slope that
        results would give an extreme control. So with walls, a short implicit step under the flow's
        control follows the fit, and the last of `self.times` moves back by its length.
        """
        U, times = self.fitted_to(U, x, partial(terminal_costs, self.problem)), self.task.grid.times
        self.times = list(times)
        if not U.basis.has_walls:
            return U
        dt = FIRST_SHARE * (times[-1] - times[-2])
        self.times[-1] -= dt
        implicit = ImplicitStep(1 / dt, dt / 2, 0 * U.weights, 0 * U.weights)
        return self.linear_solve(U, self.times[-1], x, implicit, given=True)[0]

    @property
    def effort(self) -> int:
        return self.sweeps * self.final.cost

    def _pieces(self, U: OwnCosts, x: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Split the clouds x into chunks that fit in memory, each with its clouds' weights."""
        size = clouds_per_chunk(x.shape[1], x.device, max(U.cost, U.unknowns // 20))
        return list(zip(x.split(size), self.task.sampler.shares(x).split(size), strict=True))

    @torch.no_grad()
    def fitted_to(self, U: OwnCosts, x: Tensor, target: Callable[[Tensor], Tensor]) -> OwnCosts:
        """Return U, whose weights must be zero, regressed on `target(x)` [batch, N]."""
        equations, t = Equations(U.basis, 1.0, 0.0), self.task.grid.times[-1]
        for part, shares in self._pieces(U, x):
            stage, values = TimeSlice(self.problem, self.N, U, t, part), target(part)
            equations.add(stage, None, values, shares, values)
        return U.with_weights(
            equations.solution(U.weights, U.weights, 1.0, math.inf, self.smoothing)
        )

    def step(
        self, interval: Interval, now: Trained, k: int, x: Tensor, rng: Rng, cold: bool
    ) -> float:
        """Take the k-th step of variable-step BDF2, update `now`, and return the loss.

        `now` holds the next time's network on entry. With w the ratio of this step's length to the
        next one's, the guess is extrapolated by w times the last change of the weights, and the
        rate is (1 + 2 w) / ((1 + w) dt). A restart has w = 0, which is the implicit Euler step.
        """
        U = now.U
        assert isinstance(U, OwnCosts)
        times, lead, ratio = self.times, 0 * U.weights, 0.0
        dt = times[k + 1] - times[k]
        # The value has a kink in time at a jump of the model, so the formula starts again there.
        is_smooth = times[k + 1] not in self.task.grid.breaks.jumps
        if self.later and is_smooth and dt <= LARGEST_RATIO * (times[k + 2] - times[k + 1]):
            further = [self.final, *self.later][-2].U
            assert isinstance(further, OwnCosts)
            ratio = dt / (times[k + 2] - times[k + 1])
            lead = ratio * (U.weights - further.weights)
        rate, lag = (1 + 2 * ratio) / (1 + ratio) / dt, min(dt, 1 / self.flow.pace.fast) / 2
        implicit, guess = ImplicitStep(rate, lag, lead, lead / dt), U.with_weights(U.weights + lead)
        now.U, loss = self.linear_solve(guess, interval.t, x, implicit, self.evaluates)
        return loss

    @torch.no_grad()
    def linear_solve(
        self, U: OwnCosts, t: float, x: Tensor, implicit: ImplicitStep, given: bool
    ) -> tuple[OwnCosts, float]:
        """Correct the guess U by one linear solve on the clouds x, and return it with a loss.

        The control is the flow's if it is `given`, and otherwise the best one for U. The loss is
        the squared ratio of the guess's mean absolute residual to the size of the costs. The new
        network also records the typical controls.
        """
        rate, slow = implicit.rate + self.problem.discount, self.flow.pace.slow
        equations, changing = (
            Equations(U.basis, rate, implicit.lag, implicit.squares),
            U.with_weights(implicit.guess_rate),
        )
        sizes, controls = x.new_zeros(2), []
        for part, shares in self._pieces(U, x):
            stage = TimeSlice(self.problem, self.N, U, t, part, not self.planner)
            if given:
                a = self.flow.feedback.control(t, part)
            else:
                a = ControlChoice(stage, self.planner).controls()
            generator = stage.generator(a, self.bulk)
            residuals = stage.residuals(generator) - changing.values_of(stage.read)
            equations.add(stage, generator, residuals, shares, stage.values)
            terms = torch.stack([residuals, generator.cost.abs() + slow * stage.values.abs()])
            sizes += terms.nan_to_num(0, 0, 0).abs().mean(2) @ shares
            # On perturbed clouds the Hessian is too inaccurate to say which controls of the noise
            # are typical.
            on_law = (shares[:, None] == 1) | (not self.problem.controls_noise)
            controls.append(a[stage.alive & on_law])
        size = float(
            self.flow.paid[-1].std(correction=0).nan_to_num(0, 0, 0)
            + U.values(x[::8]).std(correction=0)
        )
        change = equations.solution(U.weights, implicit.lead, max(rate, slow), size, self.smoothing)
        U = U.with_weights(U.weights + change)
        if not U.weights.isfinite().all():
            raise FloatingPointError("the equations are singular")
        if len(living := torch.cat(controls)):
            U.typical = median_and_spread(living)
            U.typical[1] = U.typical[1].maximum(self.flow.typical[1])
        return U, float((sizes[0] / sizes[1].clamp_min(1e-300)) ** 2)


class StationaryTrainer(GalerkinTrainer):
    """This trainer runs policy iteration on a single network, for a problem with T = inf.

    Each evaluation is one implicit step over a long but finite horizon, whose terminal values are
    those of the previous iteration. If the first values ignore the law, as a grid's do, the horizon
    starts short and doubles. A control that does not react to the law could let it run away over a
    long horizon.
    """

    def starting_network(self, U: OwnCosts, x: Tensor) -> OwnCosts:
        """Return U fitted to the values of the flow's known solution, or unchanged without one."""
        self.bulk = truncation_bounds(self.flow.paths.flatten(0, 1), BULK)
        self.sweeps, known = MOST_ITERATIONS // 2, self.flow.known
        return self.fitted_to(U, x, partial(_known_values, self.problem, known)) if known else U

    def step(
        self, interval: Interval, now: Trained, k: int, x: Tensor, rng: Rng, cold: bool
    ) -> float:
        """Solve the stationary equation on the clouds x, update `now`, and return the last loss.

        If no solution is known, the flow's control is evaluated first. A trainer that `evaluates`
        does only that.
        """
        U, pace, t = now.U, self.flow.pace, interval.t
        assert isinstance(U, OwnCosts)
        least = pace.slow / HORIZON
        implicit = ImplicitStep(
            least, LAG / pace.fast, 0 * U.weights, 0 * U.weights, LEAST_SQUARES_WEIGHT / pace.slow
        )
        if self.evaluates or not self.flow.known:
            whole = implicit._replace(rate=0 if self.problem.discount else least / HORIZON)
            U, loss = self.linear_solve(U, t, x, whole, given=True)
        rate = least if self.flow.model else pace.fast / FIRST_HORIZON
        while rate > pace.slow and not self.evaluates:
            U, loss = self.linear_solve(U, t, x, implicit._replace(rate=rate), given=False)
            rate /= 2
        mixing = _Mixing(U.basis.read(x[:: 1 + x[..., 0].numel() // 8000]))
        for _ in range(0 if self.evaluates else MOST_ITERATIONS):
            after, loss = self.linear_solve(U, t, x, implicit, given=False)
            mixed, change = mixing.mixed(U, after)
            U = after if self.planner else mixed
            if change <= VALUE_TOLERANCE:
                break
        now.U = U
        return loss


def _known_values(
    problem: ControlProblem, known: GalerkinSolution | GridSolution, x: Tensor
) -> Tensor:
    """Return the known solution's values [batch, N] at its last time, where it is stationary.

    They are NaN outside the range of particles that it was solved on, so that a fit ignores them.
    """
    t, kinds = known.times[-1], problem.named_coordinates.values()
    lines = [i for i, kind in enumerate(kinds) if isinstance(kind, Line) and not kind.common]
    span, own = known.span(t)[..., lines].to(x), x[..., lines]
    inside = ((own >= span[0, 2]) & (own <= span[1, 3])).all(2)
    return known.player_values(t, x).where(inside, torch.nan)


class _Mixing:
    """This is Anderson acceleration of the weights, with residuals measured as changes of value.

    `read` is the basis at the fixed clouds on which those changes are measured.
    """

    def __init__(self, read: BasisValues) -> None:
        self.read, self.history = read, AndersonMixing(MEMORY, ridge=1e-4)

    def mixed(self, before: OwnCosts, after: OwnCosts) -> tuple[OwnCosts, float]:
        """Return the next iterate, and the relative change of the values from `before` to `after`.

        A change by a constant is ignored, since it does not affect the control.
        """
        values = after.values_of(self.read)
        residual = (values - before.values_of(self.read)).flatten()
        residual = residual - residual.mean()
        weights = self.history.next_iterate(before.weights.lerp(after.weights, DAMPING), residual)
        change = float(residual.abs().mean() / values.std(correction=0).clamp_min(1e-300))
        return after.with_weights(weights), change
