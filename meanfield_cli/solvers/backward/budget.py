"""This module fits a run into the memory of its device, or refuses the run.

A batch of clouds is evaluated in chunks, called pieces. Larger pieces keep an accelerator busy, and
smaller ones take less memory. A fork is a child process that works beside the solve.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch

from meanfield_cli.core.chunks import in_pieces
from meanfield_cli.core.forks import forks_allowed, may_fork
from meanfield_cli.core.memory import check_memory, memory_available
from meanfield_cli.core.rng import Rng
from meanfield_cli.core.sizes import ACCELERATOR_FACTOR, Pieces
from meanfield_cli.errors import DeviceError
from meanfield_cli.model.base import Problem
from meanfield_cli.settings import Settings
from meanfield_cli.solvers.backward.footprint import bytes_per_pair
from meanfield_cli.solvers.backward.memory import pair_memory

# This is the signature of `NetworkSolver.memory_needed`.
MemoryEstimate = Callable[[Problem, Settings, int, Pieces, bool, int | None], float]


class MemoryBudget(NamedTuple):
    """A run's memory requirement, and the size of piece that was chosen for it.

    `needed` is the `estimate` for the first round and `total` is the device's memory, both in
    bytes. `jumps` says that the terminal condition is discontinuous, which takes more clouds.
    """

    estimate: MemoryEstimate
    problem: Problem
    jumps: bool
    pieces: Pieces
    needed: float
    total: float

    def holds(self, settings: Settings, detail: int) -> bool:
        """Return whether a round at that level of detail fits, with a fork if one is allowed."""
        problem, copies = self.problem, 1 + may_fork()
        needed = self.estimate(problem, settings, problem.N, self.pieces, self.jumps, detail)
        return copies * needed <= self.total

    @contextmanager
    def used(self) -> Iterator[None]:
        """Evaluate clouds in this budget's pieces, and allow forks only if memory is ample.

        A fork may come to need as much as its parent, and later rounds need more than the first.
        Forks are therefore allowed only if the first round takes at most a quarter of the memory.
        """
        with in_pieces(self.pieces), forks_allowed(may_fork() and 4 * self.needed <= self.total):
            yield


def memory_budget(
    estimate: MemoryEstimate, problem: Problem, settings: Settings, rng: Rng, jumps: bool = False
) -> MemoryBudget:
    """Choose the size of the pieces, and raise an error if the first round does not fit.

    On an accelerator, the pieces are halved until the run takes at most half of its memory, or
    until they are as small as on a CPU.
    """
    free = total = memory_available()
    if rng.device.type == "cuda":
        free, total = _gpu_memory(rng.device)
    factor = 1 if rng.device.type == "cpu" else ACCELERATOR_FACTOR
    pieces = Pieces(factor, bytes_per_pair(problem, rng.child("footprint")))
    # The size of a piece changes the random draws. To keep runs reproducible, it depends on the
    # total memory and not on what happens to be free.
    while (needed := estimate(problem, settings, problem.N, pieces, jumps, None)) > total / 2:
        if pieces.factor == 1:
            break
        pieces = pieces._replace(factor=pieces.factor // 2)
    check_memory(needed, total, pair_memory(problem.N, pieces))
    if needed > free:
        raise DeviceError(
            f"this run needs about {needed / 1e9:.1f} GB of memory, and other processes leave "
            f"{free / 1e9:.1f} GB of the GPU free: wait for them, or use another device"
        )
    return MemoryBudget(estimate, problem, jumps, pieces, needed, total)


def _gpu_memory(device: torch.device) -> tuple[int, int]:
    """Return the GPU's free and total bytes. PyTorch's cache in this process counts as free."""
    free, total = torch.cuda.mem_get_info(device)
    held = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return free + held, total
