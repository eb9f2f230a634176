"""What an export prints under its table: a row of totals, and notes.

A footer is told from the file's last lines and its first rows, so it does not depend on where workers
cut the file. A line that may be a damaged row is no footer, and is refused like any other.
"""

import math
import re
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from distcat.data.tables import records
from distcat.data.tables.records import is_number
from distcat.text import counted, quote

_MOST_LINES = 60
_ROUNDING = 0.01  # of a total, whose terms were rounded for print
_TOTAL = re.compile(r"(?i)\W*((grand |overall )?totals?( general)?|sum|summe|gesamt|totale|totaal)\W*")
_NOTE = re.compile(
    r"(?i)\W{0,2}((data )?sources?|(foot)?notes?|generated|exported|printed|downloaded|created|copyright"
    r"|confidential|end of|last updated)(:| |$)|[*%©†]+(\s|$)|#+(\s|$)|-{3}|\(?\d+ (rows?|records?)\b"
)


class Sum(NamedTuple):
    """Of a column's numbers in the first rows."""

    total: float
    largest: float  # in size
    signed: bool
    is_all: bool  # the table has no further rows

    def allows(self, value: float) -> bool:
        """Whether the whole column could add up to this, as no row of it is likely to."""
        if value and math.isclose(value, self.total, rel_tol=_ROUNDING):
            return True
        return not self.is_all and abs(value) > self.largest and (self.signed or value > self.total)


@dataclass(frozen=True)
class RowShape:
    """What the rows of a table look like."""

    delimiter: str
    decimal: str
    fields: int
    sums: dict[int, Sum]  # of the numeric columns
    gaps: frozenset[str]
    has_totals: bool  # above the last row, so the word is a level

    @staticmethod
    def of(
        body: list[list[str]], delimiter: str, decimal: str, fields: int, gaps: set[str], is_all: bool
    ) -> "RowShape":
        body = [cells for cells in body if len(cells) == fields]
        sums = {}
        for j, column in enumerate(zip(*body, strict=True)):
            known = {cell: _value(cell, decimal) for cell in set(column)}
            values = [value for cell in column if (value := known[cell]) is not None]
            if 2 * len(values) > sum(cell not in gaps for cell in column):
                sums[j] = Sum(sum(values), max(map(abs, values)), min(values) < 0, is_all)
        return RowShape(delimiter, decimal, fields, sums, frozenset(gaps), any(map(is_called_total, body)))

    @property
    def reach(self) -> int:
        """The bytes at the end of a file in which a footer can lie."""
        return 2**13 + 32 * self.fields

    def is_plain(self, cells: list[str]) -> bool:
        """Whether this is a row that can be no part of a footer."""
        return self._fits(cells) and not is_called_total(cells) and not _NOTE.match(cells[0])

    def footer(self, data: bytes, name: str) -> tuple[int, tuple[str, ...]]:
        """Where the footer starts in the last lines of the file `name`, and notes on it."""
        lines = list(islice(_backwards(data, self.reach), _MOST_LINES))
        start, count, total, notes = len(data), 0, "", []
        seen = 0
        for k, (offset, line) in enumerate(lines):
            if not (cells := self._cells(line)):
                continue
            if records.odd_quotes(line) or self.is_plain(cells):
                break
            seen += 1
            if self._is_total(cells):
                start, count, total = offset, seen - 1, _label(cells)
                break
            if is_called_total(cells) and self._fits(cells):
                notes.append(
                    f"The last row of {name}, {quote(_label(cells))}, is no sum of the others, so it is "
                    "read as data. The where option can leave it out."
                )
                break
            # In a file with a blank line after every row, one sets nothing apart.
            above = [bool(self._cells(text)) for _, text in lines[k + 1 : k + 4]]
            if self._opens_notes(cells, apart=above[:1] == [False] and above != [False, True, False]):
                start, count = offset, seen
        if total:
            notes.append(f"Left out the last row of {name}, {quote(total)}, as a row of totals.")
        if count:
            notes.append(f"Skipped {counted(count, 'line')} below the table in {name}.")
        return start, tuple(notes)

    def _cells(self, line: bytes) -> list[str]:
        row = next(records.split(line, self.delimiter), None)
        return row.cells if row else []

    def _fits(self, cells: list[str]) -> bool:
        """It has the table's length, more than a first cell, and no words in place of all its numbers."""
        if len(cells) != self.fields or (self.fields > 1 and not any(cells[1:])):
            return False
        return not self.sums or any(is_number(cells[j]) or cells[j] in self.gaps for j in self.sums)

    def _is_total(self, cells: list[str]) -> bool:
        if not is_called_total(cells) or len(cells) > self.fields:
            return False
        if len(cells) < self.fields or cells.index(_label(cells)) in self.sums:
            return True  # it could not be read as a row
        values = ((_value(cells[j], self.decimal), found) for j, found in self.sums.items())
        return not self.has_totals and any(v is not None and found.allows(v) for v, found in values)

    def _opens_notes(self, cells: list[str], apart: bool) -> bool:
        first, unreadable = cells[0], len(cells) != self.fields or (0 in self.sums and not any(cells[1:]))
        if _NOTE.match(first):
            return apart or unreadable or (":" in first and not self._fits(cells))
        if is_number(first) or first in self.gaps or not any(map(str.isalpha, first)):
            return False
        if self.delimiter != records.SPACES and any(map(is_number, cells[1:])):
            return apart and unreadable and " " in first
        sentence = first if self.delimiter != records.SPACES else " ".join(filter(str.isalpha, cells))
        return apart or (unreadable and (len(sentence.split()) > 3 or ": " in first))


def is_called_total(cells: list[str]) -> bool:
    return _TOTAL.fullmatch(_label(cells)) is not None


def without_prose(data: bytes) -> bytes:
    """A whole file without the last lines that may be notes, for when the delimiter is not yet known."""
    lines = [found for found in islice(_backwards(data, len(data)), _MOST_LINES) if found[1].strip()]
    texts = [line[:1000].decode(errors="replace").strip() for _, line in lines]
    noted = [bool(_NOTE.match(text)) for text in texts]
    numeric = [not is_note and _has_numbers(text) for text, is_note in zip(texts, noted, strict=True)]
    last = next((k for k in range(len(lines) - 1) if numeric[k] and numeric[k + 1]), None)
    if last is None:
        last = noted.index(False) if False in noted else 0
    return data[: lines[last - 1][0]] if last else data


def _has_numbers(line: str) -> bool:
    words = line.split()
    cells = (cell.strip('" ') for cell in re.split(r"[\t;,|]", line))
    return any(map(is_number, cells)) or 2 * sum(map(is_number, words)) >= len(words)


def _backwards(data: bytes, reach: int) -> list[tuple[int, bytes]]:
    """The whole lines within `reach` of the end, the last first, each with its offset."""
    offset, lines = len(data), []
    for line in reversed(data[-reach:].splitlines(keepends=True)[len(data) > reach :]):
        offset -= len(line)
        lines.append((offset, line.removesuffix(b"\x1a")))
    return lines


def _label(cells: list[str]) -> str:
    return next(filter(None, cells), "")


def _value(cell: str, decimal: str) -> float | None:
    if not is_number(cell):
        return None
    plain = cell.replace("," if decimal == "." else ".", "").replace(",", ".").replace("\u2212", "-")
    try:
        return float(plain)
    except ValueError:
        return None
