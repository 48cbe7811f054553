"""This module runs a command in a new process, and measures its wall time and peak memory."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import psutil

HERE = Path(__file__).resolve().parent
# These arguments let `problem=` name the YAML files in benchmarks/problem/.
OWN_MODELS = ["--config-dir", str(HERE)]


def _held(process):
    """Return the bytes that a process and its children hold, with shared pages counted once."""
    total = 0
    with contextlib.suppress(psutil.Error):
        for member in (process, *process.children(recursive=True)):
            total += member.memory_full_info().pss
    return total


def timed(arguments, folder, code):
    """Run `python ARGUMENTS` in `folder`, and return its wall time in seconds and its peak GB.

    The folder `code` is put on its PYTHONPATH. If the command fails, the benchmark exits.
    """
    env = os.environ | {"PYTHONPATH": str(code)}
    started, done, peaks = time.perf_counter(), threading.Event(), [0]
    process = psutil.Popen(
        [sys.executable, *arguments], cwd=folder, env=env, stdout=subprocess.DEVNULL
    )

    def watch():
        while not done.wait(0.5):
            peaks.append(_held(process))

    threading.Thread(target=watch).start()
    _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - started
    done.set()
    if status:
        raise SystemExit(f"this failed: {' '.join(arguments)}")
    return {"seconds": seconds, "GB": max(1024 * usage.ru_maxrss, *peaks) / 1e9}


def mfsolve(words, code=HERE.parent):
    """Run mfsolve with the overrides `words`, and return its result.json with its time and memory.

    The command starts in an empty folder, so its time includes the creation of an MLflow store.
    """
    with tempfile.TemporaryDirectory() as scratch:
        own = OWN_MODELS if code == HERE.parent else []
        arguments = ["-m", "meanfield_cli", *own, *words.split(), "hydra.run.dir=run"]
        cost = timed(arguments, scratch, code)
        return json.loads((Path(scratch) / "run" / "result.json").read_text()) | cost
