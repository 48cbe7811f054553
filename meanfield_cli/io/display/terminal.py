"""What a run shows: progress, and a summary. Users' text is never read as markup."""

import math
import shlex
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from rich import progress
from rich.console import Console

from meanfield_cli import errors
from meanfield_cli.events import Event, Round, Stage, Step, TimeLeft

# A log that has been silent for this long gets a line.
QUIET_SECONDS = 20.0


def console(stderr: bool = False) -> Console:
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False, soft_wrap=True)


def warn(message: str) -> None:
    console(stderr=True).print(f"warning: {message}", style="yellow")


@contextmanager
def plain_warnings() -> Iterator[list[str]]:
    """Python's warnings as single lines, each shown once. The list gains those that are ours."""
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
    for unit, size in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.1f} {unit}"
    return f"{seconds:.1f} s"


def rounded(value: float, error: float) -> str:
    """To the second digit of the error."""
    if not 0 < error < math.inf:
        return f"{value:.3g} +- {error:g}"
    places = max(1 - math.floor(math.log10(error)), 0)
    return f"{value:.{places}f} +- {error:.{places}f}"


def shown(path: Path) -> str:
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)


def resume_command(path: Path) -> str:
    return f"mfsolve resume {shlex.quote(shown(path))}"


def progress_bar(output: Console) -> progress.Progress:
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


def round_line(done: Round) -> str:
    return (
        f"round {done.number}: N_T = {done.steps}, value {done.value:.6g} +- {done.value_error:.1e}"
    )


class RunProgress:
    """A listener: a bar on a terminal. In a log, a line for each pass, and one whenever it has been
    quiet for long. If `discreet`, a log gets only those last, on stderr.

    Nobody knows how many rounds will follow, so the time left is not guessed.
    """

    def __init__(self, discreet: bool = False) -> None:
        self.output, self.discreet = console(stderr=discreet), discreet
        self.bar = progress_bar(self.output)
        self.task = self.bar.add_task("starting", total=None, note="")
        self.stage, self.done, self.estimated = Stage("starting"), 0, False
        self.started = self.spoke = time.monotonic()
        self.over = threading.Event()

    def __enter__(self) -> "RunProgress":
        if self.output.is_terminal and not self.discreet:
            self.bar.start()
        else:
            threading.Thread(target=self._keep_talking, daemon=True).start()
        return self

    def __exit__(self, *failure: object) -> None:
        self.over.set()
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
                self._say(f"{self._place()}  loss {event.loss:.1e}")
        elif isinstance(event, Round):
            self._say(round_line(event))
        elif isinstance(event, TimeLeft):
            self.bar.update(self.task, note=f"about {duration(event.seconds_left)} left")
            if not self.estimated:
                self._say(f"estimated time: {duration(event.seconds_left)}")
            self.estimated = True

    def _place(self) -> str:
        count = f" {self.done}/{self.stage.steps}" if self.stage.steps else ""
        return f"{self.stage.label or self.stage.name}{count}"

    def _say(self, line: str, always: bool = False) -> None:
        if always or not self.discreet:
            self.output.print(line)
            self.spoke = time.monotonic()

    def _keep_talking(self) -> None:
        with suppress(OSError, SystemExit):  # the reader has gone
            while not self.over.wait(max(self.spoke + QUIET_SECONDS - time.monotonic(), 0)):
                if time.monotonic() >= self.spoke + QUIET_SECONDS:
                    elapsed = duration(time.monotonic() - self.started)
                    self._say(f"{self._place()}  after {elapsed}", always=True)


def _interval(estimate: dict[str, Any], form: str) -> str:
    mean, half_width = estimate["mean"], estimate["ci95"]
    return "not finite" if None in (mean, half_width) else f"{mean:{form}} +- {half_width:.1e}"


def _value_rows(result: dict[str, Any]) -> list[tuple[str, str]]:
    value, error, parts = result["value"], result.get("value_error"), result.get("error_parts")
    if error is None:
        return [("value", f"{value:.6g}, with no bound on its error")]
    rows = [("value", f"{value:.6g} +- {error:.1e}")]
    if parts and any(parts.values()):
        causes = (f"{name.replace('_', ' ')} {size:.1e}" for name, size in parts.items() if size)
        rows.append(("error from", ", ".join(causes)))
    return rows


def summary_rows(result: dict[str, Any]) -> list[tuple[str, str]]:
    if "rounds" in result:
        reached = "reached" if result["reached_threshold"] else "did not reach"
        return [
            ("error", f"{result['error']:.3g} ({reached} the threshold)"),
            ("rounds", str(result["rounds"])),
        ]
    rows = _value_rows(result)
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
