"""This module records a function's GPU kernels as a CUDA graph, and replays them.

Launching a kernel from Python takes longer than running a small one. A replay launches all the
kernels of the function at once. It runs no Python code, so it reads and writes the same memory each
time, and Python numbers keep the values that they had during the recording.

`replayable` serves one function that is called many times in a row. `Recordings` serves functions
of tensors that are called from many places, with a few different shapes.
"""

import warnings
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from meanfield_cli.core.rng import Rng
from meanfield_cli.core.transfers import uploaded_constants

# A recording costs as much as a few plain calls, so it is made only after this many of them.
PLAIN_CALLS = 3
# A solve keeps this many graphs, each with its own copy of its inputs and results.
MOST_GRAPHS = 32
# On an input with more entries than this, the kernels take longer than their launches.
MOST_ENTRIES = 1_000_000

Work = Callable[[], Sequence[Tensor]]
_recordings = ContextVar["Recordings | None"]("the graphs of this solve", default=None)


class _Graph:
    """This records `work`. Calling it replays that work, and overwrites the earlier results.

    The constructor raises `RuntimeError` if the work cannot be recorded. The work must have been
    called before, since a recording can neither upload constants nor load kernels. Graphs with the
    same `pool` share their scratch memory, so a replay may overwrite the results of another graph.
    """

    def __init__(
        self, work: Work, device: torch.device, generators: Sequence[Any], pool: Any = None
    ) -> None:
        self.graph = torch.cuda.CUDAGraph()
        for generator in generators:
            self.graph.register_generator_state(generator)
        main, side = torch.cuda.current_stream(device), _side_stream(device)
        side.wait_stream(main)
        # An empty graph causes a warning, which would mean nothing to the user.
        with torch.cuda.stream(side), warnings.catch_warnings(action="ignore"):
            self.graph.capture_begin(pool=pool, capture_error_mode="thread_local")
            try:
                self.results = work()
            finally:
                self.graph.capture_end()
        main.wait_stream(side)
        # The graph holds only the addresses of what it reads, so those tensors must stay alive.
        self.sources = work, uploaded_constants()

    def __call__(self) -> Sequence[Tensor]:
        self.graph.replay()
        return self.results


@cache
def _side_stream(device: torch.device) -> Any:
    """Return the stream on which graphs are recorded, since CUDA forbids that on the usual one."""
    return torch.cuda.Stream(device)


def _recorded(
    work: Work, device: torch.device, generators: Sequence[Any] = (), pool: Any = None
) -> _Graph | None:
    """Return a `_Graph` with these arguments, or None if the work cannot be recorded."""
    try:
        with _waits_forbidden():
            work()
        return _Graph(work, device, generators, pool)
    except RuntimeError:
        # A failed recording leaves the random generators unusable, until another one has ended.
        with suppress(RuntimeError):
            _Graph(list, device, generators)
        return None


def replayable(work: Work, rng: Rng) -> Work:
    """Return a function with the results of `work`, which replays a CUDA graph where it can.

    `work` may draw from `rng`, and may read tensors that are changed in place between the calls. It
    is called a few times here, so it must have no other effect than its draws, which are undone.
    Each replay overwrites the results of the one before.

    `work` itself is returned on any other device, and if it cannot be replayed. That is the case if
    it waits for the GPU, or if a replay does not reproduce a plain call.
    """
    if rng.device.type != "cuda":
        return work
    generator = rng.generator
    assert generator is not None
    rewind = partial(generator.set_state, generator.get_state())
    try:
        expected, graph = work(), _recorded(work, rng.device, [generator])
        rewind()
        return graph if graph and all(map(_agree, graph(), expected)) else work
    finally:
        rewind()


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


class Recordings:
    """This holds the graphs of one solve, for functions of tensors that draw nothing."""

    def __init__(self) -> None:
        self.calls = Counter[Hashable]()
        self.graphs: dict[Hashable, tuple[list[Tensor], _Graph]] = {}
        self.pool = torch.cuda.graph_pool_handle()

    @torch.no_grad()
    def call(
        self, function: Callable[..., Sequence[Tensor]], key: Hashable, *inputs: Tensor
    ) -> Sequence[Tensor]:
        """Return function(*inputs), without an autograd graph, by a replay if this call is common.

        Functions with equal keys must compute the same results from the same inputs.
        """
        key = key, *((each.shape, each.dtype) for each in inputs)
        if key not in self.graphs:
            self.calls[key] += 1
            results = function(*inputs)
            if self.calls[key] == PLAIN_CALLS:
                self._record(function, key, [each.clone() for each in inputs])
            return results
        # The dictionary keeps the graphs in the order of their latest use.
        kept, graph = self.graphs[key] = self.graphs.pop(key)
        for target, source in zip(kept, inputs, strict=True):
            target.copy_(source)
        return [result.clone() for result in graph()]

    def _record(
        self, function: Callable[..., Sequence[Tensor]], key: Hashable, kept: list[Tensor]
    ) -> None:
        """Record the function on the inputs `kept`, and forget the stalest graph if necessary."""
        if graph := _recorded(partial(function, *kept), kept[0].device, pool=self.pool):
            self.graphs[key] = kept, graph
            del self.calls[key]
        if len(self.graphs) > MOST_GRAPHS:
            del self.graphs[next(iter(self.graphs))]


@contextmanager
def keeping_graphs(device: torch.device) -> Iterator[None]:
    """Let `recordings_for` offer graphs within this context, if the device is a CUDA GPU."""
    token = _recordings.set(Recordings() if device.type == "cuda" else None)
    try:
        yield
    finally:
        _recordings.reset(token)


def recordings_for(x: Tensor) -> Recordings | None:
    """Return the present solve's graphs, or None if a function of x should be called plainly."""
    return _recordings.get() if x.is_cuda and 0 < x.numel() <= MOST_ENTRIES else None
