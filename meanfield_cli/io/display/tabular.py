"""This module prints a table on the terminal, or formats it as CSV, Markdown or LaTeX.

Each format escapes the cells, so that a user's text is never read as markup or as a formula.
"""

import re
from typing import Any

import pandas as pd
from rich import box
from rich.table import Table
from rich.text import Text

from meanfield_cli.io.display.terminal import console

# A spreadsheet reads a cell that starts like this as a formula, unless it is a NUMBER.
FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
NUMBER = re.compile(r"[-+]?\d+\.?\d*(e[-+]?\d+)?%?")
# A cell with a value and its error looks like this. Below that error, the zeros are hard to count.
ESTIMATE, TINY_ERROR = re.compile(r"(-?[\d.]+) \u00b1 (\d+\.?\d*)", re.ASCII), 1e-4
# The replacement for each character that is special in LaTeX.
LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "\u00b1": r"$\pm$",
    "[": "{[}",
    "]": "{]}",
}
LATEX |= {character: f"\\{character}" for character in "&%$#_{}"}


def _text(column: str, value: Any) -> str:
    """Return one cell as text on a single line, which is empty for a missing value.

    The column's name sets the precision of a float: percentages, seconds and errors get fewer
    digits.
    """
    if pd.isna(value):
        return ""
    if not isinstance(value, float):
        return " ".join(str(value).split())
    if column.endswith("%"):
        return f"{value:.3f}"
    if column == "seconds":
        return f"{value:.1f}"
    return f"{value:.2g}" if column.endswith(("std", "error")) else f"{value:.6g}"


def _texts(table: pd.DataFrame) -> list[list[str]]:
    """Return the table as rows of formatted cells, with the header first."""
    columns = [[_text(str(name), value) for value in values] for name, values in table.items()]
    return [[str(name) for name in table.columns], *map(list, zip(*columns, strict=True))]


def print_table(table: pd.DataFrame) -> None:
    """Print the table with its columns aligned to the right, and without its index."""
    header, *rows = _texts(table)
    view = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for name in header:
        view.add_column(Text(name), justify="right", no_wrap=True)
    for row in rows:
        view.add_row(*map(Text, row))
    # Rich would shorten cells to fit the terminal. A wrapped line is better than a cut number.
    output = console()
    output.width = 10_000
    output.print(view)


def csv_text(table: pd.DataFrame) -> str:
    """Return the table as CSV, with numbers in full precision and without its index.

    Text that a spreadsheet would run as a formula is prefixed with an apostrophe.
    """

    def defused(value: Any) -> Any:
        is_formula = isinstance(value, str) and FORMULA.match(value) and not NUMBER.fullmatch(value)
        return f"'{value}" if is_formula else value

    safe = table.rename(columns=defused)
    for n, dtype in enumerate(table.dtypes):
        if dtype.kind not in "biuf":
            safe.isetitem(n, table.iloc[:, n].map(defused))
    return str(safe.to_csv(index=False, lineterminator="\n"))


def markdown_text(table: pd.DataFrame) -> str:
    """Return the table in Markdown, with its numbers rounded for display."""
    special = re.compile(r"[\\|*`<>\[\]&~$]|(?<!\w)_|_(?!\w)")
    header, *rows = [[special.sub(r"\\\g<0>", cell) for cell in row] for row in _texts(table)]
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *rows))


def _concise(column: tuple[str, ...]) -> list[str]:
    """Return a column in which estimates are written as 0.0269508(39), if any has a tiny error.

    The digits in brackets are the error, in units of the value's last digit.
    """
    found = [ESTIMATE.fullmatch(cell) for cell in column]
    if not any(match and 0 < float(match[2]) < TINY_ERROR for match in found):
        return list(column)
    return [
        f"{match[1]}({int(match[2].replace('.', ''))})" if match and float(match[2]) else cell
        for cell, match in zip(column, found, strict=True)
    ]


def _latex_cell(cell: str) -> str:
    """Return a cell with its special characters escaped, and a true minus before a number."""
    return re.sub(r"^-(?=\d)", "$-$", cell.translate(str.maketrans(LATEX)))


def latex_text(table: pd.DataFrame) -> str:
    """Return the table as a LaTeX `tabular`, with its numbers rounded for display."""
    columns = map(_concise, zip(*_texts(table), strict=True))
    header, *rows = [
        " & ".join(map(_latex_cell, row)) + r" \\" for row in zip(*columns, strict=True)
    ]
    lines = [
        rf"\begin{{tabular}}{{{'r' * len(table.columns)}}}",
        r"\hline",
        header,
        r"\hline",
        *rows,
    ]
    return "\n".join([*lines, r"\hline", r"\end{tabular}", ""])


WRITERS = {"csv": csv_text, "markdown": markdown_text, "latex": latex_text}
