"""The overall progress of a sweep."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from meanfield_cli.cli.display.sweep_summary import safe_result
from meanfield_cli.errors import StorageError
from meanfield_cli.io.display.terminal import QUIET_SECONDS, console, duration, progress_bar, shown
from meanfield_cli.io.run_folder import FINISHED, RunFolder

POLL_SECONDS = 0.5


@contextmanager
def showing_progress(folders: list[RunFolder]) -> Iterator[None]:
    """Show progress by reading the run folders, which works under every launcher."""
    output, over = console(), threading.Event()
    bar, waiting = progress_bar(output), list(folders)
    task = bar.add_task("jobs", total=len(folders), note="")

    started = spoke = time.monotonic()

    def say(line: str) -> None:
        nonlocal spoke
        output.print(line)
        spoke = time.monotonic()

    def look() -> None:
        for folder in waiting[:]:
            result = safe_result(folder)
            if result["status"] in (*FINISHED, "failed"):
                waiting.remove(folder)
                bar.advance(task)
                done, figure = len(folders) - len(waiting), result.get("error", result["value"])
                shown_figure = "" if figure is None else f" {figure:.6g}"
                say(f"[{done}/{len(folders)}] {job_name(folder)}: {result['status']}{shown_figure}")

    def keep_looking() -> None:
        while not over.wait(POLL_SECONDS + min(len(waiting) / 100, 5)):
            look()
            if not output.is_terminal and time.monotonic() > spoke + QUIET_SECONDS:
                say(f"{len(waiting)} jobs to go, after {duration(time.monotonic() - started)}")

    watcher = threading.Thread(target=keep_looking, daemon=True)
    bar.start()
    watcher.start()
    try:
        yield
    finally:
        over.set()
        watcher.join()
        look()
        if output.is_terminal:
            bar.stop()


def job_name(folder: RunFolder) -> str:
    try:
        return str(folder.record()["name"])
    except StorageError:
        return shown(folder.path)
