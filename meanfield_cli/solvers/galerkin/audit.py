"""This module estimates the true cost of a learned control, by Dynkin's formula.

With V the networks' value, L the generator under that control, f and G the running and terminal
costs, and D the discount factor,

    cost = V(t0, X_0) + E[ integral of D (V_t + L V + f - discount V) dt + D (G - V)(T, X_T) ].

The integrand is the residual of Bellman's equation. It is small if the networks are good, and then
so are the noise of the simulation and the error of its time step. This estimate is called the
audit. In a game, D is zero once a player has been reborn.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from meanfield_cli.core.chunks import clouds_per_chunk
from meanfield_cli.core.deadline import OutOfTime, expired
from meanfield_cli.core.rng import Rng
from meanfield_cli.model.coefficients import terminal_costs
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.events import statistics
from meanfield_cli.numerics.sampling import Estimate, in_batches, sample_until
from meanfield_cli.numerics.simulation.feedback import Feedback, Instant, instants
from meanfield_cli.numerics.times import divided
from meanfield_cli.solvers.galerkin.flow import CLOUD_COST
from meanfield_cli.solvers.galerkin.network import OwnCosts
from meanfield_cli.solvers.galerkin.solution import GalerkinSolution
from meanfield_cli.solvers.solved import for_problem

# The first sample must be large enough to estimate its own noise. It has at least this many clouds,
# and about this many particles in all if the budget allows.
FIRST_CLOUDS, FIRST_PARTICLES = 8, 4000
# An audit may take this many times its usual work, which is still cheaper than another round.
OVERTIME = 4


class DynkinCost(NamedTuple):
    """The result of an audit.

    `remainder` is the control's cost minus the networks' mean value at the start. If the problem
    `forgets_start`, it is the whole cost. `tail_error` is how much a longer simulation might change
    it, and is zero for a finite horizon. `rms` is the root mean square of the Bellman residual. The
    `observables` are means over time. With T = inf they are those of the stationary law. `work` is
    the effort spent, in particle-steps.
    """

    remainder: Estimate
    tail_error: float
    rms: float
    observables: dict[str, Estimate]
    work: float


def forgets_start(problem: ControlProblem) -> bool:
    """Return whether the value is a mean over time under the stationary law.

    This holds for a stationary start and for a long-run average cost. The audit then estimates the
    whole value, and the networks' value at the start must not be added to it.
    """
    return problem.starts_stationary or (math.isinf(problem.T) and not problem.discount)


def audit_times(model: GalerkinSolution, coarse: Sequence[float], finer: float) -> list[float]:
    """Return the times of an audit's simulation, with steps `finer` times shorter than `coarse`.

    With a finite horizon they subdivide the model's own time steps, each into at least two. With T
    = inf they span the same interval as `coarse`, and the steps are halved once more.
    """
    finer = max(finer, (finer + 0.5) / 2)  # Much longer steps would make the simulation unstable.
    longest = (coarse[1] - coarse[0]) / finer / (1 + model.is_infinite_horizon)
    ends = [coarse[0], coarse[-1]] if model.is_infinite_horizon else model.times
    return divided(ends, [max(math.ceil((b - a) / longest - 1e-9), 2) for a, b in pairwise(ends)])


def dynkin_cost(
    model: GalerkinSolution,
    problem: ControlProblem,
    times: list[float],
    rng: Rng,
    noise: float,
    particles: int,
    evaluator: GalerkinSolution | None = None,
    observed_noise: Mapping[str, float] | None = None,
    tolerable: float = math.inf,
) -> DynkinCost:
    """Simulate the model's control on those `times`, and average the residual along the paths.

    The clouds have the N of `problem`. They are added until the standard error of the cost is
    `noise` and that of each observable is its entry in `observed_noise`, or until about `particles`
    particles have been simulated. While the standard error is not even `tolerable`, that limit is
    `OVERTIME` times as high.

    An `evaluator` holds the values of the model's control, learned separately. If one is given, the
    integrand is instead the rate at which a player would gain by a best response to those values,
    and `remainder` is the exploitability to first order.
    """
    paths, each = _Paths(for_problem(model, problem), times, rng, evaluator), problem.N + CLOUD_COST
    size = max(clouds_per_chunk(problem.N, rng.device, model.cost // 2 + 1), 2)
    first = max(FIRST_CLOUDS, min(FIRST_PARTICLES, particles) // each)
    draw, goals = in_batches(paths.draw, size), observed_noise or {}
    samples = sample_until(draw, first, particles // each, noise)
    samples = sample_until(draw, samples, OVERTIME * particles // each, tolerable)
    for column, name in enumerate(paths.names, samples.shape[1] - len(paths.names)):
        samples = sample_until(draw, samples, particles // each, goals.get(name, math.inf), column)
    total, change, squares, *others = map(Estimate.of, samples.T)
    work = len(samples) * each * len(times) * model.cost
    observed = dict(zip(paths.names, others, strict=True))
    return DynkinCost(
        total, max(abs(change.mean) - change.ci95, 0.0), math.sqrt(squares.mean), observed, work
    )


class _Paths:
    """This simulates clouds under the model's control, and integrates the residual along them."""

    def __init__(
        self,
        model: GalerkinSolution,
        times: list[float],
        rng: Rng,
        evaluator: GalerkinSolution | None,
    ) -> None:
        self.model, self.problem, self.times, self.rng = model, model.problem, times, rng
        self.evaluator = evaluator and for_problem(evaluator, model.problem)
        self.draws, self.names = 0, list[str]()

    def _control(self, t: float, x: Tensor) -> Tensor:
        """Return the controls at the clouds x, and keep the network's `stage` there for `_row`."""
        if expired():
            raise OutOfTime
        choice = self.model.choice(t, x)
        self.stage = choice.stage
        return choice.controls()

    def _time_derivative(self, t: float) -> OwnCosts:
        """Return the network for V_t, as a difference between the simulation's times around t.

        The trapezoidal rule then sums it to exactly the change of V. It would not do so for the
        derivative itself, which is rough where the time steps are short.
        """
        k = self.times.index(t)
        ends = self.times[max(k - 1, 0)], self.times[min(k + 1, len(self.times) - 1)]
        before, after = map(self.model.network, ends)
        return before.with_weights((after.weights - before.weights) / (ends[1] - ends[0]))

    def _row(self, instant: Instant) -> Tensor:
        """Return [4 + observables, batch]: the audit's terms at the simulation's latest instant.

        They are each cloud's mean of the integrand, its square, the value V, the terminal gap G - V
        (zero before T), and each observable.

        A newcomer's residual does not count. From a stationary start, every earlier time in its
        life is as good a start as t0, so the residual has the weight 1 - exp(-discount * age).
        """
        model, problem, stage, (t, x, a, _, born) = self.model, self.problem, self.stage, instant
        values = last = torch.zeros_like(stage.values)
        if self.evaluator:
            found = self.evaluator.choice(t, x, planner=False).advantages(a)
        else:
            found, values = stage.residuals(stage.generator(a)), stage.values
            if not model.is_infinite_horizon:
                found = found + self._time_derivative(t).values_of(stage.read)
            if t == problem.T:
                last = (terminal_costs(problem, x) - values).where(stage.alive, 0)
        observed, weights = statistics(problem, t, x, a), born.isinf().to(found)
        if problem.starts_stationary and problem.discount:
            weights = -(problem.discount * (born - t)).expm1()
        parts = [found * weights, found**2, values, last * weights, *observed.values()]
        self.names = list(observed)
        return torch.stack([part.to(x).view(len(x), -1).mean(1) for part in parts])

    @torch.no_grad()
    def draw(self, count: int) -> Tensor:
        """Simulate `count` new clouds, and return a row of [count, 3 + observables] for each.

        The columns are the sample of the `remainder`, that of the tail, the mean squared residual,
        and the observables.

        With T = inf the simulation must stop early. If the problem `forgets_start`, the first
        quarter of the time is discarded, the cost is the mean over the others, and the tail is the
        change from the second quarter to the fourth. Otherwise the mean residual of the second half
        is taken to last for ever, and its discounted sum is the tail, which is added to the cost.
        """
        model, problem, times, self.draws = self.model, self.problem, self.times, self.draws + 1
        rng = self.rng.child(self.draws)
        feedback = Feedback(problem, self._control, population=model.N, is_game=not model.planner)
        path = instants(feedback, times, model.initial_clouds(problem, rng, count), rng)
        with problem.situated(model.N):
            rows, instant = torch.stack([self._row(each) for each in path], 1), rng.tensor(times)
        found, _, values, last = rows[:4]
        factors = (-problem.discount * (instant - times[0])).exp()[:, None]
        total = torch.trapezoid(factors * found, instant, dim=0) + factors[-1] * last[-1]
        means, change = torch.trapezoid(rows, instant, dim=1) / (times[-1] - times[0]), 0 * total
        squares = means[1]
        if model.is_infinite_horizon and not problem.discount:
            # The residual's mean is the long-run cost itself, so only its variance is an error.
            squares = (squares - means[0] ** 2).relu()
        if model.is_infinite_horizon:
            rates = found / (problem.discount or 1.0)
            if problem.starts_stationary and problem.discount:
                rates = rates + values
            _, second, third, fourth = (part.mean(0) for part in rates.tensor_split(4))
            if forgets_start(problem):
                total, change = (second + third + fourth) / 3, fourth - second
            else:
                total = total + (change := factors[-1] * (third + fourth) / 2)
            if not problem.starts_stationary:
                means = rows[:, len(times) // 2 :].mean(1)
        return torch.stack([total, change, squares, *means[4:]], 1)
