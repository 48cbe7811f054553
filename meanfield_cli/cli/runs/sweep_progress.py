"""The overall progress of a sweep."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from meanfield_cli.cli.display.sweep_summary import safe_result
from meanfield_cli.errors import StorageError
from meanfield_cli.io.display.terminal import console, duration, progress_bar, shown
from meanfield_cli.io.run_folder import FINISHED, RunFolder

POLL_SECONDS = 0.5


@contextmanager
def watching(folders: list[RunFolder]) -> Iterator[None]:
    """Show progress by reading the run folders, which works under every launcher."""
    output, over = console(), threading.Event()
    bar, waiting = progress_bar(output), list(folders)
    task = bar.add_task("jobs", total=len(folders), note="")

    def look() -> None:
        for folder in waiting[:]:
            result = safe_result(folder)
            if result["status"] in (*FINISHED, "failed"):
                waiting.remove(folder)
                bar.advance(task)
                done, figure = len(folders) - len(waiting), result.get("error", result["value"])
                left = (bar.tasks[0].elapsed or 0) / done * len(waiting)
                shown_figure = "" if figure is None else f" {figure:.6g}"
                output.print(
                    f"[{done}/{len(folders)}] {job_name(folder)}: "
                    f"{result['status']}{shown_figure}, {duration(left)} left"
                )

    def keep_looking() -> None:
        while not over.wait(POLL_SECONDS + len(waiting) / 100):
            look()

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
