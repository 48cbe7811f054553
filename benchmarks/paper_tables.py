"""This script writes docs/tables.md from the CSV files in benchmarks/results/paper/.

    python benchmarks/paper_tables.py

It solves nothing. To renew one of the files, run its experiment and then
`mfsolve table NAME -o benchmarks/results/paper/NAME.csv`.
"""

import textwrap
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from meanfield_cli.io.display.tabular import markdown_text

RESULTS = Path(__file__).resolve().parent / "results" / "paper"
PAGE = Path(__file__).resolve().parents[1] / "docs" / "tables.md"

# The measured columns, ordered so that each of ours stands beside the paper's. All other columns
# identify the row, and come first.
MEASURED_COLUMNS = (
    *("error", "paper error", "rounds", "paper rounds"),
    *("mean", "paper mean", "std", "paper std", "rms %", "paper rms %"),
    *("Z_0", "paper Z_0", "Z_0 off by %", "limit", "paper benchmark"),
    *("vs exact %", "vs limit %", "seconds", "seeds", "notes"),
)

INTRODUCTION = """\
<!-- benchmarks/paper_tables.py writes this page. Edit that script, and run it again. -->

# The paper's 14 tables

This page sets our results beside the printed ones, for every table of the paper by Germain,
Lauri\u00e8re, Pham and Warin, *DeepSets and their derivative networks for solving symmetric PDEs*.
Tables 1 to 6 fit known functions, and Tables 7 to 14 solve PDEs. [Reproducing the paper](paper.md)
explains the commands, and discusses where we differ from the paper and why.
[The paper's method](method.md) defines the networks and the algorithms.

Our runs use `train=fast`, and take about 4 hours in all as one-thread jobs on an AMD EPYC. The
fits stop at an error of 1e-5, or at a cap of 1 to 16 rounds. The paper's cap is 1000 or 5000
rounds, so a row that stopped at our cap does not show the best that its network can do. Raise the
cap with `problem.rounds`.

## How to read the columns

A row is one cell of the printed table. N is the number of particles, and N_T the number of time
steps. Columns whose names begin with `paper` are quoted from it, except for `paper rms %`, which
we compute from its mean and standard deviation.

| column | meaning |
| --- | --- |
| `variant` | The network. `deepset` and `pointnet` pool over the particles. `deepderset` outputs \
a gradient directly, and `ad_deepset` differentiates a DeepSet. `dense3` and `dense4` are \
feedforward networks with three and four layers of N + 10 units, or of 2N + 10 if `_wide`. |
| `changes` | The overrides of an extra row, which departs from the paper's settings. To reproduce \
it, add them and the row's cell to the first command, as in `N_T=15 N=100 scheme=second_order`. |
| `error` | The mean squared error of a fit, on fresh samples. Where the paper's entry is a range, \
it spans its four feedforward networks. |
| `rounds` | The rounds of training that a fit took. A round is 100 iterations of Adam. |
| `mean`, `std` | The mean and the standard deviation of the value at time 0, over the seeds. |
| `rms %` | The root mean square error $\\sqrt{b^2 + s^2}$, for the bias b and the standard \
deviation s. It is relative to the exact value for N \
particles. For the min/max problem it is relative to the limit of large N. |
| `vs exact %`, `vs limit %` | The signed error of our mean, against the exact value for N \
particles and against the limit. |
| `seconds` | The time of one run on a busy machine, without the check that estimates its error. |
| `seeds` | The number of finished runs, with seeds from 0. A seed that ran twice counts once. |
| `notes` | How many runs were [suspect](warnings.md), failed, were missing or stopped at the cap. |
"""


class Table(NamedTuple):
    """One table of the paper, under the name of the preset that reproduces it."""

    preset: str
    section: str
    title: str
    description: str


# In the paper's order, which gives them their numbers.
TABLES = (
    Table(
        "fit_activations",
        "3.2.1",
        "Fitting a smooth symmetric function",
        "Each network fits $\\exp(2m + 3m^3)$, where m is the mean of N = 100 particles (the "
        "paper's case 1). Among the rows that reach an error of 1e-5, fewer rounds are better. "
        "Among the others, compare the errors.",
    ),
    Table(
        "fit_nonsmooth",
        "3.2.1",
        "Fitting functions with kinks",
        "The networks fit the mean of a piecewise function (case 2) and a polynomial of the "
        "largest particle (case 3), with N = 100. The table shows that the pooling must suit the "
        "function: a DeepSet is best on the mean, and PointNet on the maximum.",
    ),
    Table(
        "fit_oscillating",
        "3.2.1",
        "Fitting an oscillating function",
        "The networks fit $\\cos(2s + 3s^2)$, where s is the sum of N = 1000 particles (case 4). "
        "An error near 0.5 is the variance of this function, and means that nothing was learned. "
        "The extra rows draw the particles from a narrower law, on which "
        "[the function can be fitted](departures.md#kept-as-printed).",
    ),
    Table(
        "fit_time",
        "3.2.2",
        "Fitting functions of time and the particles",
        "A DeepSet and a feedforward network, both with ReLU, fit "
        "[two functions](problems/fitting.md) of t and of N = 100 particles. Read it like Table 1.",
    ),
    Table(
        "fit_gradient_relu",
        "3.2.3",
        "Fitting gradients with ReLU",
        "The networks fit [three vector fields](problems/fitting.md), and the error is that of one "
        "of the N components. The first field is not a gradient, so `ad_deepset` cannot fit it.",
    ),
    Table(
        "fit_gradient_tanh",
        "3.2.3",
        "Fitting gradients with tanh",
        "This repeats Table 5 with the activation tanh. Compare the three networks within each "
        "field and N.",
    ),
    Table(
        "toy",
        "5.1",
        "The toy PDE in dimension 1000",
        "Three choices of network solve [a semilinear PDE](problems/toy.md) whose solution is "
        "known. `mean` is the value at time 0 and `Z_0` its derivative in one particle, each from "
        "a single run. The variant `dense3` needs 5 GB of memory and 7 GB of disk.",
    ),
    Table(
        "systemic_relu",
        "5.2",
        "Systemic risk with two ReLU networks",
        "One DeepSet learns the value of [the systemic risk problem](problems/systemic.md), and a "
        "second one is differentiated for its gradient. `vs exact %` is mostly the bias of the "
        "time step, and falls as N_T grows. `vs limit %` also holds the gap between N particles "
        "and infinitely many.",
    ),
    Table(
        "systemic_shared",
        "5.2",
        "Systemic risk with one ReLU network",
        "This repeats Table 8 with a single DeepSet, which gives both the value and the gradient. "
        "Compare `rms %` between the two tables to see what the second network adds.",
    ),
    Table(
        "systemic_tanh",
        "5.2",
        "Systemic risk with two tanh networks",
        "This repeats Table 8 with the activation tanh. If training is reliable, `std` is small "
        "and `rms %` falls steadily as N_T grows.",
    ),
    Table(
        "mean_variance",
        "5.3",
        "The mean-variance problem",
        "Algorithm 2 solves [a fully nonlinear PDE](problems/mean_variance.md), with ReLU for the "
        "value and tanh for the gradient. The exact value is known for each N, so `rms %` measures "
        "only the errors of the time step and of training.",
    ),
    Table(
        "min_lq_reference",
        "5.4",
        "Reference values for the min/max problem",
        "The table gives two independent values for each case of "
        "[the min/max linear-quadratic problem](problems/min_lq.md). `limit` and `paper benchmark` "
        "come from solvers on a one-dimensional grid. `mean` is the cost of a control that "
        "`scheme=global_policy` has trained, with N = 10,000 and N_T = 50.",
    ),
    Table(
        "min_lq_two_nets",
        "5.4",
        "The min/max problem with two networks",
        "Two ReLU DeepSets solve the four cases of Table 12. No exact value is known for finite N, "
        "so the errors are against the limit, and include the gap to it.",
    ),
    Table(
        "min_lq_shared",
        "5.4",
        "The min/max problem with one network",
        "This repeats Table 13 with a single DeepSet, which gives both the value and the gradient. "
        "Its errors are against the limit too.",
    ),
)


def figures(preset: str) -> pd.DataFrame:
    """Return the preset's stored table as text, so that every digit stays as it was recorded."""
    table = pd.read_csv(RESULTS / f"{preset}.csv", dtype=str).fillna("")
    if "changes" in table:
        # A hash may follow the overrides. It only tells stored runs apart.
        table["changes"] = table["changes"].str.replace(r" #\w+$", "", regex=True)
    labels = [name for name in table if name not in MEASURED_COLUMNS]
    return table[[*labels, *(name for name in MEASURED_COLUMNS if name in table)]]


def section(number: int, table: Table) -> str:
    """Return the Markdown of one table, with its description and its commands."""
    text = f"{table.description} The paper has this table in its section {table.section}."
    return (
        f"## Table {number}: {table.title}\n\n"
        f"{textwrap.fill(text, 100, break_long_words=False, break_on_hyphens=False)}\n\n"
        f"```\nmfsolve -m experiment={table.preset}\nmfsolve table {table.preset}\n```\n\n"
        f"{markdown_text(figures(table.preset))}"
    )


def page() -> str:
    """Return the text of docs/tables.md."""
    sections = [section(number, table) for number, table in enumerate(TABLES, 1)]
    return "\n".join([INTRODUCTION, *sections])


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
