"""This module parses the cells of a clouds file as numbers.

A number may have a decimal point or a decimal comma. Its thousands may be marked by the other of
those two, by a space or by an apostrophe.
"""

import math
import re
from collections.abc import Sequence

from meanfield_cli.core.values import require

# Apostrophes and spaces that may mark thousands. The last alternative is how `read_text` shows the
# non-breaking space of a Windows code page.
SPACERS = r"['\u2019 \u00a0\u202f]|\\xa0"
# The pattern of a number, for each decimal mark.
PATTERNS = {
    mark: re.compile(
        rf"[-+\u2212]?((\d+|[1-9]\d?\d?((?P<thousands>[{other}]|{SPACERS})\d\d\d)+)([{mark}]\d*)?"
        rf"|[{mark}]\d+)([eE][-+]?\d+)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
# Spreadsheets, pandas and typing mistakes leave these where a number should be, as in #N/A, nan or
# 1.2.3. A date does not match, and so counts as a word.
DAMAGED = re.compile(r"(?i)[-+]?(nan?|n/a|null|none|inf(inity)?|\.?\d(?!\d*[-/]\d+[-/])\S*)|#\S+")


def to_number(cell: str, mark: str) -> float:
    """Return the number that the cell holds with that decimal mark, or NaN if it holds none."""
    if not (match := PATTERNS[mark].fullmatch(cell)):
        return math.nan
    return float(
        cell.replace(match["thousands"] or "", "").replace(",", ".").replace("\u2212", "-")
    )


def marks_of(cell: str) -> str:
    """Return the decimal marks with which the cell is a number, which may be none or both."""
    return "".join(mark for mark, pattern in PATTERNS.items() if pattern.fullmatch(cell))


def is_word(cell: str) -> bool:
    """Return whether the cell holds text that is neither a number nor a damaged one."""
    return bool(cell) and not marks_of(cell) and not DAMAGED.fullmatch(cell)


def decimal_mark(cells: Sequence[str], separator: str) -> str:
    """Return the decimal mark that the cells use, which is "." or ",".

    A cell that is a number with only one of the marks, such as 0,5, decides. Without one, a cell
    such as 1.234 is taken to have decimals only if its mark is the usual one for the column
    `separator`, and nothing else suggests thousands marks.

    Raises:
        InputError: The cells mix both marks, or leave the mark ambiguous.
    """
    shown = {marks_of(cell): cell for cell in reversed(cells)}
    comma, point = shown.get(","), shown.get(".")
    require(not (comma and point), f"it mixes decimal commas ('{comma}') and points ('{point}')")
    if comma or point:
        return "," if comma else "."
    # Only whole numbers and cells like 1,234 or 1.234 are left. A program that prints three
    # decimals writes 950.000, so a bare 950 suggests thousands marks.
    usual = "," if separator == ";" else "."
    has_bare = separator != "," and any(re.fullmatch(r"-?\d\d\d?", cell) for cell in cells)
    doubtful = {",", "."} if has_bare else {",", "."} - {usual}
    for cell in filter(marks_of, cells):
        require(
            doubtful.isdisjoint(cell),
            f"'{cell}' may have a decimal mark or a thousands mark. For the first, write "
            f"'{cell}0'. For the second, save the file without thousands marks",
        )
    return "," if any("," in cell for cell in filter(marks_of, cells)) else "."
