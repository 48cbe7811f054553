"""Measurements that are made once, so that an interrupted benchmark can go on."""

import json
import re
from pathlib import Path

import torch

from meanfield_cli.cli.process import keep_freed_memory

RESULTS = Path(__file__).with_name("results")


def cached(folder, name, measure, shown=True):
    """The row that `measure` returns, on one thread; or the one that `folder` already holds."""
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
    """Write the rows that the manual sums up."""
    table.to_csv(RESULTS / f"{name}.csv", index=False, float_format="%.6g")
