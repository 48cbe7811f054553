"""This module parses delimited text into a table.

The separator, the header and the decimal mark are inferred from the first rows. pandas then reads
the whole text with those choices.
"""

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
# The layout is inferred from this many rows, or from the second number of rows if they are very
# long. The separator is inferred from this many bytes of each.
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
    """This is the content of a delimited text, without its comments, titles and blank rows.

    `N` is the expected size of a cloud, or None, and only settles what would be ambiguous.
    `decimal` is the decimal mark, or None to infer it. A text that is binary, holds no numbers or
    is ambiguous raises InputError.

    Attributes:
        frame: The data. Columns are numbered from 0, and rows by their numbers in the file, from 1.
        sample: The first rows of the data, as text.
        headings: The heading of each column in lower case, or NO_HEADING where there is none.
        separator: The character between two cells.
        decimal: The decimal mark with which `frame` was read.
        skipped: The number of rows before the data.
        content: The text without its comments, in UTF-8.
    """

    def __init__(self, text: str, N: int | None, decimal: str | None) -> None:
        is_binary = "\0" in text or text.startswith("PK\x03\x04")
        require(not is_binary, "it is a spreadsheet or another binary file: save it as CSV")
        # Excel may declare the separator in a first line such as `sep=;`.
        declared = re.match(r'"?sep=(.)"?(?=\n)', text)
        text = text[declared.end() :] if declared else text
        text = COMMENT.sub("", text) if "#" in text else text
        # A lone "" is how pandas writes NaN in a single column. It must not pass for a blank row.
        self.content = (re.sub(r'\n""(?=\n|\Z)', '\n" "', text) if '"' in text else text).encode()
        self.separator = declared[1] if declared else _separator(self.content, N, decimal)
        rows = _first_rows(self.content, self.separator)
        header, sample = _split_header(list(rows.values()))
        self.skipped, width = list(rows)[-len(sample)], max(len(header), len(sample[0]))
        self.sample = [row + [""] * (width - len(row)) for row in sample]
        self.headings = [cell.lower() for cell in header] + [NO_HEADING] * (width - len(header))
        has_commas = any("," in cell and marks_of(cell) == "," for row in sample for cell in row)
        self.decimal = decimal or ("," if has_commas else ".")
        self.frame = self.read(decimal=self.decimal)
        # A single column of exactly N rows is one whole cloud, so its header is not in doubt.
        if width == 1 and len(self.frame) == N:
            return
        # A title has several words. Under a single word, the header may be a mistyped number.
        if width == 1 and header and (above := rows.get(self.skipped - 2)):
            require(" " in above[0], f"row {self.skipped} is a damaged number or a second heading")
        if not header and sample[1:] and sample[0][0] == "0" and counts_up(sample[0]):
            # A first row 0, 1, 2, ... may be the headings that pandas writes by default.
            is_whole = all(cell.lstrip("-").isdigit() for row in sample for cell in row)
            is_header = len(self.frame) - 1 == N if width == 1 else not is_whole
            require(
                is_header or (is_whole and width == 1),
                "its first row may number the columns or be data: add named headings",
            )
            self.skipped += is_header
            self.frame, self.sample = self.frame.iloc[int(is_header) :], self.sample[is_header:]

    def read(self, **options: Any) -> pd.DataFrame:
        """Return the data as a DataFrame, passing the `options` on to `pandas.read_csv`.

        A column with any cell that pandas cannot convert is left as text. Empty rows are dropped.
        """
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
    """Return the cells of the first rows that are not empty, keyed by the row's position from 0.

    Each line is first cut to `length` bytes, if that is given.
    """
    lines = (line[:length].decode(errors="ignore").strip(" \n") for line in io.BytesIO(content))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows = enumerate([cell.strip() for cell in row] for row in reader)
    is_wide = len(content) > SAMPLED_BYTES * SAMPLED_ROWS * (content.count(b"\n") + 1)
    count = SAMPLED_WIDE_ROWS if is_wide else SAMPLED_ROWS
    return dict(islice(((n, row) for n, row in rows if any(row)), count))


def _separator(content: bytes, N: int | None, decimal: str | None) -> str:
    """Return the separator under which the most digits of the first rows belong to valid numbers.

    `csv.Sniffer` is not used, since it would silently take a decimal comma or a thousands mark for
    a separator. A line such as 1,5 may be one number or two. The headings, the given `decimal` mark
    or the expected size `N` must then decide, or InputError is raised.
    """
    readings = {s: list(_first_rows(content, s, SAMPLED_BYTES).values()) for s in SEPARATORS}
    digits = {separator: _digits(rows) for separator, rows in readings.items()}
    best, *tied = (each for each in SEPARATORS if digits[each] == max(digits.values()))
    lines = [row[0] for row in readings[SINGLE_COLUMN]]
    start = next((n for n, line in enumerate(lines) if marks_of(line)), None)
    if best != SINGLE_COLUMN or start is None:
        return best
    # If another separator ties with the single column, each line reads both as one number and as
    # several.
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
    """Return the header, which may be empty, and the rows of data. Titles above them are dropped.

    A row that may hold damaged numbers counts as data, so that it is reported and not silently
    lost.
    """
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
