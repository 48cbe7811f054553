"""Compiled loops for a CPU. Other devices take the PyTorch path beside each."""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock
from numba import njit
from torch import Tensor

# Longer than any one compilation.
LOCK_SECONDS = 120
# What lets sums be vectorised, and still lets a NaN through.
FAST = {"contract", "reassoc"}


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """As `njit`, with a lock on numba's cache, or with no cache if no folder can be written."""

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            dispatcher = njit(cache=True, **options)(function)
        except RuntimeError:
            return njit(**options)(function)
        compile_, folder = dispatcher.compile, dispatcher.stats.cache_path

        def locked(signature: Any) -> Any:
            with ExitStack() as stack:
                with suppress(OSError, NotImplementedError):  # some shared disks have no locks
                    stack.enter_context(FileLock(Path(folder, ".lock"), timeout=LOCK_SECONDS))
                return compile_(signature)

        dispatcher.compile = locked
        return dispatcher

    return decorate


def is_compiled(like: Tensor) -> bool:
    return like.device.type == "cpu"


def run_kernel(loop: Callable[..., None], *arguments: Any) -> None:
    """The last argument, which must be contiguous, gets the result."""
    loop(*[_array(part) if isinstance(part, Tensor) else part for part in arguments])


def _array(tensor: Tensor) -> np.ndarray:
    return (tensor.detach() if tensor.requires_grad else tensor).contiguous().numpy()
