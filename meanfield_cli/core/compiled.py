"""This module compiles loops with numba, and calls them on PyTorch tensors.

Compiled loops run only on a CPU. Each caller also has a PyTorch version for other devices.
"""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock
from numba import njit
from torch import Tensor

# A process waits this long for the lock on the cache, which is longer than any one compilation.
LOCK_SECONDS = 120
# These `fastmath` flags allow sums to be vectorised. Unlike the full set, they preserve NaNs.
FAST = {"contract", "reassoc"}


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Return a decorator like `numba.njit(**options)` that caches the compiled code on disk.

    Compilation holds a file lock, since many jobs may share the cache. If no folder can be written,
    the function is compiled without a cache.
    """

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
    """Return whether compiled loops can work on this tensor, that is, whether it is on a CPU."""
    return like.device.type == "cpu"


def run_kernel(loop: Callable[..., None], *arguments: Any) -> None:
    """Call a compiled loop, passing each tensor as a NumPy array.

    The loop writes its result into the last argument. That tensor must be contiguous, or the result
    would go into a temporary copy.
    """
    loop(*[_array(part) if isinstance(part, Tensor) else part for part in arguments])


def _array(tensor: Tensor) -> np.ndarray:
    """Return a CPU tensor as a NumPy array, which shares its memory if it is contiguous."""
    return (tensor.detach() if tensor.requires_grad else tensor).contiguous().numpy()
