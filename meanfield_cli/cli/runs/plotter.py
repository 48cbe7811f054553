"""This module draws a run's plots in a helper process, which gets ready during the solve.

Importing Matplotlib and pandas takes about as long as a small solve. The helper does that on the
second core, and then reads the solution from the run's folder.
"""

import multiprocessing
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

from meanfield_cli.core.devices import threads
from meanfield_cli.core.forks import forks_allowed, in_background, may_fork
from meanfield_cli.events import Step
from meanfield_cli.io.loading import restored_outcome
from meanfield_cli.io.run_folder import RunFolder
from meanfield_cli.model.base import Problem
from meanfield_cli.problems.fit_functions import FitFunction
from meanfield_cli.settings import Settings
from meanfield_cli.solvers.outcome import Outcome

# This draws the plots, given the losses, the solution or None for a fitting test, and the result.
Plotter = Callable[[list[Step], Outcome | None, dict[str, Any]], None]
# A solve that outlasts the helper's imports by this long probably has networks, whose evaluation
# needs numba.
LONG_SECONDS = 2.0


@contextmanager
def plotter(
    folder: RunFolder, problem: Problem | FitFunction, settings: Settings
) -> Iterator[Plotter]:
    """Yield the function that draws the run's plots. Call it once the networks are in the folder.

    If no helper can be forked, or it fails, the plots are drawn in this process.
    """
    owner, (inbox, outbox) = os.getpid(), multiprocessing.Pipe(duplex=False)

    def draw_in_helper() -> bool:
        """Wait for the end of the solve, draw the plots, and return whether that was done."""
        if os.getpid() == owner:
            return False
        from meanfield_cli.io.display.plots import save_plots, warm_up

        warm_up()
        if not inbox.poll(LONG_SECONDS):
            from meanfield_cli.core.compiled import start_compiler

            start_compiler()
        losses, result = inbox.recv()
        with forks_allowed(True), threads(1):
            solution = None
            if isinstance(problem, Problem):
                solution = restored_outcome(folder, result, problem, settings, "cpu")
            save_plots(folder.plots, losses, solution)
        return True

    def draw(
        drawn_by_helper: Callable[[], bool] | None,
        losses: list[Step],
        solution: Outcome | None,
        result: dict[str, Any],
    ) -> None:
        with suppress(OSError):
            if drawn_by_helper and result.get("device", "cpu") == "cpu":
                outbox.send((losses, result))
                if drawn_by_helper():
                    return
        from meanfield_cli.io.display.plots import save_plots

        with threads(settings.threads):
            save_plots(folder.plots, losses, solution)

    with ExitStack() as stack, outbox:
        with inbox, threads(settings.threads):
            helper = stack.enter_context(in_background(draw_in_helper)) if may_fork() else None
        yield partial(draw, helper)
