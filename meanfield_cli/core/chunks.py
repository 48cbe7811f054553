"""This module evaluates a function on a large batch of clouds, one chunk at a time.

That bounds the memory, and on a CPU it keeps the data in the cache. A solve sets the size of the
chunks with `in_pieces`. The constants behind that size are in `sizes.py`.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

from meanfield_cli.core.sizes import CLOUD_OVERHEAD, CPU_PAIR_BYTES, CPU_PARTICLES, Pieces

USUAL_PIECES = Pieces()
_pieces = ContextVar("the pieces of this solve", default=USUAL_PIECES)


@contextmanager
def in_pieces(pieces: Pieces) -> Iterator[None]:
    """Make `pieces` determine the size of every chunk within this context."""
    token = _pieces.set(pieces)
    try:
        yield
    finally:
        _pieces.reset(token)


def has_pair_arrays() -> bool:
    """Return whether the model of the current solve was found to build N x N arrays."""
    return _pieces.get().pair_bytes > 0


def clouds_per_chunk(N: int, device: torch.device, cost: int = 1) -> int:
    """Return how many clouds of N particles to evaluate at once, which is at least one.

    `cost` is the memory that one particle takes, relative to a network that reads its features from
    a table. If the model builds N x N arrays, their memory limits the chunk too.
    """
    factor, pair_bytes = _pieces.get()
    factor = 1 if device.type == "cpu" else factor
    clouds = factor * CPU_PARTICLES // (cost * N + CLOUD_OVERHEAD)
    if pair_bytes:
        clouds = min(clouds, int(factor * CPU_PAIR_BYTES / (cost * N * N * pair_bytes)))
    return max(clouds, 1)


def in_chunks(
    function: Callable[..., Sequence[Tensor]], x: Tensor, *others: Tensor, cost: int = 1
) -> list[Tensor]:
    """Apply `function` to chunks of the clouds x, and concatenate each of its outputs.

    x [batch, N, d] and the `others` are split along their first axis. The function may use
    autograd, but its outputs are detached. `cost` is as in `clouds_per_chunk`.
    """
    size = clouds_per_chunk(x.shape[1], x.device, cost)
    pieces = zip(*(tensor.split(size) for tensor in (x, *others)), strict=True)
    with torch.enable_grad():
        results = [[output.detach() for output in function(*piece)] for piece in pieces]
    return [torch.cat(column) for column in zip(*results, strict=True)]
