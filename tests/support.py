"""Shared settings for small solves, and helpers that run the command line from a test."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import time
import urllib.request
from pathlib import Path
from typing import NamedTuple

from forked import Forked

from meanfield_cli import Check, FastTraining
from meanfield_cli.cli.main import main
from meanfield_cli.cli.tracking.store import open_store

ROOT = Path(__file__).parents[1]
BRIEF = [
    *("train.clouds=24", "train.first_iterations=6", "train.iterations=2", "train.pilots=0"),
    *("train.level_budget=10000", "check.particles=500", "check.tolerance=5", "plots=false"),
    *("check.steps=2", "max_work=0.01"),
]
TINY = ["problem=hjb", "problem.x0=3", "problem.T=0.1", "N=4", "N_T=3", *BRIEF]
# Long enough to be stopped half-way, with a pilot to replay.
STOPPABLE = ["N=4", "N_T=8", *BRIEF, "train.pilots=1"]
# Light settings that still solve well.
LIGHT = {
    "train": FastTraining(clouds=128, first_iterations=20, iterations=3, level_budget=600_000),
    "check": Check(particles=8000, steps=4),
    "max_work": 0.01,
}
# For a test that does not read the error bound.
GLANCE = Check(particles=500, steps=2)
SOLVED = LIGHT | {"check": GLANCE}


def relative(found, right):
    """Return the norm of the error in `found`, relative to the norm of `right`."""
    return float((found - right).norm() / right.norm())


class Outcome(NamedTuple):
    """The exit code, standard output and standard error of a command."""

    code: int
    out: str
    err: str


class Workspace:
    """A temporary folder in which a test runs mfsolve commands and reads their results."""

    def __init__(self, path, capsys):
        self.path, self.capsys, self.processes = path, capsys, []

    def run(self, *words):
        """Run a command in this process, restore the signal handlers, and return its `Outcome`."""
        self.capsys.readouterr()
        handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
        code = main([str(word) for word in words])
        for number, handler in handlers.items():
            signal.signal(number, handler)
        return Outcome(code, *self.capsys.readouterr())

    def ok(self, *words):
        """Run a command in this process, assert that it succeeded, and return its `Outcome`."""
        outcome = self.run(*words)
        assert outcome.code == 0, outcome
        return outcome

    def fork(self, *words, module="meanfield_cli", cwd=".", **env):
        """Start a command in a forked process that already has the large libraries imported."""
        words, cwd = [str(word) for word in words], Path(cwd).resolve()
        self.processes.append(Forked(module, words, cwd, os.environ | env))
        return self.processes[-1]

    def start(self, *words, prefix=(), **options):
        """Start a command in a new Python interpreter, and return its `Popen`."""
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
        command = [*prefix, sys.executable, "-m", "meanfield_cli", *map(str, words)]
        self.processes.append(
            subprocess.Popen(command, text=True, start_new_session=True, **options)
        )
        return self.processes[-1]

    def close(self):
        """Kill every process that this workspace started, with its children."""
        for process in self.processes:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()

    def result(self, folder):
        """Return the contents of result.json in that run folder."""
        return json.loads((self.path / folder / "result.json").read_text())

    def client(self, location=None):
        """Return an MLflow client for that store, or by default for the workspace's own."""
        return open_store(location or str(self.path / "outputs/mlflow.db")).client

    def runs(self, location=None):
        """Return the MLflow runs of all the experiments in the store."""
        client = self.client(location)
        return client.search_runs([e.experiment_id for e in client.search_experiments()])


def finish(process, timeout=300):
    """Wait for a process, assert that it printed no traceback, and return its `Outcome`."""
    out, err = process.communicate(timeout=timeout)
    assert "Traceback" not in err, err
    return Outcome(process.returncode, out, err)


def wait_for(condition, process=None, timeout=180):
    """Return the first true value of `condition()`, failing at the timeout or if `process` ends."""
    deadline = time.monotonic() + timeout
    while not (found := condition()):
        assert process is None or process.poll() is None, process.communicate()
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)
    return found


def wait_for_checkpoint(folder, process, step=6):
    """Wait until the run in that folder has saved the checkpoint of that time step."""
    wait_for((Path(folder) / f"checkpoints/solve-{step:05}.safetensors").exists, process)


def free_port():
    """Return a TCP port on the loopback address that is not in use."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def answers(port):
    """Return whether a local server answers /health on that port, pausing briefly if not."""
    try:
        urllib.request.urlopen(f"http://127.0.0.1:{port}/health", timeout=2).close()
    except OSError:
        time.sleep(0.3)
        return False
    return True


class Memory:
    """A store of checkpoints that keeps them in a dict instead of in files."""

    def __init__(self, steps=()):
        self.steps = dict(steps)

    def load(self, stage, index):
        return self.steps.get((stage, index))

    def save(self, stage, index, state):
        self.steps[stage, index] = {name: value.clone() for name, value in state.items()}
