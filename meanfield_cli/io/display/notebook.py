"""This module shows progress in a notebook, and chooses how `solve` shows its progress."""

import html
import sys
import time
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from meanfield_cli.events import Event, Listener, Round, Stage, Step
from meanfield_cli.io.display.terminal import RunProgress, round_line

# The least time between two updates of the display within a stage.
REFRESH_SECONDS = 0.2


def progress_here(own: Listener | None = None) -> AbstractContextManager[Listener]:
    """Return a context manager that yields a listener which suits where Python is running.

    The caller's `own` listener is used if there is one. Otherwise a notebook or a terminal gets a
    progress bar, and redirected output gets only an occasional line on stderr.
    """
    if own is not None:
        return nullcontext(own)
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if hasattr(shell, "kernel"):
        return NotebookProgress()
    return RunProgress(quiet=not (sys.stdout and sys.stdout.isatty()))


class NotebookProgress:
    """This listener shows a progress bar and a line for each round in a notebook's cell.

    Use it as a context manager. It writes plain HTML, and so needs no widgets.
    """

    def __enter__(self) -> Listener:
        self.stage, self.done, self.shown = Stage("starting"), 0, 0.0
        self.lines: list[str] = []
        self.handle: Any = sys.modules["IPython"].display.display(
            {"text/plain": ""}, raw=True, display_id=True
        )
        return self

    def __exit__(self, *failure: object) -> None:
        self._show("")

    def __call__(self, event: Event) -> None:
        if isinstance(event, Stage):
            self.stage, self.done, self.shown = event, 0, 0.0
        elif isinstance(event, Round):
            self.lines.append(round_line(event))
        self.done += isinstance(event, Step)
        if time.monotonic() - self.shown > REFRESH_SECONDS:
            extent = f' value="{self.done}" max="{self.stage.steps}"' if self.stage.steps else ""
            label = html.escape(self.stage.label or self.stage.name)
            self._show(f"<progress{extent}></progress> {label}")

    def _show(self, bar: str) -> None:
        """Replace the cell's display by the lines of the finished rounds and the HTML `bar`."""
        page = "<br>".join([*map(html.escape, self.lines), bar])
        self.handle.update({"text/html": page, "text/plain": "\n".join(self.lines)}, raw=True)
        self.shown = time.monotonic()
