"""This module starts or resumes a single run, and prints its progress and its summary."""

from contextlib import AbstractContextManager

from meanfield_cli.cli.config.job import Job
from meanfield_cli.cli.config.plan import Plan
from meanfield_cli.cli.runs.gpus import hide_unused_gpus
from meanfield_cli.cli.runs.job import create_folder, execute
from meanfield_cli.cli.tracking.choice import awaits_upload, choose_tracking, require_tracking
from meanfield_cli.cli.tracking.store import open_store, store_location
from meanfield_cli.cli.tracking.worker import Worker, local_worker, tracking_worker
from meanfield_cli.core.forks import forks_allowed, may_fork
from meanfield_cli.errors import MfsolveError
from meanfield_cli.io.blueprint import build_settings
from meanfield_cli.io.display.terminal import (
    RunProgress,
    console,
    plain_warnings,
    print_summary,
    resume_command,
    shown,
    warn,
)
from meanfield_cli.io.run_folder import RunFolder, claim_folder
from meanfield_cli.model.base import Problem
from meanfield_cli.settings import Settings


def check_job(job: Job) -> None:
    """Make the checks that need PyTorch: of the device, the model and the starting run."""
    from meanfield_cli.core.devices import placement
    from meanfield_cli.solution import load
    from meanfield_cli.solver import preflight
    from meanfield_cli.solvers.starts import check_start

    settings = job.settings
    if isinstance(job.problem, Problem):
        preflight(job.problem, settings)
        if job.start:
            check_start(load(job.start), job.problem, settings)
    else:
        from meanfield_cli.solvers.dbdp.fitting.protocol import check_fit

        placement(settings.device, settings.dtype, settings.train.kind.regression)
        check_fit(job.problem, settings)


def start_run(plan: Plan) -> int:
    """Check the plan's only job, create its folder, run it, and return the exit status."""
    (job,) = plan.jobs
    tracking = job.config["tracking"]
    require_tracking(tracking)
    with _allow_helper_processes(job.settings), tracking_worker(tracking) as worker:
        with plain_warnings():
            check_job(job)
        worker.open(store_location())
        path = claim_folder(plan.folder)
        if path != plan.folder.expanduser().resolve():
            warn(f"{plan.folder} is taken, so this run is saved in {shown(path)}")
        return finish_run(create_folder(path, job, plan.search), worker)


def resume_run(folder: RunFolder, tracking: str | None) -> int:
    """Finish a run. `tracking`, if given, replaces the run's own choice."""
    if tracking:
        choose_tracking(folder, tracking)
    if awaits_upload(folder):
        open_store(store_location(folder.record().get("store")))
    config = folder.config()
    with _allow_helper_processes(build_settings(config, folder.origin())):
        return finish_run(folder, local_worker(config["tracking"]))


def _allow_helper_processes(settings: Settings) -> AbstractContextManager[None]:
    """Hide unused GPUs, and return a context that allows helper processes unless threads=1."""
    hide_unused_gpus(settings)
    return forks_allowed(may_fork() and settings.threads != 1)


def finish_run(folder: RunFolder, worker: Worker) -> int:
    """Execute the run in `folder` with a progress display, print its summary, and return 0.

    Raise `MfsolveError` with the cause if the run fails.
    """
    resume = resume_command(folder.path.resolve())
    try:
        with RunProgress() as progress:
            result, upload_error = execute(folder, progress, worker=worker)
    except KeyboardInterrupt:
        console(stderr=True).print(f"To resume: {resume}")
        raise
    if result["status"] == "failed":
        advice = (
            f". The finished steps are saved. To resume: {resume}" if result["resumable"] else ""
        )
        raise MfsolveError(result["cause"] + advice)
    print_summary(result, folder.path.resolve())
    if upload_error:
        warn(f"{upload_error}. The run folder is complete, and you can upload it later: {resume}")
    return 0
