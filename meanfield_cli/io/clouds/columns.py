"""Which columns of a clouds file hold coordinates, and which only label or count its rows."""

import re
from collections import Counter
from collections.abc import Sequence

from meanfield_cli.core.values import require
from meanfield_cli.errors import InputError
from meanfield_cli.io.clouds.cells import PLAIN, Row, is_number

INDEX_NAMES = {
    "",
    "index",
    "idx",
    "id",
    "row",
    "no",
    "no.",
    "nr",
    "#",
    "unnamed: 0",
    "particle",
    "sample",
    "cloud",
}
# What a spreadsheet or a slip of the finger leaves where a number should be.
BROKEN_NUMBER = re.compile(r"(?i)[-+]?(nan|na|n/a|null|none|inf|infinity)|#\S+|[-+]?\.?\d\S*")
ENDING = r"s?([ _.-]*(id|idx|index|no|nr|num|number|name|label|#)\.?)?"
CLOUD = re.compile(f"(cloud|path|scenario|batch|run|sim|simulation|trajectory|group){ENDING}")
PARTICLE = re.compile(f"(particle|agent|player|asset|member){ENDING}")
NAMELESS = "?"


def coordinates(
    rows: list[Row], names: list[str], d: int, N: int | None
) -> tuple[list[int], int | None]:
    """The columns of numbers, in order; and the one that names each row's cloud, if any."""
    columns = list(range(len(names)))
    while len(columns) > 1 and names[columns[0]] in NAMELESS and not any(_cells(rows, columns[0])):
        columns.pop(0)
    named = [n for n in columns if CLOUD.fullmatch(names[n])] if len(columns) > 1 else []
    label = next((n for n in named if names[n].startswith("cloud") or _are_labels(rows, n)), None)
    columns = [n for n in columns if n != label]
    counters = [n for n in columns if PARTICLE.fullmatch(names[n]) and _are_labels(rows, n)]
    if counters and len(columns) > d:
        columns.remove(counters[0])
    if (
        len(columns) > d
        and not _repeats(rows, columns[0])
        and _is_index(rows, columns, names, d, N)
    ):
        columns.pop(0)
    if label is None:
        label = _unnamed_label(rows, names, columns, d, N)
        columns = [n for n in columns if n != label]
    if len(columns) > d and names[columns[0]] in INDEX_NAMES and label is not None:
        columns.pop(0)  # an index that starts again in each cloud
    require(
        label is not None or not (counters and _repeats(rows, counters[0])),
        "its particles' numbers repeat, and no column says which cloud each row is in: "
        "add one headed `cloud`",
    )
    return (_in_order(columns, names) if d > 1 else columns), label


def named_columns(names: list[str], called: Sequence[str]) -> tuple[list[int], int | None] | None:
    """The same, if the headings hold the names that a model gives its coordinates."""
    wanted = [name.lower() for name in called]
    if not wanted or len(set(wanted)) < len(wanted) or not set(wanted) <= set(names):
        return None
    others = [n for n, name in enumerate(names) if name not in wanted]
    require(
        all(names[n] != "mass" for n in others),
        "its rows have a `mass`, and a cloud's particles count alike. To start from a solution's "
        "last law, give its run folder as problem.initial",
    )
    label = next((n for n in others if CLOUD.fullmatch(names[n])), None)
    for name in (names[n] for n in others if n != label):
        require(
            name in INDEX_NAMES or PARTICLE.fullmatch(name) is not None,
            f"its column '{name}' is none of {', '.join(called)}: head it `cloud`, or leave it out",
        )
    return [names.index(name) for name in wanted], label


def _cells(rows: list[Row], column: int) -> list[str]:
    return [row.cells[column] for row in rows]


def _are_labels(rows: list[Row], column: int) -> bool:
    """Whole numbers or words."""

    def is_label(cell: str) -> bool:
        if PLAIN.fullmatch(cell.replace(",", ".")):
            return float(cell.replace(",", ".")).is_integer()
        return bool(cell) and not (is_number(cell) or BROKEN_NUMBER.fullmatch(cell))

    return all(map(is_label, _cells(rows, column)))


def _repeats(rows: list[Row], column: int) -> bool:
    return (
        len(rows) > 1
        and _are_labels(rows, column)
        and min(Counter(_cells(rows, column)).values()) > 1
    )


def _unnamed_label(
    rows: list[Row], names: list[str], columns: list[int], d: int, N: int | None
) -> int | None:
    """A column of repeated labels beside just d others, whatever it is called."""
    repeated = [n for n in columns if _repeats(rows, n)]
    if len(columns) <= d or not repeated:
        return None
    first = repeated[0]
    sizes, name = set(Counter(_cells(rows, first)).values()), names[first]
    wide = d == 1 and len(columns) == N
    if len(columns) == d + 1 and len(repeated) == 1 and name not in ("", "unnamed: 0"):
        numbered = re.fullmatch(r"\D*\d+", name) is not None
        if name in INDEX_NAMES or (
            not numbered and not wide and (sizes == {N} or name != NAMELESS)
        ):
            return first
    fractional = any(not _are_labels(rows, n) for n in columns)
    if name in INDEX_NAMES or (
        fractional and len(columns) <= d + 2 and not (wide and name[-1:].isdigit())
    ):
        raise InputError(
            f"column {first + 1} repeats whole numbers or words, and may name the clouds or hold "
            "particles: head it `cloud`, or head the particles x1, x2, ..."
        )
    return None


def _in_order(columns: list[int], names: list[str]) -> list[int]:
    """Coordinates called x, y and z, or numbered, are put in that order."""
    called = [re.sub(r"\s*[(\[].*[)\]]$|[ _.-]", "", names[n]) or names[n] for n in columns]
    for pattern in (r"(\D*)(\d+)", r"(.*)([xyz])"):
        found = [match for name in called if (match := re.fullmatch(pattern, name))]
        if len(set(called)) == len(found) == len(called) and len({m[1] for m in found}) == 1:
            keys = [match[2].zfill(9) for match in found]
            return [column for _, column in sorted(zip(keys, columns, strict=True))]
    return columns


def counts_up(cells: list[str]) -> bool:
    return any(cells == [str(start + n) for n in range(len(cells))] for start in (0, 1))


def _is_index(rows: list[Row], columns: list[int], names: list[str], d: int, N: int | None) -> bool:
    first, name = [row.cells[columns[0]] for row in rows], names[columns[0]]
    if name in INDEX_NAMES:
        return True
    if all(cell and not is_number(cell) and not BROKEN_NUMBER.fullmatch(cell) for cell in first):
        return len(rows) > 1 or len(columns) - 1 == N
    if not counts_up(first):
        return False
    if d > 1 or len(columns) - 1 == N or (len(columns) == 2 != N and len(rows) > 3):
        return True
    if len(rows) == 1 or (len(columns) == N and (len(rows) < 4 or name != "?")):
        return False
    raise InputError(
        "the first column counts the rows, and may be an index or a particle: "
        "head it `index`, or remove it"
    )
