"""Sizes beyond which a table is refused, before it can exhaust memory."""

from distcat.errors import InputError
from distcat.text import quote

MAX_COLUMNS = 20_000
MAX_LEVELS = 250_000  # of one one-hot column
MAX_CLASSES = 1_000  # of a text target
MAX_BUCKETS = 2**24  # of one hashed column
MAX_POOLED = 2**22  # levels of a column before the rare ones are pooled
MAX_COMBINATIONS = 2**24  # of levels that occur in one cross
MAX_TERMS = 50_000  # of a formula
MAX_ENTRIES = 100_000  # that a formula's products give one row
MAX_LINE = 4 * 2**20  # bytes

# Distinct numbers remembered for each column, in case it turns out to be mostly words.
MAX_FIGURES = 1_000


def check_columns(name: str, count: int) -> None:
    if count > MAX_COLUMNS:
        raise InputError(
            f"{name} has {count:,} columns; the limit is {MAX_COLUMNS:,}. "
            "Store wider data as LIBSVM, or as a list column in Parquet."
        )


def too_many_levels(name: str) -> InputError:
    return InputError(
        f"Column {quote(name)} has over {MAX_LEVELS:,} levels, the limit. Name it in the "
        "hashed, ids or drop option."
    )


def too_many_classes() -> InputError:
    return InputError(f"The target has over {MAX_CLASSES:,} classes, the limit. Check the target option.")
