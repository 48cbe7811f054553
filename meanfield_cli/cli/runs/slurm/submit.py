"""This module turns the keys of Hydra's submitit launcher into a batch script and a call of
`sbatch`.
"""

import itertools
import os
import shlex
import sys
from pathlib import Path
from typing import Any

from meanfield_cli.cli.runs.slurm.commands import SlurmError, slurm
from meanfield_cli.cli.tracking.store import without_password
from meanfield_cli.io.files import read_json, write_atomically, write_json

# These keys of the launcher have other names as options of `sbatch`.
RENAMED_KEYS = {"timeout_min": "time", "name": "job_name"}
# These keys of the launcher have the same names as options of `sbatch`.
UNCHANGED_KEYS = (
    *("partition", "qos", "comment", "constraint", "exclude", "gres", "account", "nodes"),
    *("cpus_per_task", "cpus_per_gpu", "gpus_per_node", "gpus_per_task"),
    *("mem_per_gpu", "mem_per_cpu"),
)
# The batch script sets these variables, since a job needs them even if the site exports none.
EXPORTED_VARIABLES = ("PYTHONPATH", "MLFLOW_TRACKING_URI", "MLFLOW_EXPERIMENT_NAME", "SLURM_CONF")


def submit(sweep: Path, jobs: list[int], launcher: dict[str, Any], as_array: bool) -> str:
    """Submit the numbered `jobs` of a sweep with one call of `sbatch`, and return Slurm's job id.

    Unless `as_array` is true, there must be only one job. The list of jobs is saved beside the
    script before submission, so that any task in the queue can be traced to its job.
    """
    logs = sweep / "launcher"
    script = next(path for n in itertools.count() if not (path := logs / f"array-{n}.sh").exists())
    write_json(script.with_suffix(".json"), {"jobs": jobs})
    write_atomically(script, _script(script, launcher))
    options = sbatch_options(launcher, logs)
    if as_array:
        options.append(f"--array=0-{len(jobs) - 1}%{launcher['array_parallelism']}")
    try:
        array, _, cluster = (
            slurm("sbatch", "--parsable", *options, str(script)).split()[-1].partition(";")
        )
    except SlurmError as error:
        unmet = any(word in str(error) for word in ("gres", "node configuration"))
        hint = ". On a partition without GPUs, add hydra.launcher.gpus_per_node=0"
        asked = any(option.startswith("--gpus-per-node") for option in options)
        raise SlurmError(
            f"Slurm refused the jobs: {error}{hint if unmet and asked else ''}"
        ) from error
    if cluster:
        write_json(script.with_suffix(".json"), {"jobs": jobs, "cluster": cluster})
    return array


def jobs_of(script: Path) -> list[int]:
    """Return the numbers of the jobs that a batch script runs, in the order of its tasks."""
    return list(read_json(script.with_suffix(".json"), ("jobs",))["jobs"])


def sbatch_options(launcher: dict[str, Any], logs: Path) -> list[str]:
    """Return the options of `sbatch` for the launcher's keys, with output written to `logs`."""
    values = {key: launcher.get(key) for key in UNCHANGED_KEYS}
    values |= {new: launcher[old] for old, new in RENAMED_KEYS.items()}
    # Sweeps stored by the first release hold this interpolation unresolved.
    values["job_name"] = str(values["job_name"]).replace("${hydra.job.name}", "mfsolve")
    # Slurm sends USR2 this many seconds before the time limit, and the task then requeues itself.
    # Leave it at least half of its time, or it might be requeued for ever without progress.
    warning = min(launcher["signal_delay_s"], 30 * launcher["timeout_min"])
    values |= {
        "mem": launcher["mem_gb"] and f"{round(1024 * launcher['mem_gb'])}M",
        "signal": f"USR2@{warning}",
        "output": f"{str(logs).replace('%', '%%')}/%A_%a.log",
        "open_mode": "append",
    }
    values |= {
        key.replace("-", "_"): value for key, value in launcher["additional_parameters"].items()
    }
    # Slurm refuses two requests for one resource. The slurm launcher sets gpus_per_node, mem and
    # cpus_per_task by default, so each gives way to an alternative that the user set.
    if "gpu" in str(values["gres"]) or values["gpus_per_task"] or values.get("gpus"):
        values["gpus_per_node"] = None
    if values["gpus_per_task"] and not any(key.startswith("ntasks") for key in values):
        values["ntasks"] = 1
    if values["mem_per_cpu"] or values["mem_per_gpu"]:
        values["mem"] = None
    if values["cpus_per_gpu"]:
        values["cpus_per_task"] = None
    # None and False omit an option. A zero is passed on, unless it is a number of GPUs.
    return [
        f"--{key.replace('_', '-')}" + ("" if value is True else f"={value}")
        for key, value in values.items()
        if value not in (None, False) or (value == 0 and value is not False and "gpus" not in key)
    ]


def _script(script: Path, launcher: dict[str, Any]) -> str:
    """Return the text of the batch script that will be saved at `script`."""
    defaults = [
        f'[ -n "${name}" ] || export {name}={shlex.quote(without_password(os.environ[name]))}'
        for name in EXPORTED_VARIABLES
        if name in os.environ
    ]
    task = [sys.executable, "-u", "-m", "meanfield_cli.cli.runs.slurm.task", str(script)]
    lines = [
        "#!/bin/bash",
        *defaults,
        f'export PATH="$PATH":{shlex.quote(os.environ.get("PATH", ""))}',
        '[ -z "$SLURM_CPUS_PER_TASK" ] || export SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK',
        *(launcher.get("setup") or []),
        shlex.join(["exec", "srun", "--nodes=1", "--ntasks=1", "--export=ALL", *task]),
    ]
    return "\n".join(lines) + "\n"
