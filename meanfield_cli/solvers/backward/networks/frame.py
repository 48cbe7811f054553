"""The standardised coordinates in which a network sees particles."""

import torch
from torch import Tensor, nn

BOX_MARGIN = 0.04
SMALLEST_PRICE = 1e-30


class Frame(nn.Module):
    """u = (x - centre) / scale, or the same of log x; training covers the box [low, high] of u."""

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
        return x.clamp_min(SMALLEST_PRICE).log() if self.logarithmic else x

    def forward(self, x: Tensor) -> Tensor:
        return torch.addcmul(-self.centre / self.scale, self.warped(x), 1 / self.scale)

    def inverse(self, u: Tensor) -> Tensor:
        warped = self.centre + self.scale * u
        return warped.exp() if self.logarithmic else warped

    def held(self, x: Tensor) -> Tensor:
        """Far outside its box a network means nothing, so paths go only half a box beyond it."""
        margin = (self.high - self.low) / 2
        return x.clamp(self.inverse(self.low - margin), self.inverse(self.high + margin))

    def slope(self, x: Tensor) -> Tensor:
        """du/dx, broadcastable against x."""
        return 1 / (self.scale * x.clamp_min(SMALLEST_PRICE) if self.logarithmic else self.scale)
