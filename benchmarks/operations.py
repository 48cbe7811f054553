"""Operations and waits for the device in one time step of training. `speed.py` calls it.

    python benchmarks/operations.py FILE

An operation is one of PyTorch's that is no view, gradients included; compiled loops are not
counted. The GPU is the tests' stand-in, so these are counts and no timings.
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

STEPS = 8
CASES = {
    "dbdp": (Systemic(N=100), {"scheme": "dbdp", "N_T": 30}),
    "a planner": (Systemic(N=100), {"scheme": "semi_lagrangian"}),
    "a game": (Systemic(N=10), {"goal": "nash"}),
    "a game of controls": (PriceImpact(N=100), {"goal": "nash"}),
    "stopping": (Basket(N=1, payoff="product_put", x0=1.0, exercise_dates=16), {}),
}


class Counted(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += not function.is_view
        # In a backward pass the stand-in is on, and would take these for calls of the package.
        with DisableTorchFunction():
            return function(*args, **(kwargs or {}))


class Enough(Exception):
    pass


def per_step(problem, options, gpu):
    """Medians over the first steps of the main pass."""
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
