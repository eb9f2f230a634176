"""The syntax of delimited text: quotes, blanks and the ends of records.

Arrow parses the bulk. `split` is for the first lines of a file, and for finding a fault.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

SPACES = " "  # as a delimiter: any run of spaces and tabs

_QUOTED = rb'"(?:[^"]++|"")*+"'


class Record(NamedTuple):
    offset: int
    cells: list[str]  # trimmed


def split(data: bytes, delimiter: str) -> Iterator[Record]:
    """The records that hold anything."""
    marks = _marks(delimiter)
    pad = rb"[ \t]*+" if delimiter == SPACES else rb" *+"
    cell = re.compile(rb"%s(%s)?+([^%s\r\n]*+)([%s]?)" % (pad, _QUOTED, marks, marks))
    at = 0
    while at < len(data):
        start, cells = at, []
        while found := cell.match(data, at):
            quoted, rest, mark = found.groups(b"")
            if quoted or rest or delimiter != SPACES:
                cells.append((quoted[1:-1].replace(b'""', b'"') + rest).decode(errors="replace").strip())
            at = found.end()
            if not mark:
                break
        at += 1
        if any(cells):
            yield Record(start, cells)


def closed(data: bytes, delimiter: str, strict: bool = False) -> int:
    """The offset of the first quote that opens a cell and is not closed, or the length if all are.

    If `strict`, a cell of several lines must also end at its closing quote: otherwise two stray
    quotes would swallow the rows between them.
    """
    if b'"' not in data or (not strict and data.count(b'"') % 2 == 0):
        return len(data)
    ends = _marks(delimiter) + rb"\r\n"
    whole = rb'"(?:[^"\r\n]++|"")*+"|%s(?= *+(?:[%s]|\Z))' % (_QUOTED, ends) if strict else _QUOTED
    opening = rb"(?:(?<![^%s])|(?<=[%s] ))" % (ends, ends)
    found = re.match(rb'(?:[^"]++|%s(?:%s)|(?!%s)")*+' % (opening, whole, opening), data)
    return found.end() if found else 0


def last_end(data: bytes, delimiter: str) -> int:
    """The offset just after the last complete record; 0 if there is none."""
    end = len(data)
    while True:
        feed = data.rfind(b"\n", 0, end)
        cut = max(feed, data.rfind(b"\r", feed + 1, end)) + 1
        if (end := closed(data[:cut], delimiter)) == cut:
            return cut


def for_arrow(data: bytes, delimiter: str) -> bytes:
    """Remove the blanks that Arrow would take for empty cells, or that would hide a quote from it."""
    if delimiter != SPACES and (b'"' not in data or delimiter.encode() + b' "' not in data):
        return data
    codes = np.frombuffer(b"\n" + data + b"\n", np.uint8)
    blank = codes == ord(" ")
    if delimiter == SPACES:
        blank |= codes == ord("\t")
    if b'"' in data:
        blank &= ~np.logical_xor.accumulate(codes == ord('"'))
    if delimiter != SPACES:
        return bytes(codes[~(blank & np.roll(codes == ord(delimiter), 1))][1:-1])
    kept = ~(blank & np.roll(blank, 1))
    codes, blank = np.where(blank, np.uint8(ord(" ")), codes)[kept], blank[kept]
    end = (codes == ord("\n")) | (codes == ord("\r"))
    return bytes(codes[~(blank & (np.roll(end, 1) | np.roll(end, -1)))][1:-1])


def _marks(delimiter: str) -> bytes:
    return rb" \t" if delimiter == SPACES else re.escape(delimiter.encode())
