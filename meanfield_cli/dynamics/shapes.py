"""Random changes to the shape of clouds, from which a network learns how v depends on the law."""

import math

import torch
from torch import Tensor

from meanfield_cli.approx.frame import Frame
from meanfield_cli.core.rng import Rng

SHIFT = 0.5
LOG_SCALE = 0.4
BLUR = 0.3
# A wave that changes the law's shape, and its least and greatest frequency in radians.
BEND = 0.3
FREQUENCIES = (0.5, 3.0)
# Of the logarithm of the density: it moves mass between modes, as no small move can.
TILT = 0.8
# This share of the particles goes this far, so that slopes are known between modes and in tails.
STRAYS = 0.08
STRAYING = 1.2
# Of the way in which a cloud already differs from the others, as it would on a rarer path.
EXAGGERATION = 1.2
# Where G follows one statistic of many particles, a batch has too few clouds to reach its tails.
# So those above this strength get a mean from so many to so many standard deviations out.
RARE_STRENGTH = 0.75
RARE_MEANS = (2.0, 4.5)
# In a plane, cells are too dear to spend on a rim wider than this.
ROOM = 0.7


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


def with_rare_means(frame: Frame, x: Tensor, usual: Tensor, strength: Tensor, rng: Rng) -> Tensor:
    """Clouds x, of which the strongest have means out in the tails of those of the `usual` ones."""
    u, means = frame(x), frame(usual).mean(1, keepdim=True)
    direction = rng.normal(*means.shape)
    direction = direction / direction.norm(dim=2, keepdim=True).clamp_min(1e-30)
    distance = rng.uniform(len(x), 1, 1, low=RARE_MEANS[0], high=RARE_MEANS[1])
    rare = means.mean(0) + distance * direction * means.std(0, correction=0)
    return frame.inverse(u + (strength > RARE_STRENGTH) * (rare - u.mean(1, keepdim=True)))


def confined(frame: Frame, x: Tensor, within: Tensor) -> Tensor:
    """Clouds x, drawn in softly where they reach beyond the range of the clouds `within`."""
    u, seen = frame(x), frame(within).flatten(0, 1)
    inside = u.clamp(*seen.aminmax(dim=0))
    return frame.inverse(inside + ROOM * torch.tanh((u - inside) / ROOM))
