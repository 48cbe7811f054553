"""Penalised least squares, with the penalties chosen on clouds that the fit has not seen."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from meanfield_cli.core.transfers import waits
from meanfield_cli.solvers.backward.networks.base import finite_loss

# The least ridge, for each unit of relative loss that one cloud brings. Held-out clouds lie among
# the others, and cannot tell what wild weights would do elsewhere.
LEAST_RIDGE = 0.3
# One cloud in so many judges the penalties. Fewer would judge mostly by their own noise.
HELD_OUT = 3
# The search moves a power by one in each round, and stops once a round gains under 3%.
MOST_SEARCHES = 8
WORTHWHILE = 0.97
# Beyond this range a ridge has no effect, or leaves nothing.
RIDGE = (-11.0, 2.0)

Powers = tuple[float, ...]
PenaltyRange = Sequence[tuple[float, float]]


def held_out(shares: Tensor) -> Tensor:
    """[2, batch]: the shares of the clouds that are fitted, and of those that judge."""
    judge = torch.arange(len(shares), device=shares.device) % HELD_OUT == 1
    return torch.stack([shares * ~judge, shares * judge])


def factorised(matrix: Tensor) -> Tensor:
    """Cholesky's factor, after the least shift of the diagonal that rounding allows."""
    found = None
    for shift in (1e-13, 1e-10, 1e-7, 1e-4):
        matrix.diagonal().mul_(1 + shift).add_(shift * 1e-3 * matrix.diagonal().mean() + 1e-200)
        factor, failed = torch.linalg.cholesky_ex(matrix)
        if waits(matrix):
            # All shifts are tried, and if none serves the loss will not be finite.
            factor = torch.where(failed == 0, factor, torch.nan)
            found = factor if found is None else torch.where(found.isnan().any(), factor, found)
        elif not failed:
            return factor
    if found is None:
        raise FloatingPointError("the regression is singular")
    return found


def solved(factor: Tensor, right: Tensor) -> Tensor:
    half = torch.linalg.solve_triangular(factor, right[:, None], upper=False)
    return torch.linalg.solve_triangular(factor.T, half, upper=True)[:, 0]


class PenaltySearch:
    """Penalties are powers of ten: one on roughness, and then ridges.

    `errors` fits with some powers, and gives the relative errors [2] on the fitted clouds and on
    the held-out ones. Several are read from the `device` at once, if reading is dear.
    """

    def __init__(self, errors: Callable[[Powers], Tensor], device: Tensor) -> None:
        self.errors, self.eager = errors, waits(device)
        self.known: dict[Powers, list[float]] = {}

    def best(
        self, powers: Powers, order: Sequence[int], roughness: tuple[float, float], clouds: int
    ) -> Powers:
        """A coordinate search from `powers`, in those of them that `order` names."""
        self._foresee(powers, order, [(-math.inf, math.inf)] * len(powers))
        for _ in range(MOST_SEARCHES):
            floor = round(math.log10(max(LEAST_RIDGE * self._at(powers)[0] / clouds, 1e-300)))
            ridge = min(max(floor, RIDGE[0]), RIDGE[1]), RIDGE[1]
            before, limits = powers, [roughness, *[ridge] * (len(powers) - 1)]
            powers = tuple(min(max(p, a), b) for p, (a, b) in zip(powers, limits, strict=True))
            for done, n in enumerate(order):
                self._foresee(powers, order[done:], limits)
                error, trials = self._at(powers)[1], _beside(powers, n, limits)
                powers = next((trial for trial in trials if self._at(trial)[1] < error), powers)
            if not self._at(powers)[1] < WORTHWHILE * self._at(before)[1]:
                break
        return powers

    def _foresee(self, powers: Powers, order: Sequence[int], limits: PenaltyRange) -> None:
        if self.eager:
            self._learn([powers, *(trial for n in order for trial in _beside(powers, n, limits))])

    def _learn(self, wanted: Sequence[Powers]) -> None:
        if new := [powers for powers in dict.fromkeys(wanted) if powers not in self.known]:
            self.known |= zip(new, torch.stack([*map(self.errors, new)]).tolist(), strict=True)

    def _at(self, powers: Powers) -> list[float]:
        self._learn([powers])
        return [finite_loss(error) for error in self.known[powers]]


def _beside(powers: Powers, n: int, limits: PenaltyRange) -> list[Powers]:
    trials = ((*powers[:n], powers[n] + change, *powers[n + 1 :]) for change in (1, -1))
    return [trial for trial in trials if limits[n][0] <= trial[n] <= limits[n][1]]


def smoothed(powers: Powers, factor: float) -> Powers:
    """With that factor on the roughness."""
    return (powers[0] + math.log10(max(factor, 1e-6)), *powers[1:])
