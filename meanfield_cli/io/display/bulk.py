"""This module formats large arrays of numbers as CSV or JSON, a block of rows at a time.

Arrow writes the shortest digits that give the same number back, as Python does, and is about ten
times faster.
"""

import io
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
from pyarrow import compute, csv

from meanfield_cli.core.arrays import Array

# A block holds about this many numbers of each array.
BLOCK = 200_000


def blocks(array: Array) -> Iterator[slice]:
    """Yield slices that cut the first axis of the array into blocks."""
    rows = max(BLOCK // array[0].size, 1)
    return (slice(start, start + rows) for start in range(0, len(array), rows))


def csv_rows(columns: Sequence[Array]) -> str:
    """Return the rows of those columns as CSV, without a header. NaN gives an empty cell."""
    cells = [each.astype(str) if each.dtype == bool else each for each in columns]
    table = pa.table({str(n): pa.array(each, from_pandas=True) for n, each in enumerate(cells)})
    text = io.BytesIO()
    csv.write_csv(table, text, csv.WriteOptions(include_header=False, quoting_style="none"))
    return text.getvalue().decode()


def json_items(array: Array) -> str:
    """Return the array as nested JSON lists, without the outermost brackets.

    A number that is not finite becomes null.
    """
    flat = array.ravel()
    texts = pa.array(flat, mask=~np.isfinite(flat)).cast(pa.string()).fill_null("null")
    for length in array.shape[:0:-1]:
        lists = pa.ListArray.from_arrays(np.arange(0, len(texts) + 1, length), texts)
        texts = compute.binary_join_element_wise("[", compute.binary_join(lists, ", "), "]", "")
    return ", ".join(texts.to_pylist())
