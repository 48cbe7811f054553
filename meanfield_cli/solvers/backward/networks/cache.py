"""Something made from a module's weights, and kept until they change."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

from torch import Tensor, nn

Made = TypeVar("Made")


def _weights(module: nn.Module, found: list[Tensor]) -> list[Tensor]:
    # Several times faster than `parameters` and `buffers`, which build every name.
    found += [w for w in (*module._parameters.values(), *module._buffers.values()) if w is not None]
    for child in module._modules.values():
        if child is not None:
            _weights(child, found)
    return found


class Cache(Generic[Made]):
    """A copy starts empty."""

    def __init__(self) -> None:
        self.made: Made | None = None
        self.stamp: list[tuple[int, int]] = []
        self.sources: list[Tensor] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return Cache, ()

    def get(self, module: nn.Module, make: Callable[[], Made]) -> Made | None:
        """None while the module is being trained."""
        weights = _weights(module, [])
        if any(weight.requires_grad or weight.is_inference() for weight in weights):
            return None
        stamp = [(weight.data_ptr(), weight._version) for weight in weights]
        if stamp != self.stamp:
            # The sources are held, so that no other weight can take one's address.
            self.made, self.stamp, self.sources = make(), stamp, [w.detach() for w in weights]
        return self.made
