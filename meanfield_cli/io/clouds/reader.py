"""This module reads a clouds file into arrays.

A file has one of two layouts. In the first, each row is a particle, with a column for each
coordinate and an optional `cloud` column that groups the rows. In the second, which needs d = 1,
each row is a cloud, with a column for each particle.
"""

import csv
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from meanfield_cli.core.values import require
from meanfield_cli.errors import InputError
from meanfield_cli.io.clouds.columns import coordinates
from meanfield_cli.io.clouds.numbers import converted, decimal_mark
from meanfield_cli.io.clouds.table import SAMPLED_ROWS, Table
from meanfield_cli.io.files import read_text
from meanfield_cli.model.coordinates import free_lines
from meanfield_cli.model.samples import law_columns, samples_of

# A larger file is refused, since all of it is held in memory.
MAX_BYTES = 100_000_000

Cloud = NDArray[np.float64]


def read_clouds(
    path: Path, d: int, N: int | None = None, decimal: str | None = None, called: Sequence[str] = ()
) -> list[Cloud]:
    """Return the file's clouds in the order in which they first appear, as arrays [particles, d].

    Args:
        path: The file.
        d: The number of coordinates of a particle.
        N: The expected size of a cloud. It only settles what would be ambiguous, and clouds of
            other sizes are returned too.
        decimal: The decimal mark, "." or ",". By default it is inferred.
        called: The names of the coordinates, if the model has its own.

    Raises:
        InputError: The file is missing, too large, damaged or ambiguous.
    """
    with _opened(path, N if d == 1 else None, decimal) as table:
        columns, label = _layout(table, d, N, called)
        values = _numbers(table, columns, decimal)
        if len(columns) > d or label is None:
            return list(values[..., None]) if len(columns) > d else [values]
        labels = table.frame[label]
        require(not labels.hasnans, f"row {labels.isna().idxmax()} names no cloud")
    clouds = pd.factorize(labels if labels.dtype.kind in "iuf" else labels.astype(str))[0]
    return np.split(values[np.argsort(clouds, kind="stable")], np.bincount(clouds).cumsum()[:-1])


def read_samples(path: Path, d: int, called: Sequence[str] = ()) -> Cloud:
    """Return equally likely points [count, d] that represent the law in a file.

    A clouds file gives all its particles, pooled over the clouds. A table with a column `mass` and
    a column for each named coordinate gives its rows, each repeated in proportion to its mass.
    `called` holds the names of the coordinates, if the model has its own.
    """
    names = [name.lower() for name in called or free_lines(d)]
    with _opened(path, None, None) as table:
        headings = table.headings
        if headings.count("mass") <= names.count("mass") or not set(names) <= set(headings):
            return _numbers(table, _layout(table, d, None, called)[0], None).reshape(-1, d)
        columns = law_columns(headings, names)
        law = pd.DataFrame(_numbers(table, columns, None), columns=[headings[n] for n in columns])
        return np.asarray(samples_of(law, names))


@contextmanager
def _opened(path: Path, N: int | None, decimal: str | None) -> Iterator[Table]:
    """Yield the file's table, and prefix the file's path to any error about its content."""
    require(path.is_file(), f"{path} is not a file")
    require(path.stat().st_size <= MAX_BYTES, f"{path} is over the limit of {MAX_BYTES / 1e6:g} MB")
    try:
        yield Table(read_text(path), N, decimal)
    except (InputError, csv.Error, pd.errors.ParserError) as error:
        raise InputError(f"{path}: {str(error).split('C error: ')[-1].strip()}") from error


def _layout(
    table: Table, d: int, N: int | None, called: Sequence[str]
) -> tuple[list[int], int | None]:
    """Return the columns of coordinates and the column of labels, after checking their number.

    There must be d columns of coordinates. If d is 1 there may be more, provided that each row is a
    cloud of its own.
    """
    columns, label = coordinates(table, d, N, [name.lower() for name in called])
    is_wide = d == 1 < len(columns) and (label is None or table.frame[label].is_unique)
    require(
        len(columns) == d or is_wide,
        f"d = {d} needs a `cloud` column and {d} of coordinates, not {len(columns)}",
    )
    return columns, label


def _numbers(table: Table, columns: list[int], decimal: str | None) -> Cloud:
    """Return those columns as an array [rows, columns] of finite numbers.

    Raises:
        InputError: A cell is empty or is not a finite number. The message names the first such
            cell.
    """
    # pandas has converted all the cells but those with thousands marks or damage. The file is read
    # again as text only if the first rows and those cells do not confirm its decimal mark, or to
    # quote a cell that has overflowed.
    frame, mark = table.frame[columns], decimal
    sample = [row[n] for row in table.sample for n in columns[:SAMPLED_ROWS]]
    values, examples = converted(frame, table.decimal)
    try:
        mark = mark or decimal_mark(sample + examples, table.separator)
    except InputError:
        if not examples:
            raise
    if mark != table.decimal or np.isinf(values).any():
        frame = table.read(dtype=str)[columns]
        mark = decimal or decimal_mark(converted(frame, ".")[1], table.separator)
        values = converted(frame, mark)[0]
    for place in np.flatnonzero(~np.isfinite(values))[:1]:
        row, column = divmod(place, len(columns))
        cell = "" if pd.isna(cell := frame.iat[row, column]) else str(cell).strip()
        found = f"holds '{cell[:40]}', not a finite number" if cell else "is empty"
        raise InputError(f"row {frame.index[row]}, column {columns[column] + 1} {found}")
    return values
