"""From a launcher's keys to `sbatch`."""

import itertools
import os
import shlex
import sys
from pathlib import Path
from typing import Any

from meanfield_cli.cli.runs.slurm.commands import SlurmError, slurm
from meanfield_cli.cli.tracking.store import without_password
from meanfield_cli.io.files import read_json, write_atomically, write_json

RENAMED = {"timeout_min": "time", "name": "job_name"}
AS_THEY_ARE = (
    *("partition", "qos", "comment", "constraint", "exclude", "gres", "account", "nodes"),
    *("cpus_per_task", "cpus_per_gpu", "gpus_per_node", "gpus_per_task"),
    *("mem_per_gpu", "mem_per_cpu"),
)
# What a job needs even where the site exports no environment.
CARRIED = ("PYTHONPATH", "MLFLOW_TRACKING_URI", "MLFLOW_EXPERIMENT_NAME", "SLURM_CONF")


def submit(sweep: Path, jobs: list[int], launcher: dict[str, Any], as_array: bool) -> str:
    """The list of jobs is written first, so that any task in the queue can be traced to its job."""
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
        raise SlurmError(f"Slurm refused the jobs: {error}{hint * (unmet and asked)}") from error
    if cluster:
        write_json(script.with_suffix(".json"), {"jobs": jobs, "cluster": cluster})
    return array


def jobs_of(script: Path) -> list[int]:
    return list(read_json(script.with_suffix(".json"), ("jobs",))["jobs"])


def sbatch_options(launcher: dict[str, Any], logs: Path) -> list[str]:
    values = {key: launcher.get(key) for key in AS_THEY_ARE}
    values |= {new: launcher[old] for old, new in RENAMED.items()}
    # A sweep of the first release holds its name unresolved.
    values["job_name"] = str(values["job_name"]).replace("${hydra.job.name}", "mfsolve")
    # A warning that came before half the time was used would requeue a job for ever.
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
    # Slurm refuses two ways of asking for the same thing, and the preset has the first of each.
    if "gpu" in str(values["gres"]) or values["gpus_per_task"] or values.get("gpus"):
        values["gpus_per_node"] = None
    if values["gpus_per_task"] and not any(key.startswith("ntasks") for key in values):
        values["ntasks"] = 1
    if values["mem_per_cpu"] or values["mem_per_gpu"]:
        values["mem"] = None
    if values["cpus_per_gpu"]:
        values["cpus_per_task"] = None
    return [
        f"--{key.replace('_', '-')}" + ("" if value is True else f"={value}")
        for key, value in values.items()
        if value not in (None, False) or (value == 0 and value is not False and "gpus" not in key)
    ]


def _script(script: Path, launcher: dict[str, Any]) -> str:
    defaults = [
        f'[ -n "${name}" ] || export {name}={shlex.quote(without_password(os.environ[name]))}'
        for name in CARRIED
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
