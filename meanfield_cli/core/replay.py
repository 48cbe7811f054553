"""This module records a function's GPU kernels as a CUDA graph, and replays them.

Launching a kernel from Python takes longer than running a small one. A replay launches all the
kernels of the function at once. It runs no Python code, so it reads and writes the same memory each
time, and Python numbers keep the values that they had during the recording.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import torch
from torch import Tensor

from meanfield_cli.core.rng import Rng

Work = Callable[[], Sequence[Tensor]]


def replayable(work: Work, rng: Rng) -> Work:
    """Return a function with the results of `work`, which replays a CUDA graph where it can.

    `work` may draw from `rng`, and may read tensors that are changed in place between the calls. It
    is called three times here, so it must have no other effect than its draws, which are undone.
    Each replay overwrites the results of the one before.

    `work` itself is returned on any other device, and if it cannot be replayed. That is the case if
    it waits for the GPU, or if a replay does not reproduce a plain call.
    """
    if rng.device.type != "cuda":
        return work
    assert rng.generator is not None
    rewind = partial(rng.generator.set_state, rng.generator.get_state())
    try:
        # The plain call also uploads the constants and loads the kernels, which a recording cannot.
        expected, replay = work(), _recorded(work, rng)
        rewind()
        return replay if replay and all(map(_agree, replay(), expected)) else work
    finally:
        rewind()


def _recorded(work: Work, rng: Rng) -> Work | None:
    """Return a function that replays the `work`, or None if the work waits for the GPU."""
    assert rng.generator is not None
    graph = torch.cuda.CUDAGraph()
    try:
        # A wait within a recording would spoil the random generators, so it is found beforehand.
        with _waits_forbidden():
            work()
        graph.register_generator_state(rng.generator)
        with (
            torch.cuda.device(rng.device),
            warnings.catch_warnings(action="ignore"),
            torch.cuda.graph(graph),
        ):
            results = work()
    except RuntimeError:
        return None

    def replay() -> Sequence[Tensor]:
        graph.replay()
        return results

    return replay


@contextmanager
def _waits_forbidden() -> Iterator[None]:
    """Make PyTorch raise `RuntimeError` within this context, where it would wait for the GPU."""
    with warnings.catch_warnings(action="ignore"):  # PyTorch calls this mode a prototype.
        torch.cuda.set_sync_debug_mode("error")
        try:
            yield
        finally:
            torch.cuda.set_sync_debug_mode("default")


def _agree(found: Tensor, expected: Tensor) -> bool:
    """Return whether two tensors differ only as sums do when they are taken in another order."""
    return bool((found - expected).norm() <= torch.finfo(found.dtype).eps ** 0.5 * expected.norm())
