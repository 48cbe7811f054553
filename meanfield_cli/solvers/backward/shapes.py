"""Random changes to the shape of clouds, from which a network learns how v depends on the law.

Lengths are at full strength, in units of the law's spread. They reach well beyond where one step,
or one more pass, can move the law. Wider clouds would spend the network on laws that never occur.
"""

import math

import torch
from torch import Tensor

from meanfield_cli.core.rng import Rng
from meanfield_cli.solvers.backward.networks.frame import Frame

SHIFT = 0.5
LOG_SCALE = 0.4
BLUR = 0.3
# A wave that changes the law's shape, and its least and greatest frequency in radians.
BEND = 0.3
FREQUENCIES = (0.5, 3.0)
# Of the logarithm of the density: it moves mass between modes, as no small move can.
TILT = 0.8
# This share of the particles goes this far, so that slopes are known between modes and in tails.
STRAYS, STRAYING = 0.08, 1.2
# Of the way in which a cloud already differs from the others.
EXAGGERATION = 1.2


# The same for the explicit schemes, whose few features see little but a mean and a spread.
WIDE_SHIFT = 0.35
WIDE_LOG_SCALE = 0.4
# Opens up clouds that sit on a point.
WIDE_BLUR = 0.3


def reshaped(frame: Frame, x: Tensor, strength: Tensor, rng: Rng, reweigh: bool) -> Tensor:
    """Shift, stretch, bend and blur each cloud, by its `strength` [batch, 1, 1].

    With `reweigh`, mass also moves from one part of a cloud to another, as no small move can do.
    """
    batch, N, d = x.shape
    u = frame(x)

    def wave(count: int) -> Tensor:
        direction = rng.normal(batch, d, count)
        frequency = rng.uniform(batch, 1, count, low=FREQUENCIES[0], high=FREQUENCIES[1])
        phase = rng.uniform(batch, 1, count, high=2 * math.pi)
        length = direction.norm(dim=1, keepdim=True).clamp_min(1e-30)  # a draw can be exactly 0
        return torch.sin(u @ direction * (frequency / length) + phase)

    if reweigh:
        # Some particles jump to the place of one that the tilt prefers.
        tilt = TILT * strength * wave(1)
        partner = rng.integers(N, batch, N, 1)
        jumps = rng.uniform(batch, N, 1) < (tilt.gather(1, partner) - tilt) / 2
        u = torch.where(jumps, u.gather(1, partner.expand(-1, -1, d)), u)
    mean = u.mean(1, keepdim=True)
    shift, log_scale, bend, blur = strength * rng.uniform(4, batch, 1, d, low=-1)
    u = mean + SHIFT * shift + (LOG_SCALE * log_scale).exp() * (u - mean) + BEND * bend * wave(d)
    spread = BLUR * blur
    if reweigh:
        strays = rng.uniform(batch, N, 1) < STRAYS * strength
        spread = torch.where(strays, STRAYING * strength.sqrt(), spread)
    return frame.inverse(u + spread * rng.normal(*x.shape))


def exaggerated(frame: Frame, x: Tensor, strength: Tensor, rng: Rng) -> Tensor:
    """Clouds whose means and spreads lie further from the usual ones, as rarer paths' would."""
    u = frame(x)
    mean = u.mean(1, keepdim=True)
    spread = (u.std(1, correction=0, keepdim=True) + 0.01).log()
    more = EXAGGERATION * strength * rng.uniform(len(x), 1, 1)
    stretch = (more * (spread - spread.mean(0))).clamp(-1, LOG_SCALE).exp()
    return frame.inverse(mean + more * (mean - mean.mean(0)) + stretch * (u - mean))


def with_wider_tails(frame: Frame, x: Tensor, reach: float, rng: Rng) -> Tensor:
    """Shift, stretch and blur each cloud. At large N all clouds of one law look alike, so the
    curvature of psi would go unseen, yet it enters the next step's labels at order one.
    """
    batch, _, d = x.shape
    u = frame(x)
    mean = u.mean(1, keepdim=True)
    strength = reach * rng.uniform(batch, 1, 1, low=-0.3, high=1.5).clamp(0, 1)
    shift, log_scale, blur = strength * rng.uniform(3, batch, 1, d, low=-1)
    u = mean + WIDE_SHIFT * shift + (WIDE_LOG_SCALE * log_scale).exp() * (u - mean)
    return frame.inverse(u + WIDE_BLUR * blur * rng.normal(*x.shape))


def opened(
    frame: Frame, x: Tensor, shift: Tensor, blur: Tensor, strength: Tensor, rng: Rng
) -> Tensor:
    """Clouds moved as a whole by up to `shift` [d], and each particle by about `blur` [d]."""
    batch, _, d = x.shape
    moves = shift * rng.uniform(batch, 1, d, low=-1)
    moves = moves + blur * rng.uniform(batch, 1, d) * rng.normal(*x.shape)
    return frame.inverse(frame(x) + strength * moves / frame.scale)
