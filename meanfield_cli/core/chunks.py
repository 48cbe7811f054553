"""Evaluation of many clouds in pieces, which bounds memory and suits a CPU's cache."""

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
    token = _pieces.set(pieces)
    try:
        yield
    finally:
        _pieces.reset(token)


def has_pair_arrays() -> bool:
    return _pieces.get().pair_bytes > 0


def clouds_per_chunk(N: int, device: torch.device, cost: int = 1) -> int:
    """`cost` is the memory that one particle takes, relative to a tabulated network."""
    factor, pair_bytes = _pieces.get()
    factor = 1 if device.type == "cpu" else factor
    clouds = factor * CPU_PARTICLES // (cost * N + CLOUD_OVERHEAD)
    if pair_bytes:
        clouds = min(clouds, int(factor * CPU_PAIR_BYTES / (cost * N * N * pair_bytes)))
    return max(clouds, 1)


def in_chunks(
    function: Callable[..., Sequence[Tensor]], x: Tensor, *others: Tensor, cost: int = 1
) -> list[Tensor]:
    """Apply `function` to slices of the clouds and join its results, which keep no graph."""
    size = clouds_per_chunk(x.shape[1], x.device, cost)
    pieces = zip(*(tensor.split(size) for tensor in (x, *others)), strict=True)
    with torch.enable_grad():
        results = [[output.detach() for output in function(*piece)] for piece in pieces]
    return [torch.cat(column) for column in zip(*results, strict=True)]
