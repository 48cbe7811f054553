"""A step whose volatility is not controlled: half the noise, the decision, the other half.

    U_k(x) = E min_a [ dt f(a) + E U_{k+1}(x + sigma W_1 + dt b(a) + sigma W_2) ]

with f and b at the midpoint of the move. This is Strang's splitting, and of second order: the
decision sees W_1 and not W_2.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from meanfield_cli.core.calculus import derivatives, tracked, value_and_gradient
from meanfield_cli.core.rng import Rng
from meanfield_cli.solvers.backward.interval import Interval
from meanfield_cli.solvers.backward.networks.base import Labels
from meanfield_cli.solvers.lagrangian.scheme.characteristics import (
    Characteristics,
    characteristics_of,
)
from meanfield_cli.solvers.lagrangian.scheme.implicit import FINE, ROUGH, Secant, phi1
from meanfield_cli.solvers.lagrangian.scheme.ridges import Decision, across_ridges

MAX_PIECES = 32


class Carried(NamedTuple):
    """`discount` is the derivative of the label in the value ahead, which is read at `end`."""

    labels: Labels
    end: Tensor
    discount: Tensor


class _Trip(NamedTuple):
    """One decision, followed through. `costate` is the gradient that it should answer to."""

    carried: Carried
    middle: Tensor
    ahead: Tensor
    ahead_gradient: Tensor
    costate: Tensor


def carry(
    interval: Interval, x: Tensor, ahead: Callable[[Tensor], Tensor], rng: Rng, for_label: bool
) -> Carried:
    """The deterministic part of the step, from x to the function `ahead`.

    A first guess of the decision is made on the interval's own, cheaper function.
    """
    motion = characteristics_of(interval.problem, not interval.diffusion.has_drift)
    dt, midtime, x = interval.dt, interval.t + interval.dt / 2, x.detach()
    a = motion.rest(midtime, x, interval.ahead)
    pieces, secant = _pieces(interval, motion, x, a, rng), Secant(motion, a)
    first = _travel(interval, motion, x, a, interval.ahead.value, pieces)
    best: Carried | None = None
    respond = motion.responder(midtime, first.middle, dt / 2, None)
    velocity = motion.drift(midtime, first.middle, a)

    # Running costs can be dear, so their share of the costate stays at first as it is at rest.
    offset = first.costate - first.ahead_gradient

    def ends(a: Tensor) -> Tensor:
        return first.carried.end + dt * (motion.drift(midtime, first.middle, a) - velocity)

    def roughly(a: Tensor) -> Tensor:
        y, z = value_and_gradient(interval.ahead.value, ends(a))
        return respond(y, offset + z)

    def exactly(a: Tensor) -> Tensor:
        nonlocal best
        trip = _travel(interval, motion, x, a, ahead, pieces)
        best = _lower(best, trip.carried) if best and motion.minimises else trip.carried
        return motion.responder(midtime, trip.middle, dt / 2, None)(trip.ahead, trip.costate)

    missed = respond(first.ahead, first.costate) - a
    secant.confine(interval.ahead, a, missed)
    guess = secant.solve(a, missed, roughly, ROUGH)
    decision = Decision(motion, respond, first.middle, ends, offset, a)
    guess = across_ridges(interval, decision, guess, rng.child("ridges"))
    miss = exactly(guess) - guess
    # Where a running cost is stiff the guess has overshot, and the way back leads towards a.
    secant.learn(guess - a, missed - miss, growth=1.0)
    tolerance = FINE if for_label and not interval.loose else ROUGH
    # A PDE's tangent was taken at the guess, and has yet to follow the first exact answer.
    secant.solve(guess, miss, exactly, tolerance, least=int(for_label and not motion.minimises))
    assert best is not None
    return best


def _lower(old: Carried, new: Carried) -> Carried:
    """Each cloud keeps its best decision, so that one that fails to settle does no harm."""
    better = new.labels.value <= old.labels.value
    value = torch.where(better, new.labels.value, old.labels.value)
    gradient = torch.where(better[:, None, None], new.labels.gradient, old.labels.gradient)
    end = torch.where(better[:, None, None], new.end, old.end)
    return Carried(Labels(value, gradient), end, new.discount)


def _pieces(interval: Interval, motion: Characteristics, x: Tensor, a: Tensor, rng: Rng) -> int:
    """How many midpoint steps keep a stiff drift stable."""
    x, a = x[:8], a[:8]
    nudge = 1e-3 * (x.std(correction=0) + 1e-3) * (rng.normal(*x.shape) + rng.normal(len(x), 1, 1))
    change = motion.drift(interval.t, x + nudge, a) - motion.drift(interval.t, x, a)
    sizes = (change + torch.zeros_like(x)).norm(dim=-1).nan_to_num(0.0).flatten()
    largest = sizes.topk(1 + len(sizes) // 100).values[-1]
    rate = largest * math.sqrt(len(sizes)) / (3 * nudge.norm())
    return min(max(math.ceil(interval.dt * float(rate.nan_to_num(0.0, 0.0))), 1), MAX_PIECES)


@torch.enable_grad()
def _travel(
    interval: Interval,
    motion: Characteristics,
    x: Tensor,
    a: Tensor,
    ahead: Callable[[Tensor], Tensor],
    pieces: int,
) -> _Trip:
    start, push = tracked(x), torch.zeros_like(x, requires_grad=True)
    h, end, middles = interval.dt / pieces, start, []
    discount = x.new_ones(len(x))
    cost = duration = 0 * discount
    for n in range(pieces):
        t = interval.t + (n + 0.5) * h
        middle = end + h / 2 * (motion.drift(t, end, a) + push)
        end = end + h * (motion.drift(t, middle, a) + push)
        source, rate = motion.running(t, middle, a, h)
        weight = discount * h * phi1(h * rate)
        cost, duration, discount = (
            cost + weight * source,
            duration + weight,
            discount * (h * rate).exp(),
        )
        middles.append(middle.detach())
    end = tracked(end)
    value = ahead(end)
    label = cost + discount * value
    gradient, by_push, by_end = derivatives(label, [start, push, end])
    return _Trip(
        Carried(Labels(label.detach(), gradient), end.detach(), discount),
        torch.stack(middles).mean(0),
        value.detach(),
        by_end / discount[:, None, None],
        by_push / duration[:, None, None],
    )
