"""This module estimates Monte Carlo means, sampling until a goal or a budget is reached."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from scipy import special
from torch import Tensor

from meanfield_cli.core.deadline import expired

# The time limit does not stop `in_batches` before this many rows, which a variance needs.
FEWEST_ROWS = 5


@dataclass(frozen=True)
class Estimate:
    """This holds an estimated mean and the half-width of its 95% confidence interval."""

    mean: float
    ci95: float

    def __add__(self, other: "Estimate") -> "Estimate":
        """Return the sum of two independent estimates, whose half-widths add in quadrature."""
        return Estimate(self.mean + other.mean, math.hypot(self.ci95, other.ci95))

    def __sub__(self, other: "Estimate") -> "Estimate":
        return self + -1 * other

    def __rmul__(self, factor: float) -> "Estimate":
        return Estimate(factor * self.mean, abs(factor) * self.ci95)

    @classmethod
    def of(cls, samples: Tensor) -> "Estimate":
        """Return the mean of independent samples [count], with Student's t interval."""
        quantile = float(special.stdtrit(len(samples) - 1, 0.975))
        return cls(float(samples.mean()), quantile * standard_error(samples))


def standard_error(samples: Tensor) -> float:
    """Return the standard error of the mean of independent samples [count]."""
    return float(samples.std()) / math.sqrt(len(samples))


def first_batch(most: int, share: float, least: int, cheap: int) -> int:
    """Return how many paths to simulate first, out of a budget of `most`.

    It is that `share` of the budget, but no fewer than `least`, which are needed to estimate the
    noise. It is also raised to `cheap` if the budget allows. Each time step has a fixed overhead,
    so fewer paths than that would cost no less.
    """
    return max(int(most * share + 1e-9), least, min(most, cheap))


def sample_until(
    draw: Callable[[int], Tensor], first: int | Tensor, most: int, goal: float, column: int = 0
) -> Tensor:
    """Draw samples until the mean of one `column` has a standard error of at most `goal`.

    `draw(count)` returns independent rows [count, columns], and all the rows are returned. `first`
    is the number of rows to start with, or rows that were already drawn. Sampling also stops at
    about `most` rows, and at the time limit.
    """
    samples = draw(first) if isinstance(first, int) else first
    while len(samples) < most and not expired():
        error = standard_error(samples[:, column])
        if not error > goal:
            break
        # The error falls as 1 / sqrt(count). A margin of 10% usually saves another draw.
        wanted = len(samples) * 1.1 * min(error / max(goal, 1e-300), 1e5) ** 2
        samples = torch.cat([samples, draw(max(min(int(wanted), most) - len(samples), 2))])
    return samples


def in_batches(draw: Callable[[int], Tensor], size: int) -> Callable[[int], Tensor]:
    """Return a version of `draw` that asks it for at most `size` rows at a time.

    The batches are equal, so the result may have a few more rows than were requested. It may have
    fewer at the time limit.
    """

    def batched(count: int) -> Tensor:
        pieces = math.ceil(count / size)
        first = draw(math.ceil(count / pieces))
        # The rows go into one block, since keeping many small tensors fragments the heap.
        rows = first.new_empty(pieces, *first.shape)
        for n in range(pieces):
            rows[n] = draw(len(first)) if n else first
            if expired() and (n + 1) * len(first) >= FEWEST_ROWS:
                return rows[: n + 1].flatten(0, 1)
        return rows.flatten(0, 1)

    return batched
