"""The better of a particle's local minima, where the value ahead has a ridge.

Near a ridge, as between two wells, a step has one minimum on each side. Always taking the nearer
would pin the ridge where it is, however much deeper one well becomes as time runs back.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from meanfield_cli.core.rng import Rng
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.response import control_form
from meanfield_cli.schemes.characteristics import Characteristics, Responder
from meanfield_cli.schemes.implicit import ROUGH, Secant, value_and_gradient
from meanfield_cli.schemes.interval import Interval

# Searches start this many times as far from rest as the boldest decision in the batch.
BOLDNESS = 1.2
# Rivals are sought if nearby particles end this many times further apart than they began.
SPLITTING = 2.0


def best_across_ridge(
    interval: Interval,
    driver: Characteristics,
    respond: Responder,
    x: Tensor,
    ends: Callable[[Tensor], Tensor],
    offset: Tensor,
    rest: Tensor,
    a: Tensor,
    rng: Rng,
) -> Tensor:
    """`a` is a local minimum at x. `ends` says where a decision leads, and the costate is
    `offset` plus the gradient there. The law ahead is held as `a` leaves it.
    """
    problem, N = interval.problem, x.shape[1]
    if not isinstance(problem, ControlProblem) or control_form(problem, x).coupled:
        return a
    own = interval.ahead.variation(ends(a))
    if own is None:
        return a

    def answer_at(end: Tensor) -> Tensor:
        y, z = value_and_gradient(own, end)
        return respond(y, offset + z / N)

    away = a - rest
    boldest = away.norm(dim=2).max()
    direction = functional.normalize(away + 0.3 * boldest * rng.normal(*a.shape), dim=2)
    leap = BOLDNESS * boldest * direction
    # A ridge is near if the answers at two nearby points carry them apart.
    nudge = (ends(rest + leap) - ends(rest)) * 50 ** -rng.uniform(*x.shape[:2], 1)
    parting = ends(answer_at(x + nudge)) - ends(answer_at(x))
    if not ((parting * nudge).sum(2) > (1 - 1 / SPLITTING) * nudge.square().sum(2) + 1e-14).any():
        return a

    def cost(a: Tensor) -> Tensor:
        effort = problem.hamiltonian(interval.t + interval.dt / 2, x, a, N * offset, None)
        return interval.dt * effort + own(ends(a))

    def answer(a: Tensor) -> Tensor:
        return answer_at(ends(a))

    best, lowest = a, cost(a)
    for start in (driver.allowed(rest + leap), driver.allowed(rest - leap)):
        rival = Secant(driver, start).solve(start, answer(start) - start, answer, ROUGH)
        price = cost(rival)
        better = price < lowest
        best, lowest = (
            torch.where(better[..., None], rival, best),
            torch.where(better, price, lowest),
        )
    return best.detach()
