"""Extrapolation in the number of particles, along a line in 1 / N.

The value of a mean-field problem with N particles is v + c / N + o(1 / N). Its values at two sizes
give the slope c, and a line with that slope then leads to any other N, or to the limit.
"""

from collections import defaultdict
from collections.abc import Mapping

from meanfield_cli.numerics.sampling import Estimate


def size_weights(first: int, second: int, anchor: int, N: float) -> dict[int, float]:
    """Return, by size, the weights of the measured values in the value with N particles.

    The sizes `first` and `second` give the slope, and the line goes through the value at `anchor`:

        v(N) = v(anchor) + (v(first) - v(second)) (1 / N - 1 / anchor) / (1 / first - 1 / second).
    """
    slope_weight = (1 / N - 1 / anchor) / (1 / first - 1 / second)
    weights: dict[int, float] = defaultdict(float)
    for size, weight in ((first, slope_weight), (second, -slope_weight), (anchor, 1)):
        weights[size] += weight
    return dict(weights)


def weighted_estimate(weights: Mapping[int, float], values: Mapping[int, Estimate]) -> Estimate:
    """Return the weighted sum of independent estimates, both given by size."""
    return sum((weight * values[size] for size, weight in weights.items()), Estimate(0.0, 0.0))
