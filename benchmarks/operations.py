"""This script counts the operations and the waits for a GPU in one time step of training.

    python benchmarks/operations.py FILE

It writes the counts to FILE as JSON, and `speed.py` calls it. Every PyTorch operation other than a
view is counted, including those of the backward pass. Compiled loops are not counted. The GPU is
the stand-in that the tests simulate on the CPU, so these are counts and not timings.
"""

import json
import statistics
import sys
from contextlib import nullcontext, suppress
from itertools import pairwise
from pathlib import Path

import torch
from torch._C import DisableTorchFunction
from torch.utils._python_dispatch import TorchDispatchMode

from meanfield_cli import FastTraining, solve
from meanfield_cli.events import Step
from meanfield_cli.problems.basket import Basket
from meanfield_cli.problems.price_impact import PriceImpact
from meanfield_cli.problems.systemic import Systemic

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from stand_in import stand_in

# A solve is ended after this many time steps.
STEPS = 8
CASES = {
    "dbdp": (Systemic(N=100), {"scheme": "dbdp", "N_T": 30}),
    "a planner": (Systemic(N=100), {"scheme": "semi_lagrangian"}),
    "a game": (Systemic(N=10), {"goal": "nash"}),
    "a game of controls": (PriceImpact(N=100), {"goal": "nash"}),
    "stopping": (Basket(N=1, payoff="product_put", x0=1.0, exercise_dates=16), {}),
}


class Counted(TorchDispatchMode):
    """While this mode is active, it counts the PyTorch operations that are not views."""

    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += not function.is_view
        # The stand-in is active in a backward pass, and would mistake this call for one that the
        # package made.
        with DisableTorchFunction():
            return function(*args, **(kwargs or {}))


class Enough(Exception):
    """The listener raises this to end a solve once it has seen `STEPS` time steps."""

    pass


def per_step(problem, options, gpu):
    """Return the median numbers of operations and of waits in the main pass's first time steps."""
    marks = []

    def listen(event):
        if isinstance(event, Step) and event.stage == "solve":
            marks.append((operations.count, device.waits if gpu else 0))
        if len(marks) == STEPS:
            raise Enough

    with stand_in() if gpu else nullcontext() as device, Counted() as operations, suppress(Enough):
        solve(problem, train=FastTraining(pilots=0), listener=listen, **{"N_T": 16} | options)
    return [statistics.median(b - a for a, b in pairwise(row)) for row in zip(*marks, strict=True)]


if __name__ == "__main__":
    torch.set_num_threads(1)
    counts = {}
    for name, case in CASES.items():
        (on_cpu, _), (on_gpu, waits) = (per_step(*case, gpu) for gpu in (False, True))
        counts[name] = {"CPU operations": on_cpu, "GPU operations": on_gpu, "waits": waits}
    Path(sys.argv[1]).write_text(json.dumps(counts))
