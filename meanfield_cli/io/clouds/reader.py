"""Clouds files: one cloud a row, or a `cloud` column and one column a coordinate."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from meanfield_cli.core.values import require
from meanfield_cli.errors import InputError
from meanfield_cli.io.clouds.cells import INTEGER, NumberReader, Row, is_number, split_rows
from meanfield_cli.io.clouds.columns import (
    BROKEN_NUMBER,
    INDEX_NAMES,
    NAMELESS,
    coordinates,
    counts_up,
    named_columns,
)
from meanfield_cli.io.files import read_bytes
from meanfield_cli.io.text import decode

MAX_BYTES = 100_000_000
SUMMARIES = ("total", "totals", "grand total", "sum", "mean", "average")

Cloud = NDArray[np.float64]


def read_clouds(
    path: Path, d: int, N: int | None = None, decimal: str | None = None, called: Sequence[str] = ()
) -> list[Cloud]:
    """Arrays [particles, d]. `N`, the expected size, only settles what would be ambiguous.

    `called` are the names of the coordinates, if the model has its own.
    """
    require(path.is_file(), f"{path} is not a file")
    require(
        path.stat().st_size <= MAX_BYTES, f"{path} is over the limit of {MAX_BYTES // 10**6} MB"
    )
    content = read_bytes(path)
    binary = content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x93NUMPY", b"\x1f\x8b"))
    require(
        not binary, f"{path} is a spreadsheet, an archive or another binary file: save it as CSV"
    )
    try:
        return _parse(decode(content), d, N, decimal, called)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _parse(
    text: str, d: int, N: int | None, decimal: str | None, called: Sequence[str]
) -> list[Cloud]:
    rows, delimiter = split_rows(text, decimal, N if d == 1 else None)
    header, rows = _split_header(rows, d, N)
    width = len(header or rows[0].cells)
    if not header:
        width = Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    for row in rows:
        require(
            not any(row.cells[width:]), f"row {row.line} has {len(row.cells)} cells, not {width}"
        )
        row.cells = (row.cells + [""] * width)[:width]
    names = [name.lower() for name in header or [NAMELESS] * width]
    columns, label = named_columns(names, called) or coordinates(rows, names, d, N)
    values = _numbers(rows, columns, delimiter, decimal)
    if label is not None and len(columns) == d:
        return _grouped(values, rows, label)
    if len(columns) == d:
        return [values]
    require(
        d == 1, f"d = {d} needs a `cloud` column and {d} coordinate columns, not {len(columns)}"
    )
    require(
        label is None or len({row.cells[label] for row in rows}) == len(rows),
        f"it has {len(columns)} coordinate columns beside `cloud`, and this problem has d = 1",
    )
    return list(values[..., None])


def _split_header(rows: list[Row], d: int, N: int | None) -> tuple[list[str] | None, list[Row]]:
    """A row is never taken for a title or a header if it could be damaged data."""
    width = len(rows[-1].cells)

    def is_heading(row: Row) -> bool:
        filled = [cell for cell in row.cells if cell]
        numeric = [is_number(cell) or BROKEN_NUMBER.fullmatch(cell) is not None for cell in filled]
        return (
            bool(filled)
            and not numeric[0]
            and (not any(numeric) or len(filled) < width or len(row.cells) > width)
        )

    preamble = list(takewhile(lambda row: is_heading(row) or not any(row.cells), rows))
    while preamble and not any(preamble[-1].cells):
        preamble.pop()
    if len(preamble) == len(rows):
        raise InputError(
            f"it holds no numbers (row {rows[-1].line} starts with '{rows[-1].cells[0][:40]}')"
        )
    if width == 1 and len(rows) - len(preamble) != N and _may_be_a_value(preamble):
        line, text = preamble[-1].line, preamble[-1].cells[0][:40]
        raise InputError(
            f"row {line}, column 1 holds '{text}', not a finite number. "
            "If it is a heading, put a blank row above it"
        )
    above, rows = preamble[-1].cells if preamble else [], rows[len(preamble) :]
    if len(above) == width - 1 > 0 and (width > 2 or counts_up([row.cells[0] for row in rows])):
        return ["", *above], rows  # R leaves the row names without a heading
    if len(above) == width and (all(above[1:]) or width == 1):
        return above, rows
    if len(rows) > 1 and _is_numbered_header(rows, d, N):
        return rows[0].cells, rows[1:]
    return None, rows


def _may_be_a_value(preamble: list[Row]) -> bool:
    """In a single column, text just under a one-word heading stands where a number should."""
    if len(preamble) < 2 or preamble[-2].line + 1 < preamble[-1].line:
        return False
    return re.fullmatch(r"\S+", preamble[-2].cells[0]) is not None


def _is_numbered_header(rows: list[Row], d: int, N: int | None) -> bool:
    """pandas names columns 0, 1, 2, ..."""
    cells = rows[0].cells
    if len(cells) > 1 and cells[0].lower() in INDEX_NAMES and counts_up(cells[1:]):
        return True
    if not counts_up(cells) or cells == ["1"]:
        return False
    fractional = any(not INTEGER.fullmatch(cell) for row in rows[1:] for cell in row.cells)
    if len(cells) > 1 and fractional:
        return True
    if len(cells) == d and (N in (len(rows), len(rows) - 1) or not fractional):
        return len(rows) - 1 == N
    raise InputError(
        f"row {rows[0].line} may be a header of column numbers, or data: add named headings"
    )


def _numbers(rows: list[Row], columns: list[int], delimiter: str, decimal: str | None) -> Cloud:
    cells = [row.cells[n] for row in rows for n in columns]
    reader = NumberReader(cells, delimiter, decimal)
    values = [reader.read(cell) for cell in cells]
    if None in values:
        row, column = divmod(position := values.index(None), len(columns))
        found = (
            f"holds '{cells[position][:40]}', not a finite number"
            if cells[position]
            else "is empty"
        )
        raise InputError(f"row {rows[row].line}, column {columns[column] + 1} {found}")
    return np.array(values, dtype=float).reshape(len(rows), len(columns))


def _grouped(values: Cloud, rows: list[Row], label: int) -> list[Cloud]:
    members: dict[str, list[int]] = {}
    for n, row in enumerate(rows):
        missing = row.cells[label].lower() in ("", "nan", "na", "#n/a")
        require(not missing, f"row {row.line}, column {label + 1} names no cloud")
        require(
            row.cells[label].lower().rstrip(":") not in SUMMARIES,
            f"row {row.line} is headed '{row.cells[label]}', and is no particle: remove it",
        )
        members.setdefault(row.cells[label], []).append(n)
    return [values[indices] for indices in members.values()]
