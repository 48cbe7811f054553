"""Eight runs of the main job: one after another on one thread, then side by side with joblib."""

import subprocess
import sys
import tempfile
import time


def seconds(*words):
    command = [sys.executable, "-m", "meanfield_cli", "-m", "seed=range(8)", *words, *sys.argv[1:]]
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
        return time.perf_counter() - started


if __name__ == "__main__":
    serial, parallel = seconds("threads=1"), seconds("hydra/launcher=joblib")
    print(f"serial {serial:.1f} s, joblib {parallel:.1f} s, ratio {parallel / serial:.2f}")
