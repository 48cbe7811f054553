"""This module starts, resumes and summarises a sweep.

A sweep is a folder with a run folder for each job, and a record of the whole in sweep.json. In
MLflow its jobs are the children of one parent run. The jobs report only through their folders, so
the same code works under every launcher, and after an interruption.
"""

from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from meanfield_cli.cli.config.plan import Plan
from meanfield_cli.cli.display.sweep_summary import (
    RATIO,
    for_people,
    prices_of_anarchy,
    safe_result,
    summarise,
)
from meanfield_cli.cli.process import stop_workers
from meanfield_cli.cli.runs.gpus import may_use_gpu
from meanfield_cli.cli.runs.job import create_folder, execute
from meanfield_cli.cli.runs.launch import launch, on_cluster, side_by_side
from meanfield_cli.cli.runs.provenance import provenance
from meanfield_cli.cli.runs.single import check_job
from meanfield_cli.cli.runs.slurm.commands import largest_array
from meanfield_cli.cli.runs.slurm.watch import latest_tasks, run_on_slurm
from meanfield_cli.cli.runs.sweep_progress import job_name, showing_progress
from meanfield_cli.cli.tracking.choice import (
    MLFLOW,
    choose_tracking,
    is_done,
    open_tracking,
    require_tracking,
)
from meanfield_cli.cli.tracking.parent import ParentRun
from meanfield_cli.cli.tracking.worker import record_result
from meanfield_cli.core.forks import in_background
from meanfield_cli.core.values import require
from meanfield_cli.errors import StorageError
from meanfield_cli.events import ignore
from meanfield_cli.io.display.tabular import csv_text, print_table
from meanfield_cli.io.display.terminal import (
    console,
    duration,
    plain_warnings,
    resume_command,
    shown,
    warn,
    warn_once,
)
from meanfield_cli.io.files import read_json, write_json
from meanfield_cli.io.outputs import write_beside
from meanfield_cli.io.run_folder import (
    FINISHED,
    RunFolder,
    claim_folder,
    locked,
    sweep_folders,
)


def _preflight_all(plan: Plan) -> None:
    """Check each distinct job that could still fail on its model, starting run or device.

    A built-in problem passes the model checks at every setting, whereas a user's may not. So
    built-in problems without a start on the default device need no check, and PyTorch is not
    imported.
    """
    distinct = {
        (job.fingerprint, job.start)
        if job.is_users or job.start
        else (job.choices["problem"], job.settings.device): job
        for job in plan.jobs
        if job.is_users or job.start or job.settings.device not in ("auto", "cpu")
    }
    for job in distinct.values():
        check_job(job)


def _announce_time(plan: Plan, workers: int) -> None:
    """Print an estimate of the sweep's duration with `workers` jobs running at once."""
    from meanfield_cli.cli.runs.budget import estimated_seconds

    distinct = {job.fingerprint: job for job in plan.jobs}
    each = {key: estimated_seconds(job.problem, job.settings) for key, job in distinct.items()}
    total = sum(each[job.fingerprint] for job in plan.jobs) / workers
    console().print(
        f"estimated time for all training iterations on this machine: {duration(total)}"
    )


def start_sweep(plan: Plan, words: list[str]) -> int:
    """Check the jobs, create the sweep's folders, run it, and return the exit status.

    `words` are the command's arguments, from which the default name of the sweep is made.
    """
    launcher: Any = OmegaConf.to_container(plan.launcher)
    if on_cluster(launcher):
        launcher |= OmegaConf.to_container(plan.launcher, resolve=True)
    tracking = plan.jobs[0].config["tracking"]
    require(
        all(job.config["tracking"] == tracking for job in plan.jobs),
        "tracking cannot be swept: choose tracking=mlflow or tracking=none",
    )
    require_tracking(tracking)
    devices = sorted({job.settings.device for job in plan.jobs if may_use_gpu(job.settings)})
    # Counting the GPUs imports PyTorch, which a second core can do while this one opens the store.
    with in_background(partial(side_by_side, launcher, devices)) as count_workers:
        if on_cluster(launcher):
            # Fail early if there is no Slurm. The jobs are not checked, since a login node may
            # lack their devices.
            largest_array()
        else:
            _preflight_all(plan)
        open_tracking(tracking)
        workers = count_workers()
    if not (on_cluster(launcher) or all(job.settings.train.kind.regression for job in plan.jobs)):
        _announce_time(plan, min(workers, len(plan.jobs)))
    path = claim_folder(plan.folder, plan.places)
    name = " ".join(["sweep", *(word for word in words if not word.startswith("hydra"))])
    name = plan.jobs[0].config["name"] or name
    tags = plan.jobs[0].config["tags"] | provenance() | {"folder": str(path), "sweep": "true"}
    record = {"name": name, "tags": tags, "jobs": len(plan.jobs), "launcher": launcher}
    record |= {"places": plan.places, "tracking": tracking, "devices": devices}
    parent = ParentRun(tracking, record, tags)
    try:
        for place, job in zip(plan.places, plan.jobs, strict=True):
            parent.adopt(create_folder(path / place, job, plan.search))
        write_json(path / "sweep.json", record | parent.place)
    except BaseException:
        parent.end("KILLED")
        raise
    return finish_sweep(path, workers=workers)


def _reopen(path: Path, record: dict[str, Any], tracking: str | None) -> ParentRun:
    """Open the sweep's parent run in MLflow. Update the jobs if that run or `tracking` is new."""
    chosen = tracking or record.get("tracking", MLFLOW)
    parent = ParentRun(chosen, record, record["tags"])
    if tracking or parent.place["run_id"] != record["run_id"]:
        for folder in sweep_folders(path):
            with suppress(StorageError):  # A damaged or busy job must not stop the others.
                parent.adopt(folder)
                choose_tracking(folder, chosen)
        write_json(path / "sweep.json", record | parent.place | {"tracking": chosen})
    return parent


def finish_sweep(path: Path, tracking: str | None = None, workers: int | None = None) -> int:
    """Run the unfinished jobs of the sweep at `path`, and print its summary.

    Return 0 if every job has finished, and 1 otherwise. `tracking`, if given, replaces the sweep's
    own choice. `workers` is the number of jobs to run at once, by default the launcher's.
    """
    record = read_json(path / "sweep.json", ("name", "tags", "jobs", "launcher", "store", "run_id"))
    folders = sweep_folders(path)
    workers = workers or side_by_side(record["launcher"], record.get("devices", []))
    with locked(path):
        parent = _reopen(path, record, tracking)
        status = "FAILED"
        try:
            _run_jobs(path, folders, record["launcher"], workers)
            status = "FINISHED" if _report(path, folders, parent) else "FAILED"
        except KeyboardInterrupt:
            status = "KILLED"
            if on_cluster(record["launcher"]):
                warn("the jobs that were already submitted keep running: stop them with scancel")
            else:
                stop_workers()
                _close_abandoned_jobs(folders, {"status": "interrupted", "value": None})
            console(stderr=True).print(f"To resume: {resume_command(path)}")
            raise
        finally:
            parent.end(status)
    return 0 if status == "FINISHED" else 1


def _is_done(folder: RunFolder) -> bool:
    """Return whether a job is finished and uploaded. A damaged folder counts as not done."""
    try:
        return is_done(folder)
    except StorageError:
        return False


def _run_jobs(path: Path, folders: list[RunFolder], launcher: dict[str, Any], workers: int) -> None:
    """Run every unfinished job through the launcher, and upload finished jobs that MLflow lacks.

    If a local launcher dies, it is started again for the pending jobs, as long as each attempt
    starts at least one of them.
    """
    waiting = []
    for n, folder in enumerate(folders):
        if safe_result(folder)["status"] not in FINISHED:
            waiting.append(n)
        elif not _is_done(folder):
            # Only its upload is left, and the launcher's machines may not reach the store.
            with suppress(StorageError):
                execute(folder, ignore)
    console().print(f"{len(waiting)} of {len(folders)} jobs to run, in {shown(path)}")
    known = latest_tasks(path) if on_cluster(launcher) else {}
    queued = {n: task for n, task in known.items() if task.alive}
    for n in waiting:
        if n not in queued and safe_result(folders[n])["status"] not in FINISHED:
            with suppress(StorageError), locked(folders[n].path):
                folders[n].write_result({"status": "pending", "value": None})
    with showing_progress([folders[n] for n in waiting]):
        if on_cluster(launcher):
            return run_on_slurm(path, {n: folders[n] for n in waiting}, queued, launcher)
        while waiting:
            cause = "its process ended without a result"
            try:
                launch(path, waiting, launcher, workers)
            except Exception as error:
                # The launcher raises if a worker dies. The pending jobs are launched again below.
                cause += f" ({type(error).__name__}: {' '.join(str(error).split())[:200]})"
            _close_abandoned_jobs(folders, {"status": "failed", "value": None, "cause": cause})
            left = [n for n in waiting if safe_result(folders[n])["status"] == "pending"]
            if len(left) == len(waiting):
                for n in left:
                    folders[n].write_result({"status": "failed", "value": None, "cause": cause})
                return
            waiting = left


def _close_abandoned_jobs(folders: list[RunFolder], result: dict[str, Any]) -> None:
    """Record `result` for each job whose status is "running" but whose process has ended."""
    for folder in folders:
        if safe_result(folder)["status"] == "running":
            with suppress(StorageError), locked(folder.path, wait=1):
                record_result(folder, result)


def _report(path: Path, folders: list[RunFolder], parent: ParentRun) -> bool:
    """Write summary.csv, print the results and failures, and return whether all jobs finished.

    The price of anarchy is first added to the result of each game whose planner was also solved.
    """
    for folder, ratio in prices_of_anarchy(folders):
        if RATIO not in (result := folder.result()):
            record_result(folder, result | {RATIO: ratio})
    table = summarise(folders)
    with plain_warnings():
        summary = write_beside(path / "summary.csv", csv_text(table))
    print_table(for_people(table))
    console().print(f"folder: {shown(path)}")
    results = [safe_result(folder) for folder in folders]
    failures = 0
    for folder, result in zip(folders, results, strict=True):
        for warning in result.get("warnings", [])[:1]:
            warn(f"job {folder.path.name} ({job_name(folder)}): {warning}")
        for note in result.get("notes", []):
            warn_once(note)
        if result["status"] not in FINISHED:
            failures += 1
            cause = result.get("cause", f"its status is {result['status']}")
            console(stderr=True).print(
                f"FAILED job {folder.path.name} ({job_name(folder)}): {cause}", style="red"
            )
    missing = sum(not _is_done(folder) for folder in folders) - failures
    if not parent.attach(summary) or missing:
        warn(
            "some results could not be uploaded to MLflow, but the run folders are complete. To "
            f"upload them: {resume_command(path)}"
        )
    return failures == 0
