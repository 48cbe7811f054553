"""Run a command in its own process, forked from a server that has imported the large libraries.

Importing them takes most of the time of a tiny run. `Workspace.start` starts a new interpreter
instead. A sweep that joblib finishes needs that, since a fork would wait for its idle workers.
"""

import multiprocessing
import os
import runpy
import signal
import sys
import tempfile
from pathlib import Path

LIBRARIES = ["torch", "numba", "scipy.interpolate", "scipy.stats", "matplotlib.figure", "hydra"]
LIBRARIES += ["mlflow", "mlflow.store.tracking.sqlalchemy_store"]
server = multiprocessing.get_context("forkserver")
server.set_forkserver_preload(LIBRARIES)


def _run(module, words, cwd, env, streams):
    """In the child, set the folder, the environment and the output files, and run the module."""
    os.setsid()
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(env)
    for number, path in enumerate(streams, 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_APPEND), number)
    sys.argv = [module, *words]
    runpy.run_module(module, run_name="__main__")


class Forked:
    """A forked command, with the part of the interface of `subprocess.Popen` that tests use."""

    def __init__(self, module, words, cwd, env):
        self.folder = tempfile.TemporaryDirectory()
        self.streams = [Path(self.folder.name, name) for name in ("out", "err")]
        for path in self.streams:
            path.touch()
        self.process = server.Process(target=_run, args=(module, words, cwd, env, self.streams))
        self.process.start()
        self.pid = self.process.pid

    def poll(self):
        return self.process.exitcode

    returncode = property(poll)

    def wait(self, timeout=None):
        self.process.join(timeout)
        assert self.returncode is not None, "timed out"
        return self.returncode

    def communicate(self, timeout=None):
        self.wait(timeout)
        return [path.read_text() for path in self.streams]

    def send_signal(self, number):
        os.kill(self.pid, number)

    def kill(self):
        self.send_signal(signal.SIGKILL)
