"""This module provides reproducible random streams, which replace PyTorch's global one."""

import hashlib

import torch
from torch import Tensor


class Rng:
    """This is a named random stream that draws tensors with a fixed device and dtype.

    The generator is seeded with a hash of the name. A child stream depends only on its parent's
    name and its own, and not on what was drawn before. A resumed run therefore draws the same
    numbers as an uninterrupted one.
    """

    def __init__(
        self,
        seed: int | str = 0,
        device: torch.device | str = "cpu",
        dtype: torch.dtype = torch.float64,
    ) -> None:
        self.name, self.device, self.dtype = str(seed), torch.device(device), dtype
        self.generator: torch.Generator | None = None
        if self.device.type != "meta":
            digest = hashlib.sha256(self.name.encode()).digest()
            self.generator = torch.Generator(self.device).manual_seed(int.from_bytes(digest[:7]))

    def child(self, *names: str | int) -> "Rng":
        """Return an independent stream. The same names always restart the same stream."""
        return Rng("/".join([self.name, *map(str, names)]), self.device, self.dtype)

    def normal(self, *shape: int) -> Tensor:
        """Return standard normal draws of that shape."""
        # Single-precision draws are several times faster, and as good for Monte Carlo.
        draws = torch.randn(
            shape, generator=self.generator, device=self.device, dtype=torch.float32
        )
        return draws.to(self.dtype)

    def uniform(self, *shape: int, low: float = 0.0, high: float = 1.0) -> Tensor:
        """Return draws of that shape, uniform between `low` and `high`."""
        draws = torch.rand(shape, generator=self.generator, device=self.device, dtype=self.dtype)
        return low + (high - low) * draws

    def integers(self, count: int, *shape: int) -> Tensor:
        """Return integers of that shape, uniform from 0 to `count` - 1."""
        return torch.randint(count, shape, generator=self.generator, device=self.device)

    def permutation(self, count: int) -> Tensor:
        """Return the integers from 0 to `count` - 1 in a random order."""
        return torch.randperm(count, generator=self.generator, device=self.device)

    def tensor(self, values: object) -> Tensor:
        """Return the values as a tensor with the stream's device and dtype."""
        return torch.as_tensor(values, device=self.device, dtype=self.dtype)
