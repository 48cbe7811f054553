"""This module stores the benchmarks' measurements, so that an interrupted script can continue."""

import json
import re
from pathlib import Path

import torch

from meanfield_cli.cli.process import keep_freed_memory

RESULTS = Path(__file__).with_name("results")


def cached(folder, name, measure, shown=True):
    """Return the row that `folder` holds under `name`, and call `measure` for it if there is none.

    `measure` runs on one thread, and must return something that JSON can store. A new row is
    printed if `shown` is true. Stored rows do not expire, so empty the folder after a change to the
    code.
    """
    path = folder / re.sub(r"\W+", "-", name)
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        torch.set_num_threads(1)
        keep_freed_memory()
        row = measure()
        path.write_text(json.dumps(row))
        if shown:
            print(row, flush=True)
    return json.loads(path.read_text())


def record(name, table):
    """Write the DataFrame `table` to results/NAME.csv, from which the manual takes its figures."""
    table.to_csv(RESULTS / f"{name}.csv", index=False, float_format="%.6g")
