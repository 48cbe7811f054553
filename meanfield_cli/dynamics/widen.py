"""Random shifts and rescalings of whole clouds.

At large N all clouds of one law look alike, so the curvature of psi would go unseen, yet it
enters the next step's labels at order one.
"""

from torch import Tensor

from meanfield_cli.approx.frame import Frame
from meanfield_cli.core.rng import Rng

WIDE_SHIFT = 0.35
WIDE_LOG_SCALE = 0.4
# Opens up clouds that sit on a point.
WIDE_BLUR = 0.3


def widened(frame: Frame, x: Tensor, reach: float, rng: Rng) -> Tensor:
    """Sizes are in units of the frame's scale. The blur opens up clouds that sit on a point."""
    batch, _, d = x.shape
    u = frame(x)
    mean = u.mean(1, keepdim=True)
    strength = reach * rng.uniform(batch, 1, 1, low=-0.3, high=1.5).clamp(0, 1)
    shift, log_scale, blur = strength * rng.uniform(3, batch, 1, d, low=-1)
    u = mean + WIDE_SHIFT * shift + (WIDE_LOG_SCALE * log_scale).exp() * (u - mean)
    return frame.inverse(u + WIDE_BLUR * blur * rng.normal(*x.shape))
