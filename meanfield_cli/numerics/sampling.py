"""Monte Carlo means, sampled until they are sharp enough or a budget is spent."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from scipy import special
from torch import Tensor

from meanfield_cli.core.deadline import expired

# Even at the time limit, a mean needs some rows to show its noise.
FEWEST_ROWS = 5


@dataclass(frozen=True)
class Estimate:
    """A mean and the half-width of its 95% confidence interval."""

    mean: float
    ci95: float

    def __add__(self, other: "Estimate") -> "Estimate":
        """For independent samples."""
        return Estimate(self.mean + other.mean, math.hypot(self.ci95, other.ci95))

    def __sub__(self, other: "Estimate") -> "Estimate":
        return self + -1 * other

    def __rmul__(self, factor: float) -> "Estimate":
        return Estimate(factor * self.mean, abs(factor) * self.ci95)

    @classmethod
    def of(cls, samples: Tensor) -> "Estimate":
        quantile = float(special.stdtrit(len(samples) - 1, 0.975))
        return cls(float(samples.mean()), quantile * standard_error(samples))


def standard_error(samples: Tensor) -> float:
    return float(samples.std()) / math.sqrt(len(samples))


def first_batch(most: int, share: float, least: int, cheap: int) -> int:
    """How many of `most` paths to start with: that share, and enough to estimate their noise.

    A simulation has a price for each step, so fewer than `cheap` paths cost no less.
    """
    return max(int(most * share + 1e-9), least, min(most, cheap))


def sample_until(
    draw: Callable[[int], Tensor], first: int | Tensor, most: int, goal: float, column: int = 0
) -> Tensor:
    """Rows from `draw(count)`, until that column has a standard error of `goal` or number `most`.

    `first` is how many rows to start with, or those rows.
    """
    samples = draw(first) if isinstance(first, int) else first
    while len(samples) < most and not expired():
        error = standard_error(samples[:, column])
        if not error > goal:
            break
        wanted = len(samples) * 1.1 * min(error / max(goal, 1e-300), 1e5) ** 2
        samples = torch.cat([samples, draw(max(min(int(wanted), most) - len(samples), 2))])
    return samples


def in_batches(draw: Callable[[int], Tensor], size: int) -> Callable[[int], Tensor]:
    """The same `draw`, never asked for more than `size` rows at once."""

    def batched(count: int) -> Tensor:
        pieces = math.ceil(count / size)
        first = draw(math.ceil(count / pieces))
        # One block, since many small results kept alive fragment the heap.
        rows = first.new_empty(pieces, *first.shape)
        for n in range(pieces):
            rows[n] = draw(len(first)) if n else first
            if expired() and (n + 1) * len(first) >= FEWEST_ROWS:
                return rows[: n + 1].flatten(0, 1)
        return rows.flatten(0, 1)

    return batched
