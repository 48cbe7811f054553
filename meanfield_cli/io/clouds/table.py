"""A delimited text as a table. Its first rows show the layout, and pandas reads all of it."""

import csv
import io
import re
import warnings
from itertools import islice
from typing import Any

import pandas as pd

from meanfield_cli.core.values import require
from meanfield_cli.io.clouds.numbers import is_word, marks_of

# No text holds this control character, so as a separator it gives a single column.
SINGLE_COLUMN = "\x1f"
SEPARATORS = (SINGLE_COLUMN, "\t", ";", "|", ",", " ")
SAMPLED_ROWS, SAMPLED_WIDE_ROWS, SAMPLED_BYTES = 100, 8, 1000
# Reading in pieces saves memory, but is slow for more columns than this.
WIDEST_IN_PIECES = 1000
# A spreadsheet's error, such as #N/A, and a first heading "#" do not start a comment.
COMMENT = re.compile(r"(?m)^[ \t]*#(?![A-Z/0]+[!?]|N/A|[,;\t]).*")
# Before version 3.1, pandas rounds the last digit of a number wrongly unless it is told not to.
IS_EXACT = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
NO_HEADING = "?"

TextRows = list[list[str]]


class Table:
    """`frame` holds the data by the file's row numbers, and `sample` its first rows as text.

    `headings` are in lower case. The expected size `N` of a cloud only settles what is ambiguous.
    """

    def __init__(self, text: str, N: int | None, decimal: str | None) -> None:
        is_binary = "\0" in text or text.startswith("PK\x03\x04")
        require(not is_binary, "it is a spreadsheet or another binary file: save it as CSV")
        declared = re.match(r'"?sep=(.)"?(?=\n)', text)
        text = text[declared.end() :] if declared else text
        text = COMMENT.sub("", text) if "#" in text else text
        # A lone "" is how pandas writes NaN in a single column. It must not pass for a blank row.
        self.content = re.sub(r'\n""(?=\n|\Z)', '\n" "', text).encode()
        self.separator = declared[1] if declared else _separator(self.content, N, decimal)
        rows = _first_rows(self.content, self.separator)
        header, sample = _split_header(list(rows.values()))
        self.skipped, width = list(rows)[-len(sample)], max(len(header), len(sample[0]))
        self.sample = [row + [""] * (width - len(row)) for row in sample]
        self.headings = [cell.lower() for cell in header] + [NO_HEADING] * (width - len(header))
        has_commas = any("," in cell and marks_of(cell) == "," for row in sample for cell in row)
        self.decimal = decimal or ("," if has_commas else ".")
        self.frame = self.read(decimal=self.decimal)
        if width == 1 and len(self.frame) == N:
            return
        if width == 1 and header and (above := rows.get(self.skipped - 2)):
            require(" " in above[0], f"row {self.skipped} is a damaged number or a second heading")
        if not header and sample[1:] and sample[0][0] == "0" and counts_up(sample[0]):
            # pandas numbers the columns by default.
            is_whole = all(cell.lstrip("-").isdigit() for row in sample for cell in row)
            is_header = len(self.frame) - 1 == N if width == 1 else not is_whole
            require(
                is_header or (is_whole and width == 1),
                "its first row may number the columns or be data: add named headings",
            )
            self.skipped += is_header
            self.frame, self.sample = self.frame.iloc[int(is_header) :], self.sample[is_header:]

    def read(self, **options: Any) -> pd.DataFrame:
        """Read the data. A column with any cell that pandas cannot convert is left as text."""
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            frame = pd.read_csv(
                io.BytesIO(self.content),
                sep=r"\s+" if self.separator == " " else self.separator,
                names=range(len(self.headings)),
                skiprows=self.skipped,
                skipinitialspace=True,
                skip_blank_lines=False,
                keep_default_na=False,
                na_values=[""],
                low_memory=len(self.headings) <= WIDEST_IN_PIECES,
                **options | ({} if IS_EXACT else {"float_precision": "round_trip"}),
            )
        frame.index += self.skipped + 1
        return frame.dropna(how="all") if frame[0].hasnans else frame


def counts_up(cells: list[str]) -> bool:
    """Return whether the cells are 0, 1, 2, ... or 1, 2, 3, ..."""
    return any(all(cell == str(n) for n, cell in enumerate(cells, start)) for start in (0, 1))


def _first_rows(content: bytes, separator: str, length: int | None = None) -> dict[int, list[str]]:
    """Return the first filled rows by their positions, with each line cut to that `length`."""
    lines = (line[:length].decode(errors="ignore").strip(" \n") for line in io.BytesIO(content))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows = enumerate([cell.strip() for cell in row] for row in reader)
    is_wide = len(content) > SAMPLED_BYTES * SAMPLED_ROWS * (content.count(b"\n") + 1)
    count = SAMPLED_WIDE_ROWS if is_wide else SAMPLED_ROWS
    return dict(islice(((n, row) for n, row in rows if any(row)), count))


def _separator(content: bytes, N: int | None, decimal: str | None) -> str:
    """Return the separator that puts the most digits into numbers.

    `csv.Sniffer` would silently take a decimal comma or a thousands mark for a separator.
    """
    readings = {s: list(_first_rows(content, s, SAMPLED_BYTES).values()) for s in SEPARATORS}
    digits = {separator: _digits(rows) for separator, rows in readings.items()}
    best, *tied = (each for each in SEPARATORS if digits[each] == max(digits.values()))
    lines = [row[0] for row in readings[SINGLE_COLUMN]]
    start = next((n for n, line in enumerate(lines) if marks_of(line)), None)
    if best != SINGLE_COLUMN or start is None:
        return best
    # In a tie every line reads as one number, and as several too.
    for rival in (each for each in tied if all(row[1:] for row in readings[each][start:])):
        width = len(readings[rival][-1])
        headings = len(readings[rival][start - 1]) if start else 0
        is_headed = headings == width or (decimal == "." and headings != 1)
        if (rival == "," and is_headed) or (width == N and width > 2):
            return rival
        require(
            (headings == 1 and (width == 2 or rival == " "))
            or (rival == "," and decimal is not None),
            f"'{lines[start]}' is either one number, with a decimal comma or a thousands mark, or "
            "several: give each column a heading of one word, and separate columns by commas",
        )
    return best


def _digits(rows: TextRows) -> int:
    """Count the digits of the numbers in the later half of the rows, which leaves out titles."""
    # A leading zero, as in the 05 of 0,05, shows that a number has been cut in two.
    cells = (
        cell for row in rows[len(rows) // 2 :] for cell in row if not re.match(r"0\d|-0$", cell)
    )
    return sum(map(str.isdigit, "".join(filter(marks_of, cells))))


def _split_header(rows: TextRows) -> tuple[list[str], TextRows]:
    """Return the header, which may be empty, and the data. A row that may be damaged is data."""
    require(bool(rows), "the file is empty")
    counts = [sum(not is_word(cell) for cell in row[:SAMPLED_ROWS] if cell) for row in rows]
    require(any(counts), f"it holds no numbers (its last row starts with '{rows[-1][0][:40]}')")
    # A title such as "Export, 2024" starts with a word, and has few numbers.
    start = next(
        n for n, count in enumerate(counts) if 2 * count > is_word(rows[n][0]) * counts[-1]
    )
    header, (first, *rest) = (
        rows[start - 1] if start and not counts[start - 1] else [],
        rows[start:],
    )
    has_row_names = counts_up([row[0] for row in rows[start:]]) or is_word(first[0])
    if has_row_names and len(header) == len(first) - 1 > 0 and first[-1]:
        return ["", *header], rows[start:]  # R gives its row names no heading.
    # A header names every column of numbers but an index, and a title does not.
    if header and sum(map(bool, header)) + (not header[0]) >= counts[start]:
        return header, rows[start:]
    # pandas numbers the columns by default, here beside an index or a column of remarks.
    numbers = [cell for cell in first if cell and not is_word(cell)]
    is_numbered = numbers[0] == "0" and counts_up(numbers)
    is_numbered &= not first[0] or 1 < len(numbers) < sum(map(bool, first))
    if rest and is_numbered:
        return [""] * (len(rest[0]) - len(first)) + first, rest
    return [], rows[start:]
