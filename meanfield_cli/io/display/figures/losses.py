"""This module draws how a solve or a fitting test converged."""

from collections.abc import Sequence

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from meanfield_cli.events import Step
from meanfield_cli.io.display.figures.style import COLOURS
from meanfield_cli.solvers.outcome import Outcome
from meanfield_cli.solvers.solved import LossCurve


def draw_losses(losses: Sequence[Step], solution: Outcome | None, ax: Axes) -> pd.DataFrame:
    """Plot the losses, on a logarithmic scale if all are positive."""
    by_round = LossCurve.by_round(losses)._replace(y_label="mean squared error")
    points, x_label, y_label = solution.model.loss_curve(losses) if solution else by_round
    table = pd.DataFrame(points, columns=["step", "loss"])
    ax.plot(table["step"], table["loss"], ".-", color=COLOURS[0])
    if (table["loss"] > 0).all():
        ax.set_yscale("log")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel=x_label, ylabel=y_label)
    return table
