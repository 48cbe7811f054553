"""Fitting a run into the memory of its device."""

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
    """`needed` is for the first round."""

    estimate: MemoryEstimate
    problem: Problem
    jumps: bool
    pieces: Pieces
    needed: float
    total: float

    def holds(self, settings: Settings, detail: int) -> bool:
        """Whether a later round fits, with a fork beside it if there may be one."""
        problem, copies = self.problem, 1 + may_fork()
        needed = self.estimate(problem, settings, problem.N, self.pieces, self.jumps, detail)
        return copies * needed <= self.total

    @contextmanager
    def used(self) -> Iterator[None]:
        """A fork may come to need as much as its parent, and later rounds need more."""
        with in_pieces(self.pieces), forks_allowed(may_fork() and 4 * self.needed <= self.total):
            yield


def memory_budget(
    estimate: MemoryEstimate, problem: Problem, settings: Settings, rng: Rng, jumps: bool = False
) -> MemoryBudget:
    """Refuses a run that does not fit. An accelerator's pieces shrink to half its memory."""
    free = total = memory_available()
    if rng.device.type == "cuda":
        free, total = _gpu_memory(rng.device)
    factor = 1 if rng.device.type == "cpu" else ACCELERATOR_FACTOR
    pieces = Pieces(factor, bytes_per_pair(problem, rng.child("footprint")))
    # Not by what is free: the size of a piece changes the draws, and a run must repeat.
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
    """What is free, with what this process holds for reuse; and all that there is."""
    free, total = torch.cuda.mem_get_info(device)
    held = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return free + held, total
