"""What a solution's control costs, by Dynkin's formula along simulated clouds:

    cost = V(t0, X) + E [ integral of D (V_t + L V + f - discount V) dt + D (g - V)(T, X_T) ]

with D the discount factor. The integrand is the residual of Bellman's equation. It is small, and so
are the noise and the error of the simulation's time step.
"""

import math
from collections import deque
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
from meanfield_cli.numerics.sampling import Estimate, in_batches, sample_until
from meanfield_cli.numerics.simulation.feedback import Feedback, instants
from meanfield_cli.numerics.times import divided
from meanfield_cli.solvers.galerkin.flow import CLOUD_COST
from meanfield_cli.solvers.galerkin.solution import GalerkinSolution
from meanfield_cli.solvers.solved import for_problem

# The fewest clouds, and particles in all, that show the noise.
FIRST_CLOUDS, FIRST_PARTICLES = 8, 4000


class DynkinCost(NamedTuple):
    """`remainder` is the cost less the networks' mean at the start; where the start is forgotten, it is
    the whole cost. `tail_error` is what a longer simulation may change. `rms` is that of the residual.
    The `observables` are means over time, or without an end those of the settled law.
    """

    remainder: Estimate
    tail_error: float
    rms: float
    observables: dict[str, Estimate]
    work: float


def forgets_start(problem: ControlProblem) -> bool:
    return problem.starts_stationary or (math.isinf(problem.T) and not problem.discount)


def audit_times(model: GalerkinSolution, coarse: Sequence[float], finer: float) -> list[float]:
    """The steps of `coarse`, made that much `finer`; with a final time, within the model's own."""
    finer = max(finer, (finer + 0.5) / 2)  # on much longer steps a simulation is unstable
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
) -> DynkinCost:
    """On up to so many `particles` in clouds of the problem's size, to a standard error of `noise`.

    `observed_noise` holds the standard errors at which observables aim.
    With a `evaluator`, which holds the values of the model's control, the integrand is instead what a
    player would gain by their best reply.
    """
    paths, each = _Paths(for_problem(model, problem), times, rng, evaluator), problem.N + CLOUD_COST
    size = max(clouds_per_chunk(problem.N, rng.device, model.cost // 2 + 1), 2)
    first = max(FIRST_CLOUDS, min(FIRST_PARTICLES, particles) // each)
    draw, goals = in_batches(paths.draw, size), observed_noise or {}
    samples = sample_until(draw, first, particles // each, noise)
    for column, name in enumerate(paths.names, samples.shape[1] - len(paths.names)):
        samples = sample_until(draw, samples, particles // each, goals.get(name, math.inf), column)
    total, change, squares, *others = map(Estimate.of, samples.T)
    work = len(samples) * each * len(times) * model.cost
    observed = dict(zip(paths.names, others, strict=True))
    return DynkinCost(
        total, max(abs(change.mean) - change.ci95, 0.0), math.sqrt(squares.mean), observed, work
    )


class _Paths:
    def __init__(
        self,
        model: GalerkinSolution,
        times: list[float],
        rng: Rng,
        evaluator: GalerkinSolution | None,
    ) -> None:
        self.model, self.problem, self.times, self.rng = model, model.problem, times, rng
        self.evaluator = evaluator and for_problem(evaluator, model.problem)
        self.draws, self.names, self.rows = 0, list[str](), dict[float, Tensor]()

    def _control(self, t: float, x: Tensor) -> Tensor:
        """It notes each cloud's mean integrand, its square, value, last term and observables."""
        if expired():
            raise OutOfTime
        model, problem, choice = self.model, self.problem, self.model.choice(t, x)
        a, stage = choice.controls(), choice.stage
        values = last = torch.zeros_like(stage.values)
        if self.evaluator:
            found = self.evaluator.choice(t, x, planner=False).advantages(a)
        else:
            found, values = stage.residuals(stage.generator(a)), stage.values
            if not model.is_infinite_horizon:
                found = found + model.network(t, rate=True).values_of(stage.read)
            if t == problem.T:
                last = (terminal_costs(problem, x) - values).where(stage.alive, 0)
        observed = problem.observables(t, x, a) if problem.has_observables else {}
        parts, self.names = [found, found**2, values, last, *observed.values()], list(observed)
        self.rows[t] = torch.stack([part.to(x).view(len(x), -1).mean(1) for part in parts])
        return a

    @torch.no_grad()
    def draw(self, count: int) -> Tensor:
        """A row for each cloud: the estimate, what is cut off, the squares, and the observables."""
        model, problem, times, self.draws = self.model, self.problem, self.times, self.draws + 1
        rng, feedback = (
            self.rng.child(self.draws),
            Feedback(problem, self._control, population=model.N),
        )
        deque(instants(feedback, times, model.initial_clouds(problem, rng, count), rng), 0)
        rows, instant = torch.stack([self.rows[t] for t in times], 1), rng.tensor(times)
        found, _, values, last = rows[:4]
        factors = (-problem.discount * (instant - times[0])).exp()[:, None]
        total = torch.trapezoid(factors * found, instant, dim=0) + factors[-1] * last[-1]
        means, change = torch.trapezoid(rows, instant, dim=1) / (times[-1] - times[0]), 0 * total
        squares = means[1]
        if model.is_infinite_horizon and not problem.discount:
            squares = (squares - means[0] ** 2).relu()  # the mean is the cost, and no error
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
