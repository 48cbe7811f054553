"""Calling a compiled loop on tensors. Other devices take the PyTorch path beside each."""

from collections.abc import Callable
from typing import Any

from torch import Tensor


def is_compiled(like: Tensor) -> bool:
    return like.device.type == "cpu"


def run(kernel: Callable[..., None], *arguments: Any) -> None:
    """The last argument, which must be contiguous, gets the result."""
    kernel(*(a.detach().contiguous().numpy() if isinstance(a, Tensor) else a for a in arguments))
