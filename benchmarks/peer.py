"""This script compares `scheme=grid` with the package mfgsolver on the aversion game.

    python benchmarks/peer.py

It installs mfgsolver in a temporary folder with pip, and runs its policy iteration on four meshes.
Its domain and its number of iterations were chosen to suit it. The reference comes from `grid.py`.
The script prints the errors and the processor times, and writes them to results/peer.csv.
"""

import contextlib
import io
import math
import subprocess
import sys
import tempfile

import numpy as np
import pandas as pd
from cache import record
from games import GAME_GRIDS, Aversion
from grid import solve_on_grid
from studies import QUIET, timed

from meanfield_cli import solve
from meanfield_cli.io.display.tabular import markdown_text

PEER, ITERATIONS = "mfgsolver==0.4.4", 16


def theirs(base, size):
    """Return the value that mfgsolver's class `base` finds with `size` steps and 2 `size` cells."""

    class Game(base):
        def M0_func(self, x):
            self.kernel = np.exp(-12.5 * (x - x[:, None]) ** 2) * (x[1] - x[0])
            return np.exp(-(x**2) / 0.08)

        def UT_func(self, x):
            return (x - 1) ** 2

        def F1_func(self, m):
            return 1.0

        def F2_func(self, m):
            return self.kernel @ m

    game = Game(nv=0.3**2 / 2, x1=-1.2, x2=2.2, Nx=2 * size, Nt=size, bc="neumann")
    with contextlib.redirect_stdout(io.StringIO()):
        game.solve(ITERATIONS)
    return game.U[0] @ game.M0 * game.dx


def ours():
    return solve(Aversion(N=math.inf, std0=0.2), goal="nash", scheme="grid", **QUIET).report.value


if __name__ == "__main__":
    right = solve_on_grid(GAME_GRIDS["aversion"]).value
    ours()  # This keeps the loading of PyTorch's modules out of the timing.
    runs = {"mfsolve": timed(ours)}
    with tempfile.TemporaryDirectory() as folder:
        install = ["install", "--quiet", "--no-deps", "--target", folder, PEER]
        subprocess.run([sys.executable, "-m", "pip", *install], check=True)
        sys.path.append(folder)
        from mfgsolver.base import MfgBase

        runs |= {f"{PEER}, {n} steps": timed(theirs, MfgBase, n) for n in (25, 50, 100, 200)}
    rows = pd.DataFrame(
        {"solver": name, "error %": 100 * (value / right - 1), "seconds": seconds}
        for name, (value, seconds) in runs.items()
    )
    record("peer", rows)
    print(markdown_text(rows))
