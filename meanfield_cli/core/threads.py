"""PyTorch's CPU threads, for the length of one solve."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from meanfield_cli.core.forks import forks_allowed, may_fork


def _has_gpu() -> bool:
    return torch.cuda.is_initialized() or torch.xpu.is_initialized()


@contextmanager
def threads(count: int | None) -> Iterator[None]:
    """Neither a pool of threads nor a GPU survives a fork, so either rules forks out."""
    before = torch.get_num_threads()
    torch.set_num_threads(count or before)
    try:
        alone = torch.get_num_threads() == 1 and not _has_gpu()
        with forks_allowed(may_fork() and alone):
            yield
    finally:
        torch.set_num_threads(before)
