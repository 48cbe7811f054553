"""This module records a function's GPU kernels as a CUDA graph, and replays them.

Launching a kernel from Python takes longer than running a small one. A replay launches all the
kernels of the function at once. It runs no Python code, so it reads and writes the same memory each
time, and Python numbers keep the values that they had during the recording.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

from meanfield_cli.core.rng import Rng

Work = Callable[[], Sequence[Tensor]]


def replayable(work: Work, rng: Rng) -> Work:
    """Return a function with the results of `work`, which replays a CUDA graph where it can.

    `work` may draw from `rng`, and may read tensors that are changed in place between the calls. It
    is called twice here, so it must have no other effect than its draws, which are undone. Each
    replay overwrites the results of the one before.

    `work` itself is returned on any other device, and if it cannot be replayed. That is the case if
    it waits for the GPU, or if a replay does not reproduce a plain call.
    """
    if rng.device.type != "cuda":
        return work
    assert rng.generator is not None
    graph, state = torch.cuda.CUDAGraph(), rng.generator.get_state()
    # The plain call also uploads the constants and loads the kernels, which a recording cannot do.
    expected = work()
    graph.register_generator_state(rng.generator)
    try:
        with torch.cuda.device(rng.device), _recording(graph):
            results = work()
    except RuntimeError:
        rng.generator.set_state(state)
        return work

    def replay() -> Sequence[Tensor]:
        graph.replay()
        return results

    rng.generator.set_state(state)
    is_faithful = all(map(_agree, replay(), expected))
    rng.generator.set_state(state)
    return replay if is_faithful else work


@contextmanager
def _recording(graph: "torch.cuda.CUDAGraph") -> Iterator[None]:
    """Record this context's kernels, and raise `RuntimeError` at any wait for the GPU.

    PyTorch raises that error before CUDA sees the wait, which would spoil the random generators.
    """
    with warnings.catch_warnings(action="ignore"), torch.cuda.graph(graph):
        torch.cuda.set_sync_debug_mode("error")
        try:
            yield
        finally:
            torch.cuda.set_sync_debug_mode("default")


def _agree(found: Tensor, expected: Tensor) -> bool:
    """Return whether two tensors differ only as sums do when they are taken in another order."""
    return bool((found - expected).norm() <= torch.finfo(found.dtype).eps ** 0.5 * expected.norm())
