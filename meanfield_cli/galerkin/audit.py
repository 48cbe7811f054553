"""What a solution's control costs, by Dynkin's formula along simulated clouds:

    cost = V(t0, X) + E [ integral of D (V_t + L V + f - discount V) dt + D (g - V)(T, X_T) ]

with D the discount factor. The integrand is the residual of Bellman's equation. It is small, and so
are the noise and the error of the simulation's time step.
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from meanfield_cli.approx.timeline import for_problem
from meanfield_cli.checks.knots import divided
from meanfield_cli.core.chunks import clouds_per_chunk
from meanfield_cli.core.rng import Rng
from meanfield_cli.dynamics.feedback import Feedback, terminal_costs
from meanfield_cli.estimate.sampling import Estimate, in_batches, sample_until
from meanfield_cli.galerkin.flow import instants
from meanfield_cli.galerkin.solution import GalerkinSolution
from meanfield_cli.model.control import ControlProblem

# The fewest clouds, and particles in all, that show the noise.
FIRST_CLOUDS, FIRST_PARTICLES = 8, 4000


class Audit(NamedTuple):
    """`rest` is the cost less the networks' mean at the start; where the start is forgotten, it is
    the whole cost. `cut` is what a longer simulation may change. `rms` is that of the residual.
    """

    rest: Estimate
    cut: float
    rms: float
    work: float


def forgets_start(problem: ControlProblem) -> bool:
    return problem.starts_stationary or (math.isinf(problem.T) and not problem.discount)


def audit_times(model: GalerkinSolution, coarse: Sequence[float], finer: float) -> list[float]:
    """The steps of `coarse`, made that much `finer`; with a final time, within the model's own."""
    longest = (coarse[1] - coarse[0]) / finer
    ends = [coarse[0], coarse[-1]] if model.is_endless else model.times
    return divided(ends, [max(math.ceil((b - a) / longest - 1e-9), 2) for a, b in pairwise(ends)])


@torch.no_grad()
def audited(
    model: GalerkinSolution,
    problem: ControlProblem,
    times: list[float],
    rng: Rng,
    noise: float,
    particles: int,
    judge: GalerkinSolution | None = None,
) -> Audit:
    """On up to so many `particles` in clouds of the problem's size, to a standard error of `noise`.

    With a `judge`, which holds the values of the model's control, the integrand is instead what a
    player would gain by their best reply.
    """
    model, judge = for_problem(model, problem), judge and for_problem(judge, problem)
    numbers, steps = iter(range(10**9)), rng.tensor(times).diff()
    lengths = torch.cat([steps[:1], steps[1:] + steps[:-1], steps[-1:]]) / 2
    factors = (-problem.discount * (rng.tensor(times) - times[0])).exp()

    def draw(count: int) -> Tensor:
        draws, rows = rng.child(next(numbers)), {}

        def control(t: float, x: Tensor) -> Tensor:
            choice = model.choice(t, x)
            a, stage = choice.controls(), choice.stage
            if judge:
                found, values = judge.choice(t, x, planner=False).advantages(a), 0 * stage.values
            else:
                found, values = stage.residuals(stage.generator(a)), stage.values
                if not model.is_endless:
                    found = found + model.network(t, rate=True).values_of(stage.read)
            last = (terminal_costs(problem, x) - values).where(stage.alive, 0) if t == problem.T and not judge else 0 * found
            rows[t] = torch.stack([found, values, found**2, last]).mean(2)
            return a

        x = model.starting_clouds(problem, draws, count)
        for _ in instants(Feedback(problem, control, population=model.N), times, x, draws):
            pass
        found, values, squares, last = torch.stack([rows[t] for t in times], 1)
        weights = lengths * factors
        total, late, change = weights @ found + factors[-1] * last[-1], 0 * last[0], 0 * last[0]
        if model.is_endless:
            discount = problem.discount or 1.0
            rates = found / discount + (values if problem.starts_stationary and problem.discount else 0)
            _, second, third, fourth = (part.mean(0) for part in rates.tensor_split(4))
            if forgets_start(problem):
                total, change = (second + third + fourth) / 3, fourth - second
            else:
                change = factors[-1] * (third + fourth) / 2
                total = total + change
        return torch.stack([total, change, weights @ squares / weights.sum()], 1)

    size = clouds_per_chunk(problem.N, rng.device, model.cost)
    first = max(FIRST_CLOUDS, FIRST_PARTICLES // (problem.N + 8))
    samples = sample_until(in_batches(draw, max(size, 2)), first, particles // (problem.N + 8), noise)
    change = Estimate.of(samples[:, 1])
    work = len(samples) * (problem.N + 8) * len(times) * model.cost
    cut = max(abs(change.mean) - change.ci95, 0.0)
    return Audit(Estimate.of(samples[:, 0]), cut, float(samples[:, 2].mean().sqrt()), work)
