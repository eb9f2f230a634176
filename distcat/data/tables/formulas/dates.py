"""The parts of dates and times, as the column's own clock showed them."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distcat.arrays import Array
from distcat.data.tables import times
from distcat.data.tables.cells import Cells, flags, plain
from distcat.errors import InputError
from distcat.text import quote

PARTS: dict[str, Callable[[pa.Array], pa.Array]] = {
    "year": pc.year,
    "quarter": pc.quarter,
    "month": pc.month,
    "week": pc.iso_week,
    "day": pc.day,
    "dayofyear": pc.day_of_year,
    "weekday": partial(pc.day_of_week, count_from_zero=True, week_start=1),
    "hour": pc.hour,
    "minute": pc.minute,
    "days": lambda stamps: stamps.cast(pa.date32()).cast(pa.int32()),
}
_OF_CLOCK = "hour", "minute"


def part(name: str, cells: Cells) -> Array:
    """NaN where a cell is missing."""
    column = plain(cells.batch.column(cells.name))
    if pa.types.is_timestamp(column.type):
        return _floats(PARTS[name](pc.local_timestamp(column)))
    texts, codes = spelled = cells._replace(guessed=False).spellings()
    local = times.parse(texts).local
    if name in _OF_CLOCK:
        local = pc.replace_substring_regex(local, r"^(\d\d:)", r"1970-01-01 \1")
    local = pc.utf8_slice_codeunits(local, 0, len("1970-01-01 00:00:00"))
    stamps = pc.strptime(local, "%Y-%m-%d %H:%M:%S", "s", error_is_null=True)
    # strptime would carry February 30 into March.
    valid = flags(pc.equal(stamps.cast(pa.string()), local)) | flags(pc.equal(texts, ""))
    if not valid.all():
        row = int(valid[codes].argmin())
        raise InputError(
            f"{cells.batch.cell(row, cells.name)}: {quote(spelled.text(row))} has no {name}. "
            "Write dates and times as in ISO 8601, such as 2024-03-01 or 2024-03-01 14:30."
        )
    return _floats(PARTS[name](stamps))[codes]


def _floats(numbers: pa.Array) -> Array:
    return np.asarray(numbers.cast(pa.float64()).to_numpy(zero_copy_only=False))
