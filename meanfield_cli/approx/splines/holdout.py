"""Penalised least squares, with the penalties chosen on clouds that the fit has not seen."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from meanfield_cli.core.transfers import waits

# The least ridge, for each unit of relative loss that one cloud brings. Held-out clouds lie among
# the others, and cannot tell what wild weights would do elsewhere.
LEAST_RIDGE = 0.3
# One cloud in so many judges the penalties. Fewer would judge mostly by their own noise.
HELD_OUT = 3
# The search moves a power by one in each round, and stops once a round gains under 3%.
MOST_SEARCHES = 8
WORTHWHILE = 0.97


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


def best_powers(
    error: Callable[[Sequence[float]], float],
    powers: Sequence[float],
    limits: Sequence[tuple[float, float]],
    order: Sequence[int],
    foresee: Callable[[list[list[float]]], None],
) -> list[float]:
    """Move the powers of ten named in `order` by one each, wherever that lowers the `error`.

    `foresee` is told which powers may be asked for next.
    """
    best = [min(max(power, low), high) for power, (low, high) in zip(powers, limits, strict=True)]

    def beside(n: int) -> list[list[float]]:
        trials = ([*best[:n], best[n] + change, *best[n + 1 :]] for change in (1, -1))
        return [trial for trial in trials if limits[n][0] <= trial[n] <= limits[n][1]]

    for done, n in enumerate(order):
        foresee([best, *(trial for later in order[done:] for trial in beside(later))])
        for trial in beside(n):
            if error(trial) < error(best):
                best = trial
                break
    return best
