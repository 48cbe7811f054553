"""This script runs the paper's own training to its end, on the three cheapest cells of its tables.

    python benchmarks/printed.py [--seeds 0 1] [--cache FOLDER]

Each cell is solved with `train=fast`, with `train=paper`, and with `train=paper` on networks of our
default sizes. One seed takes about two hours. Finished runs are kept in `--cache`. The script
writes our errors and the paper's to results/printed.csv.
"""

import argparse
from functools import partial
from itertools import product
from pathlib import Path

import pandas as pd
from cache import cached, record
from command import HERE, mfsolve

# These overrides pick one cell of each table's preset.
CELLS = {
    "mean_variance": "N_T=10 N=10",
    "systemic_shared": "N_T=15 N=10",
    "systemic_relu": "N_T=15 N=10",
}
TRAININGS = {
    "fast": "train=fast",
    "paper": "train=paper",
    "paper, default sizes": "train=paper net.phi=[48] net.features=4 net.psi=[24]",
}
QUOTED = HERE.parent / "meanfield_cli" / "cli" / "reproduce" / "quoted.csv"


def measured(table, train, seed):
    """Solve one cell as a whole command, and return a row with our error and the paper's."""
    result = mfsolve(f"experiment={table} {CELLS[table]} {TRAININGS[train]} seed={seed} threads=1")
    quoted = pd.read_csv(QUOTED, comment="#").set_index(["table", "cell"]).loc[table, CELLS[table]]
    right = result["reference"]
    return {
        "table": table,
        "cell": CELLS[table],
        "train": train,
        "seed": seed,
        "value": result["value"],
        "error %": 100 * (result["value"] - right) / abs(right),
        "paper's error %": 100 * (quoted["mean"] - right) / abs(right),
        "paper's std %": 100 * quoted["std"] / abs(right),
        "status": result["status"],
        "seconds": result["seconds"],
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--cache", type=Path, default=Path("outputs/benchmarks/printed"))
    asked = parser.parse_args()
    rows = [
        cached(asked.cache, f"{table} {train} {seed}", partial(measured, table, train, seed))
        for seed, table, train in product(asked.seeds, CELLS, TRAININGS)
    ]
    record("printed", pd.DataFrame(rows))
