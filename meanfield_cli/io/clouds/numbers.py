"""This module parses the cells of a clouds file as numbers.

A number may have a decimal point or a decimal comma. Its thousands may be marked by the other of
those two, by a space or by an apostrophe.
"""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from meanfield_cli.core.arrays import Array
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
# This table makes all digits alike, which leaves the form of a number.
ANY_DIGIT = bytes.maketrans(b"023456789", b"111111111")
# A zero after one of these stays distinct from the other digits, as a byte that UTF-8 never uses.
BEFORE_KEPT_ZERO = [text.encode() for text in ("\0", "-", "+", "\u2212", r"\xa")]
# This many cells of text are converted at a time.
BLOCK = 200_000


def converted(frame: pd.DataFrame, mark: str) -> tuple[Array, list[str]]:
    """Return the frame's numbers [rows, columns], and an example of each form of its text cells.

    Text is read with that decimal mark, and gives NaN if it is no number. The cells that are
    numbers already are kept.
    """
    is_text = np.array([dtype.kind not in "iuf" for dtype in frame.dtypes])
    if not is_text.any():
        return frame.to_numpy(float, copy=True), []
    values, examples = np.empty(frame.shape), dict[bytes, str]()
    values[:, ~is_text] = frame.iloc[:, ~is_text].to_numpy(float)
    # The cells are taken a block at a time, since each one is a Python object.
    width = max(BLOCK // len(frame), 1)
    for start in range(0, is_text.sum(), width):
        columns = np.flatnonzero(is_text)[start : start + width]
        for first in range(0, len(frame), BLOCK):
            cells = frame.iloc[first : first + BLOCK, columns].to_numpy(object)
            found = _from_objects(cells.ravel(), mark, examples)
            values[first : first + BLOCK, columns] = found.reshape(cells.shape)
    return values, list(examples.values())


def _from_objects(cells: Array, mark: str, examples: dict[bytes, str]) -> Array:
    """Convert a mix of numbers and texts, and add a cell of each new form to `examples`.

    Cells of one form differ only in their digits, apart from a leading zero. A large file has few
    forms, and only one cell of each is matched against the pattern of a number.
    """
    is_text = ~np.fromiter(map({int, float}.__contains__, map(type, cells)), bool, len(cells))
    values = np.full(len(cells), np.nan)
    values[~is_text] = cells[~is_text]
    texts = list(map(str.strip, map(str, cells[is_text].tolist())))
    if not texts:
        return values
    # A file with a null character is refused as binary, so that can separate the cells.
    content = ("\0" + "\0".join(texts)).encode()
    for before in BEFORE_KEPT_ZERO:
        content = content.replace(before + b"0", before + b"\xff")
    forms = content.translate(ANY_DIGIT).split(b"\0")[1:]
    found = dict(zip(reversed(forms), reversed(texts), strict=True))
    examples |= {form: cell for form, cell in reversed(found.items()) if form not in examples}
    matches = {form: PATTERNS[mark].fullmatch(cell) for form, cell in found.items()}
    if not all(matches.values()):
        texts = [cell if matches[form] else "nan" for form, cell in zip(forms, texts, strict=True)]
    joined = "\0".join(texts)
    for thousands in {match["thousands"] or "" for match in matches.values() if match}:
        joined = joined.replace(thousands, "")
    plain = joined.replace(",", ".").replace("\u2212", "-").split("\0")
    values[is_text] = np.fromiter(map(float, plain), float, len(plain))
    return values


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
