"""This module runs the jobs of a sweep on this machine, through one of Hydra's launchers.

The launcher passes each worker only the number of a job, whose run folder holds everything else.
Throughout, `launcher` is the launcher's config as a plain dictionary.
"""

import os
import shutil
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_module
from hydra.core.global_hydra import GlobalHydra
from hydra.core.plugins import Plugins
from hydra.experimental.callback import Callback
from hydra.types import HydraContext
from omegaconf import DictConfig, OmegaConf, open_dict

from meanfield_cli.cli.config.catalogue import PACKAGE
from meanfield_cli.cli.process import exit_with, stoppable, tune_interpreter, usable_cores
from meanfield_cli.cli.runs.gpus import VISIBLE, free_gpu, gpus_shared_by
from meanfield_cli.cli.runs.job import execute
from meanfield_cli.errors import StorageError
from meanfield_cli.events import ignore
from meanfield_cli.io.run_folder import FolderBusy, sweep_folders


@dataclass
class _Task:
    """A task is the function that a launcher calls in a worker to execute job `config.job`.

    `owner` is the id of the sweep's process, and `visible_gpus` is its CUDA_VISIBLE_DEVICES. A
    failure is written to the job's folder, since raising it would stop the whole sweep.
    """

    sweep: str
    threads: int | None
    owner: int
    visible_gpus: str | None

    def __call__(self, config: DictConfig) -> None:
        """Execute the job unless another process holds it. A storage error marks it as failed."""
        if self.owner != os.getpid():
            tune_interpreter()
            exit_with(self.owner)
            # submitit's local executor hides every GPU.
            os.environ.pop(VISIBLE, None)
            os.environ.update({} if self.visible_gpus is None else {VISIBLE: self.visible_gpus})
        folder = sweep_folders(Path(self.sweep))[config.job]
        try:
            with stoppable(), free_gpu(Path(self.sweep)) as seat:
                execute(folder, ignore, self.threads, seat)
        except FolderBusy:
            pass
        except StorageError as error:
            with suppress(StorageError):
                folder.write_result({"status": "failed", "value": None, "cause": str(error)})


def on_cluster(launcher: dict[str, Any]) -> bool:
    """Return whether the launcher submits its jobs to Slurm."""
    return "Slurm" in launcher["_target_"]


def side_by_side(launcher: dict[str, Any], devices: Sequence[str]) -> int:
    """Return how many jobs to run at once on this machine.

    Unless the user set a positive `n_jobs`, each job gets its own core, and its own GPU if it uses
    one. A negative `n_jobs` counts back from the number of cores, as in joblib. `devices` are the
    values of `device` among the jobs that may use a GPU.
    """
    if "Basic" in launcher["_target_"] or on_cluster(launcher):
        return 1
    wanted = launcher.get("n_jobs") or -1
    if wanted > 0:
        return int(wanted)
    cores = max(usable_cores() + 1 + wanted, 1)
    gpus = gpus_shared_by(devices, cores) if devices else 0
    return min(cores, gpus or cores)


def launch(sweep: Path, jobs: Sequence[int], launcher: dict[str, Any], workers: int) -> None:
    """Run the numbered `jobs`, at most `workers` at a time. Their results go to their folders."""
    if "n_jobs" in launcher and workers < side_by_side(launcher, devices=[]):
        launcher = launcher | {"n_jobs": workers}
    threads = None if "Basic" in launcher["_target_"] else 1
    task = _Task(str(sweep), threads, os.getpid(), os.environ.get(VISIBLE))
    # submitit's local executor would start every job at once.
    size = workers if "Local" in launcher["_target_"] else len(jobs)
    logs = sweep / "launcher"
    if "%" in str(sweep):
        # submitit reads % in a path as a placeholder.
        logs = Path(tempfile.mkdtemp(prefix="mfsolve-launcher-"))
    os.environ["MFSOLVE_LAUNCHER_FOLDER"] = str(logs)
    folder = "hydra.sweep.dir=${oc.env:MFSOLVE_LAUNCHER_FOLDER}"
    with initialize_config_module(PACKAGE, version_base="1.3"):
        config = compose("config", [folder], return_hydra_config=True)
        with open_dict(config):
            config.hydra = OmegaConf.create(OmegaConf.to_container(config.hydra))
            config.hydra.launcher = launcher
        # A launcher only calls the hooks of a job's start and end, which this base class ignores.
        callbacks: Any = Callback()
        context = HydraContext(GlobalHydra.instance().config_loader(), callbacks)
        plugin = Plugins.instance().instantiate_launcher(
            hydra_context=context, task_function=task, config=config
        )
        for start in range(0, len(jobs), size):
            plugin.launch([[folder, f"+job={job}"] for job in jobs[start : start + size]], start)
    if logs != sweep / "launcher":
        with suppress(OSError):
            shutil.copytree(logs, sweep / "launcher", dirs_exist_ok=True)
            shutil.rmtree(logs)
