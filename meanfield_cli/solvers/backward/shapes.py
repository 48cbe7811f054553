"""This module perturbs training clouds at random, to show how v depends on the law.

The lengths below are in standard deviations of the law, and apply at a strength of 1. They reach
well beyond where one time step, or one more pass, can move the law. Still wider clouds would spend
the network's capacity on laws that never occur.
"""

import math

import torch
from torch import Tensor

from meanfield_cli.core.rng import Rng
from meanfield_cli.solvers.backward.networks.frame import Frame

# A whole cloud is shifted by up to this length.
SHIFT = 0.5
# The logarithm of a cloud's spread changes by up to this.
LOG_SCALE = 0.4
# Each particle gets Gaussian noise with up to this standard deviation.
BLUR = 0.3
# A sine wave of up to this amplitude displaces the particles, which changes the law's shape.
WAVE_AMPLITUDE = 0.3
# A wave's frequency lies in this range, in radians for each standard deviation.
FREQUENCIES = (0.5, 3.0)
# A wave of this amplitude decides which particles jump to the places of others.
TILT = 0.8
# This share of the particles gets noise of this larger size, so that the network learns its slopes
# between modes and in the tails.
OUTLIER_SHARE, OUTLIER_BLUR = 0.08, 1.2
# A cloud's deviation from the batch's average grows by up to this multiple of itself.
EXAGGERATION = 1.2

# These are the shift, the stretch and the blur for the explicit schemes. Their networks have few
# features, which see little but a mean and a spread. The blur widens a cloud that sits on a point.
WIDE_SHIFT = 0.35
WIDE_LOG_SCALE = 0.4
WIDE_BLUR = 0.3


def reshaped(frame: Frame, x: Tensor, strength: Tensor, rng: Rng, reweigh: bool) -> Tensor:
    """Return the clouds x, each perturbed at random in proportion to its `strength` [batch, 1, 1].

    In the coordinates u of the `frame`, a cloud with mean m becomes

        m + shift + stretch (u - m) + a sine wave in u + independent noise for each particle.

    With `reweigh`, some particles first jump to the places of others, and a few get much more
    noise. That moves mass between the modes of a law and into its tails, which no small
    displacement can do.
    """
    batch, N, d = x.shape
    u = frame(x)

    def wave(count: int) -> Tensor:
        """Return [batch, N, count]: plane waves in u, drawn at random for each cloud."""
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
    shift, log_scale, amplitude, blur = strength * rng.uniform(4, batch, 1, d, low=-1)
    u = (
        mean
        + SHIFT * shift
        + (LOG_SCALE * log_scale).exp() * (u - mean)
        + WAVE_AMPLITUDE * amplitude * wave(d)
    )
    spread = BLUR * blur
    if reweigh:
        outliers = rng.uniform(batch, N, 1) < OUTLIER_SHARE * strength
        spread = torch.where(outliers, OUTLIER_BLUR * strength.sqrt(), spread)
    return frame.inverse(u + spread * rng.normal(*x.shape))


def exaggerated(frame: Frame, x: Tensor, strength: Tensor, rng: Rng) -> Tensor:
    """Return the clouds x with their means and spreads moved further from the batch's average.

    The results resemble the clouds of rarer paths. `strength` [batch, 1, 1] scales the change.
    """
    u = frame(x)
    mean = u.mean(1, keepdim=True)
    spread = (u.std(1, correction=0, keepdim=True) + 0.01).log()
    more = EXAGGERATION * strength * rng.uniform(len(x), 1, 1)
    stretch = (more * (spread - spread.mean(0))).clamp(-1, LOG_SCALE).exp()
    return frame.inverse(mean + more * (mean - mean.mean(0)) + stretch * (u - mean))


def with_wider_tails(frame: Frame, x: Tensor, reach: float, rng: Rng) -> Tensor:
    """Return the clouds x, each shifted, stretched and blurred with a random strength.

    The strengths range from 0 to `reach`. At large N all clouds from one law look alike, so without
    this a fit would not see the curvature of the DeepSet's outer function psi. That curvature still
    enters the next step's labels at order one.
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
    """Return the clouds x with random moves that widen a law that starts from a point.

    Each cloud moves as a whole by up to `shift` [d], and each particle gets Gaussian noise with a
    standard deviation of up to `blur` [d]. Both are in units of x, or of log x in a logarithmic
    frame, and are multiplied by `strength` [batch, 1, 1].
    """
    batch, _, d = x.shape
    moves = shift * rng.uniform(batch, 1, d, low=-1)
    moves = moves + blur * rng.uniform(batch, 1, d) * rng.normal(*x.shape)
    return frame.inverse(frame(x) + strength * moves / frame.scale)
