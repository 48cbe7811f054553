"""This script measures how much time the joblib launcher saves in a sweep.

    python benchmarks/parallel_sweep.py [OVERRIDE ...]

It solves the default problem with eight seeds, first one after another on one thread and then in
parallel. It prints the two wall times and their ratio, and keeps no file.
"""

import subprocess
import sys
import tempfile
import time


def seconds(*words):
    """Return the wall time of the sweep with these overrides and those of the script."""
    command = [sys.executable, "-m", "meanfield_cli", "-m", "seed=range(8)", *words, *sys.argv[1:]]
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
        return time.perf_counter() - started


if __name__ == "__main__":
    serial, parallel = seconds("threads=1"), seconds("hydra/launcher=joblib")
    print(f"serial {serial:.1f} s, joblib {parallel:.1f} s, ratio {parallel / serial:.2f}")
