"""Clouds files: one cloud a row, or a `cloud` column and one column a coordinate."""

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
from meanfield_cli.io.clouds.numbers import decimal_mark, to_number
from meanfield_cli.io.clouds.table import SAMPLED_ROWS, Table
from meanfield_cli.io.files import read_text
from meanfield_cli.model.coordinates import free_lines
from meanfield_cli.model.samples import law_columns, samples_of

MAX_BYTES = 100_000_000

Cloud = NDArray[np.float64]


def read_clouds(
    path: Path, d: int, N: int | None = None, decimal: str | None = None, called: Sequence[str] = ()
) -> list[Cloud]:
    """Return the file's clouds, as arrays [particles, d].

    The expected size `N` only settles what would be ambiguous. `called` are the names of the
    coordinates, if the model has its own.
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
    """Return equally likely points [count, d], from a clouds file or from the table of a law."""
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
    """Yield the file's table, and put the file's name before any complaint about it."""
    require(path.is_file(), f"{path} is not a file")
    require(path.stat().st_size <= MAX_BYTES, f"{path} is over the limit of {MAX_BYTES / 1e6:g} MB")
    try:
        yield Table(read_text(path), N, decimal)
    except (InputError, csv.Error, pd.errors.ParserError) as error:
        raise InputError(f"{path}: {str(error).split('C error: ')[-1].strip()}") from error


def _layout(
    table: Table, d: int, N: int | None, called: Sequence[str]
) -> tuple[list[int], int | None]:
    """Return the columns of `coordinates`, if their number suits the dimension d."""
    columns, label = coordinates(table, d, N, [name.lower() for name in called])
    is_wide = d == 1 < len(columns) and (label is None or table.frame[label].is_unique)
    require(
        len(columns) == d or is_wide,
        f"d = {d} needs a `cloud` column and {d} of coordinates, not {len(columns)}",
    )
    return columns, label


def _numbers(table: Table, columns: list[int], decimal: str | None) -> Cloud:
    """Return those columns as an array, or name the first cell that is no finite number."""
    frame = table.frame[columns]
    if all(dtype.kind in "iuf" for dtype in frame.dtypes):
        values = frame.to_numpy(float, copy=True)
        cells = [row[n] for row in table.sample for n in columns[:SAMPLED_ROWS]]
        mark = decimal or decimal_mark(cells, table.separator)
        if np.isfinite(values).all() and mark == table.decimal:
            return np.asarray(values)
    # The file has thousands marks or a damaged cell, so it is read again as text.
    cells = [cell.strip() for cell in table.read(dtype=object)[columns].fillna("").to_numpy().flat]
    mark = decimal or decimal_mark(cells, table.separator)
    values = np.array([to_number(cell, mark) for cell in cells])
    for place in np.flatnonzero(~np.isfinite(values))[:1]:
        row, column = divmod(place, len(columns))
        found = f"holds '{cells[place][:40]}', not a finite number" if cells[place] else "is empty"
        raise InputError(f"row {frame.index[row]}, column {columns[column] + 1} {found}")
    return values.reshape(frame.shape)
