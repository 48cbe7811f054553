"""This module compiles loops with numba, and calls them on PyTorch tensors.

Compiled loops run only on a CPU. Each caller also has a PyTorch version for other devices.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext, suppress
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock
from numba import njit, types
from numba.core.registry import cpu_target
from torch import Tensor

from meanfield_cli.core.forks import in_background

# A process waits this long for the lock on the cache, which is longer than any one compilation.
LOCK_SECONDS = 120
# These `fastmath` flags allow sums to be vectorised. Unlike the full set, they preserve NaNs.
FAST = {"contract", "reassoc"}


# This holds the kernels that `compiling_ahead` prepares, each with the types of its arguments.
_AHEAD: list[tuple[Any, tuple[Any, ...]]] = []
# This decorates a small function that kernels call. LLVM inlines it, which compiles several times
# faster than numba's own `inline="always"`.
inlined = njit(forceinline=True, no_cfunc_wrapper=True, fastmath=FAST, error_model="numpy")


def kernel(ahead: str = "", **options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Return a decorator like `numba.njit(**options)` that caches the compiled code on disk.

    Compilation holds a file lock, since many jobs may share the cache. If no folder can be written,
    the function is compiled without a cache.

    `ahead` marks a kernel for `compiling_ahead`, and lists the usual types of its arguments. Each
    is `f` for a double or `i` for an integer, followed by the number of axes if it is an array.
    """
    options |= {"no_cfunc_wrapper": True}

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            dispatcher = njit(cache=True, **options)(function)
        except RuntimeError:
            return njit(**options)(function)
        compile_ = dispatcher.compile
        lock = Path(dispatcher.stats.cache_path, f".{function.__name__}.lock")

        def locked(signature: Any) -> Any:
            with ExitStack() as stack:
                with suppress(OSError, NotImplementedError):  # some shared disks have no locks
                    stack.enter_context(FileLock(lock, timeout=LOCK_SECONDS))
                return compile_(signature)

        dispatcher.compile = locked
        if ahead:
            _AHEAD.append((dispatcher, tuple(map(_numba_type, ahead.split()))))
        return dispatcher

    return decorate


def _numba_type(code: str) -> Any:
    """Return the type that a word of a kernel's `ahead` stands for."""
    number = {"f": types.float64, "i": types.int64}[code[0]]
    return types.Array(number, int(code[1:]), "C") if code[1:] else number


def compiling_ahead() -> AbstractContextManager[object]:
    """Return a context during which a forked process compiles the marked kernels into the cache.

    The first solve after an install then trains its networks while the kernels that it needs later
    are compiled. Nothing happens if the cache has them all, or if forks are forbidden.
    """
    missing = [(each, usual) for each, usual in _AHEAD if not _is_cached(each)]
    if not missing:
        return nullcontext()
    return in_background(lambda: [bool(each.compile(usual)) for each, usual in missing])


def _is_cached(dispatcher: Any) -> bool:
    """Return whether the cache holds any version of the kernel that is newer than its source."""
    source = Path(dispatcher.py_func.__code__.co_filename)
    indices = Path(dispatcher.stats.cache_path).glob(f"{source.stem}.{dispatcher.__name__}-*.nbi")
    with suppress(OSError):
        return any(index.stat().st_mtime >= source.stat().st_mtime for index in indices)
    return False


def start_compiler() -> None:
    """Load numba's tables now, which otherwise delays the first kernel even if it is cached."""
    cpu_target.target_context.refresh()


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
