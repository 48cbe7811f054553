"""This module defines the standardised coordinates in which a network sees particles."""

import torch
from torch import Tensor, nn

# The box extends beyond the particles by this share of their range, on each side.
BOX_MARGIN = 0.04
# A coordinate is raised to at least this before its logarithm is taken.
SMALLEST_PRICE = 1e-30


class Frame(nn.Module):
    """The change of coordinates u = (x - centre) / scale, with log x for x if `logarithmic`.

    The training particles lie within the box [low, high] of u. All four buffers have the shape [d],
    and take their device and precision from `like`.
    """

    centre: Tensor
    scale: Tensor
    low: Tensor
    high: Tensor

    def __init__(self, like: Tensor, d: int, logarithmic: bool = False) -> None:
        super().__init__()
        self.logarithmic = logarithmic
        for name, value in (("centre", 0), ("scale", 1), ("low", -5), ("high", 5)):
            self.register_buffer(name, like.new_full((d,), value))

    @classmethod
    def around(cls, clouds: Tensor, logarithmic: bool = False) -> "Frame":
        """Return the frame in which the particles of `clouds` [..., d] have mean 0 and variance 1.

        A coordinate that does not vary gets the scale 1. The box holds all the particles with a
        margin, and contains at least [-1, 1].
        """
        points = clouds.flatten(0, -2)
        if logarithmic:
            points = points[(points > 0).all(1)]  # an Euler step can overshoot zero
        frame = cls(points, points.shape[1], logarithmic)
        warped = frame(points)
        frame.centre = warped.mean(0)
        spread = warped.std(0, correction=0)
        frame.scale = torch.where(spread > 1e-10 * frame.centre.abs(), spread, 1.0)
        low, high = frame(points).aminmax(dim=0)
        margin = BOX_MARGIN * (high - low)
        frame.low, frame.high = (low - margin).clamp_max(-1), (high + margin).clamp_min(1)
        return frame

    def warped(self, x: Tensor) -> Tensor:
        """Return log x if the frame is logarithmic, and otherwise x."""
        return x.clamp_min(SMALLEST_PRICE).log() if self.logarithmic else x

    def forward(self, x: Tensor) -> Tensor:
        """Return the standardised coordinates u of the particles x."""
        return torch.addcmul(-self.centre / self.scale, self.warped(x), 1 / self.scale)

    def inverse(self, u: Tensor) -> Tensor:
        """Return the particles x whose standardised coordinates are u."""
        warped = self.centre + self.scale * u
        return warped.exp() if self.logarithmic else warped

    def held(self, x: Tensor) -> Tensor:
        """Clamp the particles x to the box, widened on each side by half of its width.

        A network means nothing far outside its box, so paths that it steers are kept within this.
        """
        margin = (self.high - self.low) / 2
        return x.clamp(self.inverse(self.low - margin), self.inverse(self.high + margin))

    def slope(self, x: Tensor) -> Tensor:
        """Return du/dx, in a shape that broadcasts against x."""
        return 1 / (self.scale * x.clamp_min(SMALLEST_PRICE) if self.logarithmic else self.scale)
