"""From delimited text to rows of cells, and from cells to numbers."""

import csv
import io
import re
from dataclasses import dataclass

from meanfield_cli.core.values import require
from meanfield_cli.errors import InputError

PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
COMMA = re.compile(r"[-+]?\d*,\d+([eE][-+]?\d+)?", re.ASCII)
INTEGER = re.compile(r"[-+]?\d+", re.ASCII)
# 1,234.5 and 1.234,5 and 1 234,5: here the grouping mark cannot be the decimal one.
GROUPED = re.compile(r"[-+]?\d{1,3}([,.' ])\d{3}(\1\d{3})*((?!\1)[.,]\d+)?", re.ASCII)
THOUSANDS_OR_DECIMAL = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}", re.ASCII)
TYPOGRAPHY = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\u2019": "'", "\u200b": ""}
)
SAMPLED_LINES = 20


@dataclass
class Row:
    line: int
    cells: list[str]


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in (PLAIN, COMMA, GROUPED))


def split_rows(text: str, decimal: str | None, expected: int | None) -> tuple[list[Row], str]:
    """The rows that hold anything, less empty columns on the right; and the delimiter."""
    # An unbreakable space within a number can only be a thousands mark.
    text = re.sub(r"(?<=\d)[\u00a0\u202f\u2009](?=\d{3}(?!\d))", "'", text)
    text = re.sub(r"(?m)^[ \t]*#(?![A-Z/]+[!?]|N/A|DIV/0!).*$", "", text.translate(TYPOGRAPHY))
    declared = re.match(r'\s*"?sep=(.)"?\n', text)
    if declared:
        text = "\n" * declared[0].count("\n") + text[declared.end() :]
    delimiter = declared[1] if declared else _delimiter(text, decimal, expected)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"row {reader.line_num} is not CSV ({error})") from error
    lines = text.split("\n")
    # A quoted empty cell on its own is how pandas writes NaN in a single column.
    rows = [row for row in rows if any(row.cells) or lines[row.line - 1].strip() == '""']
    require(bool(rows), "the file is empty")
    last = max(max((n for n, cell in enumerate(row.cells) if cell), default=0) for row in rows)
    headed = not any(map(is_number, rows[0].cells))
    labelled = len({row.cells[0] for row in rows}) <= len(rows) / 2
    if last > 0 and not (headed or labelled) and all(len(row.cells) == expected for row in rows):
        return rows, delimiter  # here an empty last column is missing data
    return [Row(row.line, row.cells[: last + 1]) for row in rows], delimiter


def _delimiter(text: str, decimal: str | None, expected: int | None) -> str:
    lines = [line.strip(" ") for line in text.split("\n") if line.strip()]
    numeric = [line for line in lines if not re.search(r"[A-DF-Za-df-z]", line)]
    sample = [re.sub(r'"[^"]*"', "0", line) for line in (numeric or lines)[-SAMPLED_LINES:]]
    for mark in "\t;|":
        if any(mark in line for line in sample):
            return mark
    if any(re.search(r"\d +[-+.\d]", line) for line in sample):
        heading = lines[: lines.index(numeric[0])][-1:] if numeric else lines[:1]
        return _beside_spaces(heading, numeric or lines[1:], expected)
    if not any("," in line for line in sample):
        return ","
    if any("'" in line for line in sample) and all(map(is_number, sample)):
        return ";"
    if decimal is not None:
        return ";" if decimal == "," and '"' not in "".join(numeric) else ","
    if not all(COMMA.fullmatch(line) or INTEGER.fullmatch(line) for line in numeric or [""]):
        return ","
    # Lines such as 0,25: one number with a decimal comma, or two whole numbers?
    above = lines[: lines.index(numeric[0])]
    if above:
        return "," if "," in above[-1] else ";"
    if any(INTEGER.fullmatch(line) or re.search(r",0\d|^-0,", line) for line in numeric):
        return ";"
    raise InputError(
        f"'{numeric[0]}' is either one number with a decimal comma or two whole numbers: "
        "add a header row, or write decimal points"
    )


def _beside_spaces(heading: list[str], lines: list[str], expected: int | None) -> str:
    """The delimiter, where spaces stand between digits: they may be thousands marks."""
    lines = [re.sub(r'"[^"]*"', "0", line) for line in lines]
    commas = heading[0].count(",") if heading else 0
    if commas and all(line.count(",") == commas for line in lines):
        return ","
    if not all(is_number(line) for line in lines):
        cells = [cell.strip() for line in lines for cell in line.split(",") if cell.strip()]
        pointed = any("." in cell for cell in cells)
        return "," if pointed and all(map(is_number, cells)) and len(cells) > len(lines) else " "
    widths = {len(line.split()) for line in lines}
    headings = len(heading[0].split()) if heading else None
    if len(widths) > 1 or headings == 1 or any(re.search(r" 0\d", line) for line in lines):
        return ";"
    if headings is None and expected in (len(lines), *widths) and len(lines) not in widths:
        return ";" if len(lines) == expected else " "
    require(
        headings in widths and not re.search(r"[(\[]", heading[0]),
        f"'{lines[0]}' is either one number with a space for thousands, or several numbers: "
        "add a header row with one word a column, or remove the spaces",
    )
    return " "


class NumberReader:
    """Reads every cell of a file by the one convention that its cells show."""

    def __init__(self, cells: list[str], delimiter: str, decimal: str | None) -> None:
        unusual = [cell for cell in cells if not PLAIN.fullmatch(cell) and is_number(cell)]
        self.decimal = decimal or (self._convention(cells, unusual, delimiter) if unusual else ".")

    @staticmethod
    def _convention(cells: list[str], unusual: list[str], delimiter: str) -> str:
        def shows_decimal(cell: str, mark: str) -> bool:
            swapped = cell if mark == "," else cell.translate(str.maketrans(",.", ".,"))
            last = re.search(r"(?<![,]\d{3}),\d+([eE][-+]?\d+)?$", swapped)
            return bool(last) and is_number(cell) and not THOUSANDS_OR_DECIMAL.fullmatch(swapped)

        comma = next((cell for cell in unusual if shows_decimal(cell, ",")), None)
        point = next((cell for cell in cells if shows_decimal(cell, ".")), None)
        require(
            not (comma and point), f"it mixes decimal commas ('{comma}') and points ('{point}')"
        )
        if comma or point or not any("," in cell for cell in unusual):
            return "," if comma else "."
        require(
            delimiter == ";",
            f"the comma in '{unusual[0]}' may be a decimal mark or a thousands mark: "
            "write decimal points and no thousands marks",
        )
        return ","

    def read(self, cell: str) -> float | None:
        """None for anything but a finite number."""
        if self.decimal == "," or not PLAIN.fullmatch(cell):
            if not is_number(cell):
                return None
            grouping = "." if self.decimal == "," else ","
            if grouping in cell and not GROUPED.fullmatch(cell):
                return None
            cell = re.sub(f"[{grouping}' ]", "", cell).replace(",", ".")
        value = float(cell) if PLAIN.fullmatch(cell) else None
        return value if value is not None and abs(value) < float("inf") else None
