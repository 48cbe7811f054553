"""This module caches a quantity that is computed from a network's weights, until they change."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

from torch import Tensor, nn

Made = TypeVar("Made")


def _weights(module: nn.Module, found: list[Tensor]) -> list[Tensor]:
    """Append the parameters and buffers of the module and its children to `found`; return it."""
    # This is several times faster than `parameters` and `buffers`, which build every name.
    found += [w for w in (*module._parameters.values(), *module._buffers.values()) if w is not None]
    for child in module._modules.values():
        if child is not None:
            _weights(child, found)
    return found


class Cache(Generic[Made]):
    """A cache of one quantity that depends only on the weights of a module.

    A change is detected from the weights' addresses and PyTorch's version counters. A deep copy or
    a pickle of the cache is empty.
    """

    def __init__(self) -> None:
        self.made: Made | None = None
        self.stamp: list[tuple[int, int]] = []
        self.sources: list[Tensor] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return Cache, ()

    def get(self, module: nn.Module, make: Callable[[], Made]) -> Made | None:
        """Return the result of `make`, which is called again only if the weights have changed.

        The result is None if a weight requires gradients, as in training, or is an inference
        tensor, which has no version counter. The caller must then do without the cache.
        """
        weights = _weights(module, [])
        if any(weight.requires_grad or weight.is_inference() for weight in weights):
            return None
        stamp = [(weight.data_ptr(), weight._version) for weight in weights]
        if stamp != self.stamp:
            # The weights are kept alive, so that no new tensor can reuse one of their addresses.
            self.made, self.stamp, self.sources = make(), stamp, [w.detach() for w in weights]
        return self.made
