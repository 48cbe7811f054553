"""This module implements `mfsolve figure`, which redraws one of the paper's figures."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from meanfield_cli.cli.config.plan import make_plan
from meanfield_cli.cli.process import keep_freed_memory
from meanfield_cli.cli.reproduce.figures import FIGURES
from meanfield_cli.core.values import one_of, require
from meanfield_cli.io.display.canvas import format_of, rendered
from meanfield_cli.io.display.terminal import console, duration, warn
from meanfield_cli.io.outputs import require_free, write_output
from meanfield_cli.model.base import Problem
from meanfield_cli.solution import Solution
from meanfield_cli.solver import solve


def draw_figure(name: str | None, overrides: list[str], output: Path | None) -> int:
    """Solve and draw the figure `name`, and save it at `output`. Without a name, list the figures.

    The key=value `overrides` apply to each of the figure's solves.
    """
    if name is None:
        for figure, function in FIGURES.items():
            console().print(f"{figure:<19}{function.__doc__}")
        return 0
    one_of("figure", name, list(FIGURES))
    path = output or Path("outputs/figures", f"{name}.png")
    format_of(path)
    require_free(path)
    require(
        not any(word.startswith("problem=") for word in overrides),
        "each figure solves a fixed problem: remove problem=",
    )
    keep_freed_memory()

    def solver(words: str, start: Callable[[Any], dict[str, Any]] | None = None) -> Solution:
        """Implement `SolveFigure` with the user's overrides added, and print the value."""
        (job,) = make_plan([*words.split(), *overrides]).jobs
        assert isinstance(job.problem, Problem)
        if job.config["threads"]:
            torch.set_num_threads(int(job.config["threads"]))
        solution = solve(
            replace(job.problem, **start(job.problem)) if start else job.problem, job.settings
        )
        report, shown = solution.report, " ".join([words, *overrides])
        console().print(f"{shown}: value {report.value:.6g}, {duration(report.seconds)}")
        for message in report.warnings:
            warn(message)
        return solution

    write_output(path, rendered(FIGURES[name](solver), format_of(path)))
    console().print(f"figure: {path}")
    return 0
