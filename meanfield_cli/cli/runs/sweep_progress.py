"""This module shows the overall progress of a sweep."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from meanfield_cli.cli.display.sweep_summary import safe_result
from meanfield_cli.errors import StorageError
from meanfield_cli.io.display.terminal import (
    QUIET_SECONDS,
    console,
    duration,
    first_silence,
    progress_bar,
    shown,
)
from meanfield_cli.io.run_folder import FINISHED, RunFolder

# The run folders are read this often. A sweep with many unfinished jobs is polled more slowly.
POLL_SECONDS = 0.5


@contextmanager
def showing_progress(folders: list[RunFolder]) -> Iterator[None]:
    """Show a progress bar in this context, and print a line for each job that ends.

    A background thread polls the run folders, which works under every launcher.
    """
    output, finished = console(), threading.Event()
    bar, waiting = progress_bar(output), list(folders)
    task = bar.add_task("jobs", total=len(folders), note="")

    started = time.monotonic()
    next_line = started + first_silence()

    def say(line: str) -> None:
        nonlocal next_line
        output.print(line)
        next_line = time.monotonic() + QUIET_SECONDS

    def report_ended_jobs() -> None:
        """Print a line and advance the bar for each job that has ended since the last call."""
        for folder in waiting[:]:
            result = safe_result(folder)
            if result["status"] in (*FINISHED, "failed"):
                waiting.remove(folder)
                bar.advance(task)
                done, figure = len(folders) - len(waiting), result.get("error", result["value"])
                shown_figure = "" if figure is None else f" {figure:.6g}"
                say(f"[{done}/{len(folders)}] {job_name(folder)}: {result['status']}{shown_figure}")

    def poll() -> None:
        while not finished.wait(POLL_SECONDS + min(len(waiting) / 100, 5)):
            report_ended_jobs()
            if not output.is_terminal and time.monotonic() > next_line:
                say(f"{len(waiting)} jobs to go, after {duration(time.monotonic() - started)}")

    watcher = threading.Thread(target=poll, daemon=True)
    bar.start()
    watcher.start()
    try:
        yield
    finally:
        finished.set()
        watcher.join()
        report_ended_jobs()
        if output.is_terminal:
            bar.stop()


def job_name(folder: RunFolder) -> str:
    """Return the name of the job, or the path of its folder if its record cannot be read."""
    try:
        return str(folder.record()["name"])
    except StorageError:
        return shown(folder.path)
