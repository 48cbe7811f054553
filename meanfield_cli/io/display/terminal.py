"""This module prints a run's progress, warnings and summary, on a terminal or in a log.

Rich's markup is switched off throughout, so that brackets in a user's text are printed as they are.
"""

import math
import shlex
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any

from rich import progress
from rich.console import Console

from meanfield_cli import errors
from meanfield_cli.events import Event, Round, Stage, Step, TimeLeft

# After this many seconds without output, a log gets a line to show that the solve is still running.
QUIET_SECONDS = 20.0
# The first such line comes after this time, and the bar of `waiting` after the second.
FIRST_SECONDS, BAR_SECONDS = 5.0, 1.5
# This is true while some display shows that work is under way, so that no second one starts.
_is_shown = ContextVar("progress is shown", default=False)


def console(stderr: bool = False) -> Console:
    """Return a Rich console that prints text literally, and leaves long lines to the terminal."""
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False, soft_wrap=True)


def warn(message: str) -> None:
    console(stderr=True).print(f"warning: {message}", style="yellow")


@contextmanager
def plain_warnings() -> Iterator[list[str]]:
    """Print each distinct Python warning in the block once, as a plain line on stderr.

    The yielded list collects the messages of the warnings whose categories mfsolve defines.
    """
    notes: list[str] = []

    def show(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        warn_once(str(message))
        if category.__module__ == errors.__name__ and str(message) not in notes:
            notes.append(str(message))

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield notes


warn_once = cache(warn)


def duration(seconds: float) -> str:
    """Format a duration in days, hours, minutes or seconds, using the largest that fits twice."""
    for unit, size in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.1f} {unit}"
    return f"{seconds:.1f} s"


def rounded(value: float, error: float) -> str:
    """Return "value +- error", with both rounded at the error's second significant digit.

    Digits before the decimal point are always kept. If the error is zero or not finite, the value
    gets three significant digits.
    """
    if not 0 < error < math.inf:
        return f"{value:.3g} +- {error:g}"
    places = max(1 - math.floor(math.log10(error)), 0)
    return f"{value:.{places}f} +- {error:.{places}f}"


def shown(path: Path) -> str:
    """Return the path for display: relative to the working folder if it lies inside that."""
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)


def resume_command(path: Path) -> str:
    """Return the shell command that resumes the work in that folder."""
    return f"mfsolve resume {shlex.quote(shown(path))}"


def progress_bar(output: Console) -> progress.Progress:
    """Return a progress bar that appears only on a terminal, and vanishes when it stops.

    Each of its tasks needs a field `note`, which is shown after the elapsed time.
    """
    return progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.fields[note]}", markup=False),
        console=output,
        transient=True,
        disable=not output.is_terminal,
        refresh_per_second=4,
    )


def first_silence() -> float:
    """Return the seconds after which a log gets its first line to show that work is under way."""
    return min(FIRST_SECONDS, QUIET_SECONDS)


@contextmanager
def waiting(label: str) -> Iterator[None]:
    """Show on stderr that the work in the block is under way, if it turns out to be slow.

    A terminal gets a bar with the `label` and the elapsed time, and a log or a notebook gets an
    occasional line. Inside another display of progress, this shows nothing.
    """
    if _is_shown.get():
        yield
        return
    output, finished, started = console(stderr=True), threading.Event(), time.monotonic()

    def show() -> None:
        with suppress(OSError, ValueError, SystemExit):  # The output may have been closed.
            if output.is_terminal and not finished.wait(BAR_SECONDS):
                spinner = (
                    progress.SpinnerColumn(),
                    progress.TextColumn("{task.description}", markup=False),
                )
                columns = *spinner, progress.TimeElapsedColumn()
                # Results are printed to stdout, which must not be sent through the bar's stream.
                with progress.Progress(
                    *columns, console=output, transient=True, redirect_stdout=False
                ) as bar:
                    bar.add_task(label, total=None)
                    bar.tasks[0].start_time = started
                    finished.wait()
            silence = first_silence()
            while not finished.wait(silence):
                output.print(f"{label}  after {duration(time.monotonic() - started)}")
                silence = QUIET_SECONDS

    token, thread = _is_shown.set(True), threading.Thread(target=show, daemon=True)
    thread.start()
    try:
        yield
    finally:
        finished.set()
        thread.join()
        _is_shown.reset(token)


def round_line(done: Round) -> str:
    """Return the line that reports a finished round: its time steps, its value and its error."""
    return (
        f"round {done.number}: N_T = {done.steps}, value {done.value:.6g} +- {done.value_error:.1e}"
    )


class RunProgress:
    """This listener shows the progress of a solve. Use it as a context manager.

    On a terminal it shows a bar for the current stage. In a log it prints a line for each finished
    stage, and another whenever nothing has been printed for QUIET_SECONDS, or at the start for
    FIRST_SECONDS. In both it prints a line for each round. If `quiet` is set, it prints only the
    lines that end a long silence, on stderr.

    The number of rounds is not known in advance, so a time left is shown only if the solver reports
    one.
    """

    def __init__(self, quiet: bool = False) -> None:
        self.output, self.quiet = console(stderr=quiet), quiet
        self.bar = progress_bar(self.output)
        self.task = self.bar.add_task("starting", total=None, note="")
        self.stage, self.done, self.estimated = Stage("starting"), 0, False
        self.started = time.monotonic()
        self.next_line = self.started + first_silence()
        self.finished = threading.Event()

    def __enter__(self) -> "RunProgress":
        self.token = _is_shown.set(True)
        if self.output.is_terminal and not self.quiet:
            self.bar.start()
        else:
            threading.Thread(target=self._report_after_silences, daemon=True).start()
        return self

    def __exit__(self, *failure: object) -> None:
        _is_shown.reset(self.token)
        self.finished.set()
        if self.bar.live.is_started:
            self.bar.stop()

    def __call__(self, event: Event) -> None:
        if isinstance(event, Stage):
            self.stage, self.done = event, 0
            self.bar.remove_task(self.task)
            self.task = self.bar.add_task(
                event.label or event.name, total=event.steps or None, note=""
            )
        elif isinstance(event, Step):
            self.done += 1
            self.bar.update(self.task, completed=self.done, note=f"loss {event.loss:.1e}")
            if self.done == self.stage.steps and not self.output.is_terminal:
                self._print_line(f"{self._stage_text()}  loss {event.loss:.1e}")
        elif isinstance(event, Round):
            self._print_line(round_line(event))
        elif isinstance(event, TimeLeft):
            self.bar.update(self.task, note=f"about {duration(event.seconds_left)} left")
            if not self.estimated:
                self._print_line(f"estimated time: {duration(event.seconds_left)}")
            self.estimated = True

    def _stage_text(self) -> str:
        """Return the label of the current stage, with its finished and total steps if known."""
        count = f" {self.done}/{self.stage.steps}" if self.stage.steps else ""
        return f"{self.stage.label or self.stage.name}{count}"

    def _print_line(self, line: str, always: bool = False) -> None:
        """Print the line and note the time. If `quiet` is set, only `always` lines are printed."""
        if always or not self.quiet:
            self.output.print(line)
            self.next_line = time.monotonic() + QUIET_SECONDS

    def _report_after_silences(self) -> None:
        """Print the stage and the elapsed time after each long silence, until the solve ends."""
        with suppress(OSError, SystemExit):  # The output may be a pipe that has been closed.
            while not self.finished.wait(max(self.next_line - time.monotonic(), 0)):
                if time.monotonic() >= self.next_line:
                    elapsed = duration(time.monotonic() - self.started)
                    self._print_line(f"{self._stage_text()}  after {elapsed}", always=True)


def _interval(estimate: dict[str, Any], form: str) -> str:
    """Format a stored estimate as "mean +- half-width", with the format `form` for the mean."""
    mean, half_width = estimate["mean"], estimate["ci95"]
    return "not finite" if None in (mean, half_width) else f"{mean:{form}} +- {half_width:.1e}"


def _value_rows(result: dict[str, Any]) -> list[tuple[str, str]]:
    """Return the summary's rows for the value with its error, and for the parts of that error."""
    value, error, parts = result["value"], result.get("value_error"), result.get("error_parts")
    if error is None:
        return [("value", f"{value:.6g}, with no bound on its error")]
    rows = [("value", f"{value:.6g} +- {error:.1e}")]
    if parts and any(parts.values()):
        causes = (f"{name.replace('_', ' ')} {size:.1e}" for name, size in parts.items() if size)
        rows.append(("error from", ", ".join(causes)))
    return rows


def summary_rows(result: dict[str, Any]) -> list[tuple[str, str]]:
    """Return the pairs of a label and a text that summarise the content of result.json.

    A fitting test has its error and its number of rounds. A solve has its value and its references,
    and whichever of the gradient, the bounds, the observables and the checks it measured.
    """
    if "rounds" in result:  # Only the result of a fitting test has this key.
        reached = "reached" if result["reached_threshold"] else "did not reach"
        return [
            ("error", f"{result['error']:.3g} ({reached} the threshold)"),
            ("rounds", str(result["rounds"])),
        ]
    rows = _value_rows(result)
    if result.get("control_error") is not None:
        rows.append(("control", f"+- {100 * result['control_error']:.2g}%"))
    for known in result["references"]:
        error = "" if known["rel_error"] is None else f", error {100 * known['rel_error']:.3f}%"
        if known.get("rel_gap") is not None:
            error = f", {100 * known['rel_gap']:.3f}% away at this N"
        rows.append(("reference", f"{known['value']:.6g} ({known['kind']}){error}"))
    if not result["references"]:
        rows.append(("reference", "none for these parameters"))
    if result["gradient_rel_error"] is not None:
        rows.append(
            (
                "gradient",
                f"{result['gradient']:.6g}, error {100 * result['gradient_rel_error']:.3f}%",
            )
        )
    for side in ("lower", "upper"):
        if result.get(f"{side}_bound"):
            rows.append((f"{side} bound", _interval(result[f"{side}_bound"], ".6g")))
    rows += [(name, _interval(each, ".6g")) for name, each in result.get("observables", {}).items()]
    if result.get("scheme") == "grid" and result["goal"] == "nash" and result["exploitability"]:
        rows.append(("exploitable", f"{result['exploitability']['mean']:.1e}"))
    if result["policy_cost"]:
        rows.append(("policy cost", _interval(result["policy_cost"], ".6g")))
        if result.get("optimality_gap"):
            rows.append(("could save", _interval(result["optimality_gap"], ".1e")))
        if result.get("exploitability"):
            rows.append(("exploitable", _interval(result["exploitability"], ".1e")))
    elif result["residual"]:
        rows.append(("residual", _interval(result["residual"], ".1e")))
    return rows


def print_summary(result: dict[str, Any], folder: Path) -> None:
    """Print a finished run's `summary_rows`, and then its status, warnings, time and folder."""
    rows = summary_rows(result)
    if result.get("searched"):
        rows.append(("searched", "; ".join(result["searched"].values())))
    rows.append(("status", result["status"]))
    rows += [("warning", warning) for warning in result["warnings"]]
    if result.get("traits", {}).get("has_a_grid"):
        rows.append(("tip", "N=inf scheme=grid solves this model's limit in seconds"))
    place = f" on {result['device']}" if result.get("device") else ""
    for label, text in [
        *rows,
        ("time", duration(result["seconds"]) + place),
        ("folder", shown(folder)),
    ]:
        style = {"value": "bold", "warning": "yellow"}.get(label)
        console().print(f"{label:<12} {text}", style=style)
