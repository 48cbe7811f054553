"""This module draws impulse responses, with a panel for each column."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from meanfield_cli.core.values import one_of
from meanfield_cli.io.display.canvas import Chart
from meanfield_cli.io.display.figures import style
from meanfield_cli.io.display.figures.population import Population
from meanfield_cli.io.display.figures.series import column_label

# By default at most this many columns are drawn.
MOST_PANELS = 8
# The time axis ends once each response stays within this share of its peak from its limit.
FADED = 0.03


def moving_columns(table: pd.DataFrame) -> list[str]:
    """Return the prices and observables, and then the means, whose response exceeds its error."""
    names = [name for name in table if f"{name}_ci95" in table]
    means = [name for name in names if name.endswith("_mean") and name[:-4] + "std" in names]
    moments = {name[:-4] + part for name in means for part in ("mean", "std")}
    others = [name for name in names if name not in moments]
    chosen = [*others, *(name for name in means if name[:-5] not in others)]
    moving = [
        name for name in chosen if (table[name].abs() > 3 * table[f"{name}_ci95"]).mean() > 0.1
    ]
    return (moving or chosen)[:MOST_PANELS]


def response_chart(
    population: Population, table: pd.DataFrame, names: Sequence[str] | None
) -> Chart:
    """Return the chart of those columns of a response's `table`, or of those that move."""
    known = [name for name in table if f"{name}_ci95" in table]
    shown = [one_of("statistic", name, known) for name in names or moving_columns(table)]
    table = table.sort_index()
    gaps = (table[shown] - table[shown].iloc[-1]).abs()
    is_moving = (gaps >= FADED * gaps.max()).any(axis=1).to_numpy()
    drawn = table.iloc[: np.flatnonzero(is_moving)[-1] + 2]

    def draw(axes: list[Axes]) -> pd.DataFrame:
        for ax, name in zip(axes, shown, strict=True):
            values, errors, colour = drawn[name], drawn[f"{name}_ci95"], style.COLOURS[0]
            ax.axhline(0, color="grey", linewidth=0.6)
            ax.plot(values, color=colour, marker="o" if len(drawn) == 1 else "")
            ax.fill_between(
                drawn.index, values - errors, values + errors, color=colour, alpha=0.18, linewidth=0
            )
            ax.set(xlabel="time since the shock", title=column_label(population, name))
            ax.margins(x=0)
        axes[0].set_ylabel("change from the stationary state")
        return table.reset_index()

    return Chart(len(shown), draw)
