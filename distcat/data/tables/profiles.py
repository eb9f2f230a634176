"""What one column holds, in a form that merges exactly."""

from dataclasses import dataclass, field, replace
from fractions import Fraction
from math import inf
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distcat.arrays import Array
from distcat.data.tables import cells, spelling
from distcat.data.tables.batch import Batch, Cell, value_type
from distcat.data.tables.bulk import Group
from distcat.data.tables.cells import Cells
from distcat.data.tables.limits import MAX_FIGURES, MAX_LEVELS, too_many_levels

_NONE = pa.nulls(0, pa.string())  # `pa.array` would import pandas
_TYPES = {"bare": frozenset[str](), "quoted": frozenset({"quoted"}), "padded": frozenset({"padded"})}


@dataclass(frozen=True, eq=False)
class Profile:
    """Every cell is one of: missing, a number, a formatted number, a date, a word, a marker."""

    missing: int = 0
    numbers: int = 0
    formatted: int = 0
    dates: int = 0
    words: int = 0
    markers: int = 0  # such as NA, stored as text: a level among levels, and a gap among numbers
    # Of the numbers:
    total: Fraction = Fraction(0)  # exact, so that the mean does not depend on the order of sums
    low: float = inf
    high: float = -inf
    nonzero: int = 0
    whole: bool = True
    single: bool = True  # float32 holds them exactly
    first_infinite: Cell | None = None
    # Of the rest:
    levels: pa.Array = field(default_factory=lambda: _NONE)  # the distinct words
    figures: pa.Array | None = field(default_factory=lambda: _NONE)  # other cells; None if too many
    trues: int = 0
    first_other: Cell | None = None  # the first cell that is neither missing nor a number
    types: frozenset[str] = frozenset()  # declared: "typed", "boolean", and each `Form` but "bare"
    order: pa.Array = field(default_factory=lambda: _NONE)  # of levels, if one is declared

    @property
    def rows(self) -> int:
        return self.missing + self.numbers + self.formatted + self.dates + self.words + self.markers

    def texts(self) -> pa.Array:
        """The distinct cells that are not missing, sorted. The figures must be known."""
        return pa.concat_arrays([self.levels, self.figures]).unique().sort()

    def categories(self, name: str) -> pa.Array:
        """The levels of the column `name`: in order, after "" if any cell is missing."""
        if len(texts := spelling.respelled(self.texts()).unique()) > MAX_LEVELS:
            raise too_many_levels(name)
        texts = spelling.in_order(texts, self.order)
        return pa.concat_arrays([pa.array([""]), texts]) if self.missing else texts

    def merge(self, later: "Profile") -> "Profile":
        figures = (
            None if self.figures is None or later.figures is None else _union(self.figures, later.figures)
        )
        return Profile(
            missing=self.missing + later.missing,
            numbers=self.numbers + later.numbers,
            formatted=self.formatted + later.formatted,
            dates=self.dates + later.dates,
            words=self.words + later.words,
            markers=self.markers + later.markers,
            total=self.total + later.total,
            low=min(self.low, later.low),
            high=max(self.high, later.high),
            nonzero=self.nonzero + later.nonzero,
            whole=self.whole and later.whole,
            single=self.single and later.single,
            first_infinite=self.first_infinite or later.first_infinite,
            levels=_union(self.levels, later.levels),
            figures=figures if figures is not None and len(figures) <= MAX_FIGURES else None,
            trues=self.trues + later.trues,
            first_other=self.first_other or later.first_other,
            types=self.types | later.types,
            order=_union(self.order, later.order),
        )


def of_any(source: Cells, remember: bool) -> Profile:
    """Profile a column of unknown kind. `remember` is False once it has shown too many figures."""
    batch, name = source.batch, source.name
    column = batch.column(name)
    kind, form = value_type(column), batch.form(name)
    if pa.types.is_temporal(kind):
        gaps = cells.plain(column).null_count
        return Profile(missing=gaps, dates=batch.rows - gaps, figures=None if gaps < batch.rows else _NONE)
    if cells.is_numeric(kind) or not (remember or batch.typed or form == "text"):
        values, words = source.numbers_and_words()
        if not words.any():
            profile = of_numbers(values, source)
            return replace(profile, figures=None if profile.numbers else _NONE)
    types = {"typed" if batch.typed else "", "boolean" if pa.types.is_boolean(kind) else form} - {"", "bare"}
    if (
        form != "text"
        and not batch.typed
        and (clean := cells.clean_numbers(column, batch, source.missing)) is not None
    ):
        profile = replace(of_numbers(clean, source), figures=cells.canonical(column.unique(), batch))
    else:
        profile = _of_text(source)
    return replace(profile, types=frozenset(types)) if profile.missing < batch.rows else profile


def of_levels(source: Cells) -> Profile:
    """Profile a column in which every cell counts as a word."""
    profile, order = of_words(source.levels()), source.declared_order()
    types = frozenset({source.batch.form(source.name)} & {"codes", "text"})
    return replace(profile, order=_NONE if order is None else order, types=types)


def of_words(levels: cells.Levels) -> Profile:
    texts, codes = levels
    gaps = cells.are_empty(texts)
    absent = int(gaps[codes].sum())
    return Profile(missing=absent, words=len(codes) - absent, levels=texts.filter(~gaps).unique())


def fits_float32(values: Array) -> bool:
    with np.errstate(over="ignore"):
        return bool((values.astype(np.float32) == values).all())


def _of_text(source: Cells) -> Profile:
    batch = source.batch
    texts, codes = spelled = source.spellings()
    counts = np.bincount(codes, minlength=len(texts))
    values, other = cells.parse(texts, batch, ())
    profile = Profile(missing=len(codes)) if np.isnan(values).all() else of_numbers(values[codes], source)
    markers = other & False
    if not source.markers:  # or they would be gaps by now
        markers = other & cells.flags(pc.is_in(texts, pa.array(source.missing, pa.string())))
    if markers.any():
        other, count = other & ~markers, int(counts[markers].sum())
        profile = replace(profile, missing=profile.missing - count, markers=count)
    words = other
    if other.any():
        dates = formatted = other & ~cells.flags(pc.ascii_is_alnum(texts))
        if dates.any():  # the patterns take longer to compile than a batch of plain words takes to read
            dates = other & cells.matches(texts, cells.DATE)
            formatted = other & ~dates & cells.matches(texts, cells.FORMATTED)
        words = other & ~dates & ~formatted
        row = int(other[codes].argmax())
        profile = replace(
            profile,
            missing=profile.missing - int(counts[other].sum()),
            formatted=int(counts[formatted].sum()),
            dates=int(counts[dates].sum()),
            words=int(counts[words].sum()),
            levels=cells.canonical(texts.filter(words), batch).unique(),
            trues=int(counts[cells.flags(pc.equal(pc.ascii_lower(texts), "true"))].sum()),
            first_other=batch.cell(row, source.name, spelled.text(row)),
        )
    figures = texts.filter(~words & ~cells.are_empty(texts))
    return replace(profile, figures=cells.canonical(figures, batch).unique())


def of_numbers(values: Array, source: Cells) -> Profile:
    if not (infinite := np.isinf(values)).any():
        return Profile(**_of_finite(values[None])[0])
    profile, count = Profile(**_of_finite(values[None, ~infinite])[0]), int(infinite.sum())
    first = source.batch.cell(int(infinite.argmax()), source.name)
    return replace(profile, numbers=profile.numbers + count, first_infinite=first)


def of_group(group: Group, batch: Batch, remember: bool) -> dict[str, Profile]:
    """`of_any` for each of its columns."""
    figures = group.figures(batch) if remember else [None] * len(group.names)
    return {
        name: Profile(**fields, figures=own if fields["numbers"] else _NONE, types=_TYPES[batch.form(name)])
        for name, fields, own in zip(group.names, _of_finite(group.values), figures, strict=True)
    }


def _of_finite(values: Array) -> list[dict[str, Any]]:
    """The fields of a profile for each row of `values`, which are finite or NaN."""
    gaps = np.isnan(values)
    missing = gaps.sum(axis=1)
    filled = np.where(gaps, 0.0, values) if missing.any() else values
    with np.errstate(over="ignore"):
        fields = {
            "missing": missing,
            "numbers": values.shape[1] - missing,
            "total": exact_sums(filled),
            "low": np.fmin.reduce(values, axis=1, initial=inf),
            "high": np.fmax.reduce(values, axis=1, initial=-inf),
            "nonzero": (filled != 0).sum(axis=1),
            "whole": (filled == np.trunc(filled)).all(axis=1),
            "single": (filled.astype(np.float32) == filled).all(axis=1),
        }
    rows = zip(*(column.tolist() for column in fields.values()), strict=True)
    return [dict(zip(fields, row, strict=True)) for row in rows]


def exact_sums(values: Array) -> Array:
    """A Fraction for each row. The leading bits are taken off as integers, whose sums do not round."""
    bits = min(62 - values.shape[1].bit_length(), 53)
    pieces, rest = [], values
    while (largest := np.abs(rest).max(axis=1, initial=0.0)).any():
        shift = np.frexp(largest)[1][:, None] - bits
        leading = np.trunc(np.ldexp(rest, -shift))
        pieces.append((leading.astype(np.int64).sum(axis=1), shift[:, 0]))
        rest = rest - np.ldexp(leading, shift)
    least = np.min([np.zeros(len(values), int), *(shift for _, shift in pieces)], axis=0)
    scaled = np.zeros(len(values), object)
    for total, shift in pieces:
        scaled += total.astype(object) << (shift - least).astype(object)
    return np.array(list(map(Fraction, scaled, 1 << (-least).astype(object))), object)


def _union(first: pa.Array, second: pa.Array) -> pa.Array:
    return pa.concat_arrays([first, second]).unique() if len(second) else first
