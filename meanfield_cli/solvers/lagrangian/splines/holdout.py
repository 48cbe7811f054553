"""This module chooses the penalties of a least-squares fit by its error on held-out clouds.

Penalties are given as powers of ten. The first is on roughness, and the others are ridge penalties.
The module also holds the Cholesky solver that such fits use.

A cloud, the joint state of N particles, is one sample of the fit.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from meanfield_cli.solvers.backward.networks.base import finite_loss

# A ridge penalty is at least about this times the relative loss divided by the number of clouds.
# Held-out clouds lie among the others, so they cannot show what large weights would do elsewhere.
LEAST_RIDGE = 0.3
# One cloud in this many is held out. With fewer, their own noise would decide the penalties.
HELD_OUT_PERIOD = 3
# The search makes at most this many rounds, each of which moves each power by at most one.
MOST_SEARCH_ROUNDS = 8
# The search stops unless a round brings the held-out error below this share of what it was.
REQUIRED_ERROR_RATIO = 0.97
# The power of a ridge penalty stays in this range. Below it the penalty has no effect, and above it
# nothing is left of the weights.
RIDGE_RANGE = (-11.0, 2.0)

Powers = tuple[float, ...]
PenaltyRange = Sequence[tuple[float, float]]


def held_out(shares: Tensor) -> Tensor:
    """Split the weights [batch] into [2, batch]: those of fitted and of held-out clouds."""
    is_held_out = torch.arange(len(shares), device=shares.device) % HELD_OUT_PERIOD == 1
    return torch.stack([shares * ~is_held_out, shares * is_held_out])


def factorised(matrix: Tensor) -> Tensor:
    """Return the lower Cholesky factor, after the least shift of the diagonal that makes it exist.

    The shift is applied to `matrix` in place. If no shift works, this raises FloatingPointError.
    """
    # Each shift is relative to the diagonal entry, plus a little of the mean entry so that an entry
    # of zero becomes positive too.
    for shift in (1e-13, 1e-10, 1e-7, 1e-4):
        matrix.diagonal().mul_(1 + shift).add_(shift * 1e-3 * matrix.diagonal().mean() + 1e-200)
        factor, failed = torch.linalg.cholesky_ex(matrix)
        if not failed:
            return factor
    raise FloatingPointError("the regression is singular")


def solved(factor: Tensor, right: Tensor) -> Tensor:
    """Return the solution x of L L' x = `right`, for a lower Cholesky `factor` L and a vector."""
    half = torch.linalg.solve_triangular(factor, right[:, None], upper=False)
    return torch.linalg.solve_triangular(factor.T, half, upper=True)[:, 0]


class PenaltySearch:
    """This is a coordinate search for the penalties with the least error on held-out clouds.

    `errors` fits with the given powers, and returns the relative errors [2] on the fitted clouds
    and on the held-out ones.
    """

    def __init__(self, errors: Callable[[Powers], Tensor]) -> None:
        self.errors = errors
        self.known: dict[Powers, list[float]] = {}

    def best(
        self, powers: Powers, order: Sequence[int], roughness: tuple[float, float], clouds: int
    ) -> Powers:
        """Return the best powers found from `powers`, searching the indices in `order`.

        `roughness` is the range of the first power. The number of `clouds` sets a floor under the
        ridge penalties, which applies to all of them whatever `order` is.
        """
        for _ in range(MOST_SEARCH_ROUNDS):
            floor = round(math.log10(max(LEAST_RIDGE * self._at(powers)[0] / clouds, 1e-300)))
            ridge = min(max(floor, RIDGE_RANGE[0]), RIDGE_RANGE[1]), RIDGE_RANGE[1]
            before, limits = powers, [roughness, *[ridge] * (len(powers) - 1)]
            powers = tuple(min(max(p, a), b) for p, (a, b) in zip(powers, limits, strict=True))
            for n in order:
                error, trials = self._at(powers)[1], _neighbours(powers, n, limits)
                powers = next((trial for trial in trials if self._at(trial)[1] < error), powers)
            if not self._at(powers)[1] < REQUIRED_ERROR_RATIO * self._at(before)[1]:
                break
        return powers

    def _at(self, powers: Powers) -> list[float]:
        """Return the fitted and the held-out error, or raise FloatingPointError if not finite."""
        if powers not in self.known:
            self.known[powers] = self.errors(powers).tolist()
        return [finite_loss(error) for error in self.known[powers]]


def _neighbours(powers: Powers, n: int, limits: PenaltyRange) -> list[Powers]:
    """Return the powers with the n-th one raised and lowered by one, as far as `limits` allow."""
    trials = ((*powers[:n], powers[n] + change, *powers[n + 1 :]) for change in (1, -1))
    return [trial for trial in trials if limits[n][0] <= trial[n] <= limits[n][1]]


def smoothed(powers: Powers, factor: float) -> Powers:
    """Return the powers with the roughness penalty multiplied by `factor`."""
    return (powers[0] + math.log10(max(factor, 1e-6)), *powers[1:])
