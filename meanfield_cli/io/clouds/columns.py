"""This module decides the role of each column of a clouds file.

A column is a coordinate, a label that says which cloud a row belongs to, an index of the rows or
particles, or a remark. Headings decide where they can, and the content of the column otherwise.
Columns are identified by their positions, counted from 0.
"""

import re

from meanfield_cli.core.values import require
from meanfield_cli.io.clouds.numbers import is_word
from meanfield_cli.io.clouds.table import NO_HEADING, Table, counts_up

# These patterns match headings in lower case. ENDING allows a plural, and a suffix such as `_id`.
ENDING = r"s?([ _.-]*(id|idx|index|no|nr|num|number|name|label|#)\.?)?"
CLOUD = re.compile(f"(cloud|path|scenario|batch|run|sim|simulation|trajectory|group){ENDING}")
PARTICLE = f"(sample|particle|agent|player|asset|member){ENDING}"
INDEX = re.compile(rf"|index|idx|id|row|no\.?|nr|#|unnamed: 0.*|{PARTICLE}")
REMARK = re.compile(r"(remark|note|comment|description)s?")
# Headings from mfsolve's tables of laws, paths and moments, whose rows must not be read as clouds.
NO_PARTICLE = re.compile(r"t|time|mass|weights?|control\d*|cost|value|.+_(mean|std)")
# The first cell of a row of totals or means, which a spreadsheet may have at the bottom.
SUMMARY = re.compile(r"(?i)((grand )?totals?|sum|mean|average):?")
WHICH_CLOUD = (
    "and no column says which cloud each row is in. If this one does, head it `cloud`. If not, "
    "add one that does, or head this one `remark` or as a particle, such as `x1`"
)


def coordinates(
    table: Table, d: int, N: int | None, names: list[str]
) -> tuple[list[int], int | None]:
    """Return the columns that hold coordinates, in order, and the column of labels or None.

    Empty margins, indices, remarks and columns of words are left out. If d is 1 and each row is a
    cloud, there is one returned column for each particle. The caller must check their number.

    Args:
        table: The parsed file.
        d: The number of coordinates of a particle.
        N: The expected size of a cloud, which only settles what would be ambiguous. It is None for
            the samples of an initial law.
        names: The model's own names for its coordinates, in lower case. The list may be empty.

    Raises:
        InputError: A column's role is ambiguous, a column is known to be no coordinate, or the last
            row is a total or a mean.
    """
    frame, headings = table.frame, table.headings
    columns = list(frame)

    def is_margin(n: int) -> bool:
        """Return whether column n has neither a heading nor any content."""
        return headings[n] in ("", NO_HEADING) and not frame[n].count()

    # Empty columns at the sides are margins, unless the last one completes a row of N particles.
    for end in (0,) if headings.count(NO_HEADING) == len(headings) == N else (0, -1):
        while columns[1:] and is_margin(columns[end]):
            columns.pop(end)
    others = [n for n in columns if headings[n] not in names] if len(columns) > 1 else []
    clouds = (n for n in others if CLOUD.fullmatch(headings[n]))
    label = next((n for n in clouds if "cloud" in headings[n] or _are_labels(table, n)), None)
    counters = [n for n in others if INDEX.fullmatch(headings[n]) and _are_labels(table, n)]
    remarks = [n for n in others if REMARK.fullmatch(headings[n])]
    # In a single row, a word may as well be a damaged particle.
    words = [n for n in others if all(is_word(row[n]) or not row[n] for row in table.sample)]
    words = [n for n in words if frame[n].count() and (len(frame) > 1 or n in (0, label))]
    columns = sorted(set(columns) - {label, *counters, *remarks, *words})
    for n in columns if len(columns) > d else ():
        is_foreign = NO_PARTICLE.fullmatch(headings[n]) or (names and set(names) <= set(headings))
        require(
            headings[n] in names or not is_foreign,
            f"its column '{headings[n]}' is no coordinate of a particle: leave it out, or head it "
            "`cloud` if it names the clouds. Only problem.initial takes a law with a `mass`, and "
            "its coordinates must have the model's names",
        )
    # A surplus first column that reads 0, 1, 2, ... or 1, 2, 3, ... may be an index or a particle.
    if len(columns) > d and counts_up([row[columns[0]] for row in table.sample]):
        is_index = d > 1 or len(columns) - 1 == N or (len(columns) == 2 != N and len(frame) > 3)
        is_particle = len(frame) == 1 or len(columns) == N or headings[columns[0]][-1:].isdigit()
        require(
            is_index or is_particle,
            "its first column counts the rows, and may be an index or a particle: head it `index`, "
            "or head the particles x1, x2, ...",
        )
        columns = columns[is_index:]
    if label is None:
        spare = columns if d < len(columns) <= d + 2 else []
        unknown = [n for n in spare if not headings[n][-1:].isdigit()]
        # A column of words may be a label too. An initial law, which has no N, needs no labels
        # because it pools all its clouds.
        unknown += [n for n in words if N and len(columns) == d and n not in remarks + counters]
        label = _unnamed_label(table, unknown, columns, d, N)
    # An index that repeats suggests several clouds, which cannot be told apart without a label.
    for n in counters if label is None and N else ():
        require(frame[n].is_unique, f"column {n + 1} repeats, {WHICH_CLOUD}")
    for last in (str(frame[n].iloc[-1]).strip() for n in {0, label or 0}):
        require(not SUMMARY.fullmatch(last), f"its row '{last}' is no particle: remove it")
    columns = [n for n in columns if n != label]
    return (_in_order(columns, headings, names) if len(columns) == d else columns), label


def _are_labels(table: Table, column: int) -> bool:
    """Return whether the column holds whole numbers or words."""
    cells = table.frame[column]
    if cells.dtype.kind in "iuf":
        return bool((cells % 1 == 0).all())
    return all(row[column].isdigit() or is_word(row[column]) for row in table.sample)


def _unnamed_label(
    table: Table, unknown: list[int], columns: list[int], d: int, N: int | None
) -> int | None:
    """Return the column that labels the clouds though its heading does not say so, or None.

    Each of the `unknown` columns that holds whole numbers or words is a candidate. It is accepted
    if each of its values occurs exactly N times, and exactly d of the `columns` remain without it.
    A rejected candidate in which every value repeats might still be a label, so it raises
    InputError, unless it is plausible as one of N particles in a row, or as a remark.
    """
    for n in (n for n in unknown if _are_labels(table, n)):
        sizes = table.frame[n].value_counts()
        if set(sizes) == {N} and len(set(columns) - {n}) == d and (d > 1 or len(columns) != N):
            return n
        is_data = len(columns) == N and (
            set(sizes) != {N} or (len(sizes) == 1 and len(columns) > 2)
        )
        is_remark = n not in columns and (len(sizes) == 1 or len(table.frame) == N)
        require(sizes.min() == 1 or is_data or is_remark, f"column {n + 1} repeats, {WHICH_CLOUD}")
    return None


def _in_order(columns: list[int], headings: list[str], names: list[str]) -> list[int]:
    """Return the columns in the order of the model's coordinates.

    A column that is headed by one of the model's `names` takes that name's place, and the others
    fill the gaps. Without such headings, the columns are sorted if their headings differ only in a
    final number or a final x, y or z, apart from units in brackets. Otherwise they keep the file's
    order.
    """
    if by_name := {headings[n]: n for n in columns if headings[n] in names}:
        rest = iter([n for n in columns if n not in by_name.values()])
        return [by_name.pop(name) if name in by_name else next(rest) for name in names]
    bare = [re.sub(r"\s*[(\[].*[)\]]$|[ _.-]", "", headings[n]) for n in columns]
    found = [match for heading in bare if (match := re.fullmatch(r"(.*?)(\d+|[xyz])", heading))]
    if len(found) == len(set(bare)) == len(bare) and len({match[1] for match in found}) == 1:
        return [n for _, n in sorted(zip((m[2].zfill(9) for m in found), columns, strict=True))]
    return columns
