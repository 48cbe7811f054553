"""This module computes the deterministic part of a step whose volatility is not controlled.

Such a step applies half of the noise, then the decision a, then the other half:

    U_k(x) = E min_a [ dt f(a) + E U_{k+1}(x + sigma W_1 + dt b(a) + sigma W_2) ]

The running cost f and the drift b are taken at the midpoint of the move. This is Strang's
splitting, which is of second order: the decision depends on W_1 but not on W_2. The minimum over a
is found here, and `semi_lagrangian.py` takes the two expectations. For a PDE the decision is the
velocity H_z (see `characteristics.py`). A label is the cost of the move plus the discounted value
at its end.

A cloud is a joint state of the N particles. H_z is the derivative of the PDE's nonlinearity H in
the gradient z of the value.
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
from meanfield_cli.solvers.lagrangian.scheme.implicit import FINE_TOLERANCE, ROUGH, Secant, phi1
from meanfield_cli.solvers.lagrangian.scheme.ridges import Decision, across_ridges

# The move under a stiff drift is divided into at most this many substeps.
MAX_SUBSTEPS = 32


class Move(NamedTuple):
    """This holds the labels of a move with their gradients, and the clouds at its `end`.

    `discount` [batch] is the derivative of the label in the value at `end`.
    """

    labels: Labels
    end: Tensor
    discount: Tensor


class _Evaluation(NamedTuple):
    """This holds the move under one decision, and what the best response to it depends on.

    `middle` is the mean of the substeps' midpoints. `ahead` and `ahead_gradient` are the next value
    and its gradient at the end. `costate` is the derivative of the label in the drift, per unit of
    discounted time: the mean gradient of the cost to go along the move.
    """

    move: Move
    middle: Tensor
    ahead: Tensor
    ahead_gradient: Tensor
    costate: Tensor


def deterministic_step(
    interval: Interval, x: Tensor, ahead: Callable[[Tensor], Tensor], rng: Rng, for_label: bool
) -> Move:
    """Find the best decision at the clouds x [batch, N, d], and return the move that it makes.

    `ahead` gives the value at the end of the move. The decision solves a = best response to the
    costate of the move under a. It is first approximated with `interval.ahead`, which is cheaper
    than `ahead`, and with the costs along the move held fixed. That guess is compared with other
    local minima, and is then refined with `ahead` itself. `for_label` asks for the precision that a
    label needs, which is more than a simulation does.
    """
    motion = characteristics_of(interval.problem, not interval.diffusion.has_drift)
    dt, midtime, x = interval.dt, interval.t + interval.dt / 2, x.detach()
    a = motion.initial_decision(midtime, x, interval.ahead)
    pieces, secant = _pieces(interval, motion, x, a, rng), Secant(motion, a)
    first = _evaluate(interval, motion, x, a, interval.ahead.value, pieces)
    best: Move | None = None
    respond = motion.responder(midtime, first.middle, dt / 2, None)
    velocity = motion.drift(midtime, first.middle, a)

    # Running costs can be expensive to evaluate, so the first guess keeps their share of the
    # costate at its value under the initial decision.
    offset = first.costate - first.ahead_gradient

    def ends(a: Tensor) -> Tensor:
        """Return the end of the move under a, with the midpoint held fixed."""
        return first.move.end + dt * (motion.drift(midtime, first.middle, a) - velocity)

    def approximate_response(a: Tensor) -> Tensor:
        """Return the best response to a, with the running costs' share of the costate fixed."""
        y, z = value_and_gradient(interval.ahead.value, ends(a))
        return respond(y, offset + z)

    def exact_response(a: Tensor) -> Tensor:
        """Return the best response to the whole move under a, and update `best`."""
        nonlocal best
        evaluation = _evaluate(interval, motion, x, a, ahead, pieces)
        best = _cheaper(best, evaluation.move) if best and motion.minimises else evaluation.move
        responder = motion.responder(midtime, evaluation.middle, dt / 2, None)
        return responder(evaluation.ahead, evaluation.costate)

    first_residual = respond(first.ahead, first.costate) - a
    secant.confine(interval.ahead, a, first_residual)
    guess = secant.solve(a, first_residual, approximate_response, ROUGH)
    decision = Decision(motion, respond, first.middle, ends, offset, a)
    guess = across_ridges(interval, decision, guess, rng.child("ridges"))
    residual = exact_response(guess) - guess
    # Where a running cost is stiff the guess has overshot. The secant through the initial decision
    # and the guess tells how far to go back.
    secant.update_relaxation(guess - a, first_residual - residual, growth=1.0)
    tolerance = FINE_TOLERANCE if for_label and not interval.loose else ROUGH
    # A PDE's H was linearised at the guess. Its label needs at least one more iteration, so that
    # it uses the linearisation at the first exact response.
    secant.solve(
        guess, residual, exact_response, tolerance, least=int(for_label and not motion.minimises)
    )
    assert best is not None
    return best


def _cheaper(old: Move, new: Move) -> Move:
    """Return each cloud's cheaper move, so that an iteration that fails to converge is harmless."""
    better = new.labels.value <= old.labels.value
    value = torch.where(better, new.labels.value, old.labels.value)
    gradient = torch.where(better[:, None, None], new.labels.gradient, old.labels.gradient)
    end = torch.where(better[:, None, None], new.end, old.end)
    return Move(Labels(value, gradient), end, new.discount)


def _pieces(interval: Interval, motion: Characteristics, x: Tensor, a: Tensor, rng: Rng) -> int:
    """Return the number of midpoint substeps that keep the move stable under a stiff drift.

    The count is dt times the drift's rate of change in x. That rate is estimated from a small
    random perturbation of a few clouds, ignoring the 1% of particles whose drift changes most.
    """
    x, a = x[:8], a[:8]
    nudge = 1e-3 * (x.std(correction=0) + 1e-3) * (rng.normal(*x.shape) + rng.normal(len(x), 1, 1))
    change = motion.drift(interval.t, x + nudge, a) - motion.drift(interval.t, x, a)
    sizes = (change + torch.zeros_like(x)).norm(dim=-1).nan_to_num(0.0).flatten()
    largest = sizes.topk(1 + len(sizes) // 100).values[-1]
    # The largest perturbations are about three times their root mean square, so the largest change
    # is divided by that much.
    rate = largest * math.sqrt(len(sizes)) / (3 * nudge.norm())
    return min(max(math.ceil(interval.dt * float(rate.nan_to_num(0.0, 0.0))), 1), MAX_SUBSTEPS)


@torch.enable_grad()
def _evaluate(
    interval: Interval,
    motion: Characteristics,
    x: Tensor,
    a: Tensor,
    ahead: Callable[[Tensor], Tensor],
    pieces: int,
) -> _Evaluation:
    """Follow the fixed decision a from x to the end of the step, by the midpoint rule.

    The running cost and the discount are integrated along the `pieces` substeps. The costate is the
    derivative in `push`, an added drift whose value is zero.
    """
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
        cost = cost + weight * source
        duration = duration + weight
        discount = discount * (h * rate).exp()
        middles.append(middle.detach())
    end = tracked(end)
    value = ahead(end)
    label = cost + discount * value
    gradient, by_push, by_end = derivatives(label, [start, push, end])
    return _Evaluation(
        Move(Labels(label.detach(), gradient), end.detach(), discount),
        torch.stack(middles).mean(0),
        value.detach(),
        by_end / discount[:, None, None],
        by_push / duration[:, None, None],
    )
