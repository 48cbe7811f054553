"""A whole command, timed from outside."""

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
OWN_MODELS = ["--config-dir", str(HERE)]


def _held(process):
    """By it and its children, with the pages that they share counted once."""
    total = 0
    with contextlib.suppress(psutil.Error):
        for member in (process, *process.children(recursive=True)):
            total += member.memory_full_info().pss
    return total


def timed(arguments, folder, code):
    """Seconds and peak GB of `python arguments`, with the folder `code` first on its path."""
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
    """Its result, with its cost. It starts in an empty folder, so it makes an MLflow store too."""
    with tempfile.TemporaryDirectory() as scratch:
        own = OWN_MODELS if code == HERE.parent else []
        arguments = ["-m", "meanfield_cli", *own, *words.split(), "hydra.run.dir=run"]
        cost = timed(arguments, scratch, code)
        return json.loads((Path(scratch) / "run" / "result.json").read_text()) | cost
