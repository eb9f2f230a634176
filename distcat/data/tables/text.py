"""Delimited text as a stream of batches. Every column is read as strings; the survey finds its kind."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from distcat.arrays import Array
from distcat.data.tables import records
from distcat.data.tables.batch import Batch, Form, tidy
from distcat.data.tables.cells import MISSING, are_empty
from distcat.data.tables.dialect import Dialect, ragged, sniff, too_long
from distcat.data.tables.limits import MAX_LINE
from distcat.data.tables.options import TableOptions
from distcat.data.tables.stream import Opener, Stream
from distcat.errors import InputError

CHUNK = 4 * 2**20  # bytes parsed at once
_WIDE, _MOST_CHUNKS = 256, 8  # work is done column by column, so each 256 columns add a chunk to make it pay
_LINES_TRIED = 1_000  # for the start of a byte range
_EMPTY_LINE = re.compile(rb"\n\r?\n\s*+\S")


@dataclass(frozen=True)
class TextFile:
    stream: Stream
    dialect: Dialect

    @staticmethod
    def sniff(name: str, opener: Opener, options: TableOptions) -> "TextFile":
        """Infer from the file's first lines whatever the options leave open."""
        stream = Stream.detect(name, opener, options.encoding)
        return TextFile(stream, sniff(stream, options))

    @property
    def splittable(self) -> bool:
        """Whether `batches` takes a byte range, provided that the file is not compressed."""
        return self.stream.encoding == "utf-8" and not self.dialect.multiline

    @property
    def least_range(self) -> int:
        """The bytes that repay the work done for each column of a range: about a thousand rows."""
        return min(self.dialect.fields * 2**13, CHUNK * _MOST_CHUNKS) if self.dialect.fields > _WIDE else 1

    def batches(
        self, start: int = 0, end: int | None = None, columns: Sequence[str] | None = None
    ) -> Iterator[Batch]:
        """The rows of a byte range. Ranges that tile the file give each row once, in order.

        Those of `columns` that the file lacks are ignored.
        """
        dialect = self.dialect
        if not dialect.names or (first := self._boundary(start)) is None:
            return
        wanted = set(dialect.names if columns is None else map(tidy, columns))
        chosen = [j for j, name in enumerate(dialect.names) if name in wanted] or [0]
        unread = dialect.trailing and dialect.fields - 1 not in chosen
        for offset, chunk, notes in self._chunks(first, None if end is None else self._boundary(end)):
            table, forms = self._with_forms(chunk, offset, [*chosen, *[dialect.fields - 1] * unread])
            if (empty := _blank_rows(table)) is not None and table.num_columns < dialect.fields:
                empty = _blank_rows(self._parse(chunk, offset))
            origin = _Lines(self.stream, dialect.delimiter, offset, len(chunk), empty)
            if dialect.fields == 1 and _EMPTY_LINE.search(chunk):
                notes += (f"Skipped the empty lines of {self.stream.name}. Write NA for a missing value.",)
            if unread and not (blank := _is_blank(table.column(len(chosen)))).all():
                raise InputError(
                    f"{origin(int(blank.argmin()))}: a value follows the delimiter that ends earlier rows. "
                    "Remove it, or name its column in a header."
                )
            if table.num_rows:
                (data,) = table.select(range(len(chosen))).combine_chunks().to_batches()
                data, notes = data.rename_columns([dialect.names[j] for j in chosen]), dialect.notes + notes
                marks = dialect.decimal, dialect.thousands
                yield Batch(data, origin, False, *marks, notes, forms=forms, blank=empty)

    def _with_forms(self, chunk: bytes, offset: int, chosen: list[int]) -> tuple[pa.Table, dict[str, Form]]:
        """Where text has quotes, `"NA"` is a level and `NA` is missing. Only a second parse tells which."""
        table, names = self._parse(chunk, offset, chosen), self.dialect.names
        forms: dict[str, Form] = {
            name: "quoted" if form == "text" else form for name, form in self.dialect.forms.items()
        }
        bare_as_null = None
        for k, j in enumerate(chosen):
            if j == len(names) or self.dialect.forms.get(names[j]) != "text":
                continue
            markers = table.column(k).filter(pc.is_in(table.column(k), pa.array(MISSING))).unique()
            if any(f'"{marker}"'.encode() in chunk for marker in markers.to_pylist()):
                bare_as_null = bare_as_null or self._parse(chunk, offset, chosen, MISSING)
                table = table.set_column(k, str(j), bare_as_null.column(k).fill_null(""))
                forms[names[j]] = "text"
        return table, forms

    def _boundary(self, offset: int) -> int | None:
        """The start of a row at or soon after `offset`, on which neighbouring ranges agree; None at the end.

        A line may lie inside a quoted cell, so prefer one that is a row by itself. If that guess is
        ever wrong, the earlier range ends inside quotes and is refused. A footer stays with the last row.
        """
        if offset <= self.dialect.start:
            return self.dialect.start
        assert self.dialect.rows is not None
        for size in (2**16, 2 * MAX_LINE):
            window = self.stream.read(offset - 1, size)
            starts = []
            for line in islice(re.finditer(rb"(?<=[\r\n])[^\r\n]++(?=[\r\n])", window), _LINES_TRIED):
                starts.append(offset - 1 + line.start())
                row = next(records.split(line[0], self.dialect.delimiter), None)
                if row and self.dialect.rows.is_plain(row.cells) and not records.odd_quotes(line[0]):
                    return starts[-1]
            if len(starts) == _LINES_TRIED:
                break
            if len(window) < size:
                return None
        if not starts:
            raise too_long(self.stream, offset)
        return starts[0]

    def _chunks(self, offset: int, end: int | None) -> Iterator[tuple[int, bytes, tuple[str, ...]]]:
        """Runs of whole records, with their offsets, and notes on a footer that was cut off."""
        rows = self.dialect.rows
        assert rows is not None
        size = CHUNK * min(_MOST_CHUNKS, 1 + self.dialect.fields // _WIDE)
        rest, held = b"", 2 * rows.reach if end is None else 0  # the last chunk has a footer and some rows
        for block in self.stream.blocks(offset, size if end is None else max(1, min(size, end - offset))):
            rest += block
            if end is not None and offset + len(rest) >= end:
                rest = rest[: max(0, end - offset)]
                break
            if len(rest) < size:
                continue  # a file of one chunk is not cut in two for its footer
            if cut := records.last_end(rest[: max(0, len(rest) - held)], self.dialect.delimiter):
                yield offset, rest[:cut], ()
                offset, rest = offset + cut, rest[cut:]
            if len(rest) > MAX_LINE + held:
                raise too_long(self.stream, offset)
        cut, notes = rows.footer(rest, self.stream.name) if end is None else (len(rest), ())
        if end is None and (padding := records.blank_rows_start(rest[:cut], self.dialect.delimiter)) < cut:
            cut, notes = padding, (*notes, f"Skipped the rows of empty cells that end {self.stream.name}.")
        if cut:
            yield offset, rest[:cut], notes

    def _parse(
        self, chunk: bytes, offset: int, chosen: Sequence[int] = (), nulls: Sequence[str] = ()
    ) -> pa.Table:
        """The `chosen` fields, or all. Cells that are among `nulls`, and have no quotes, are null."""
        dialect = self.dialect
        if not chunk.isascii():
            self.stream.check_utf8(chunk, offset)
        # The line end in front stops Arrow from dropping what it would take for a byte-order mark.
        data = b"\n" + records.for_arrow(chunk.removesuffix(b"\x1a"), dialect.delimiter)
        fields = [str(j) for j in range(dialect.fields)]
        try:
            table = csv.read_csv(
                pa.BufferReader(data),
                csv.ReadOptions(column_names=fields, use_threads=False, block_size=len(data) + 1),
                csv.ParseOptions(
                    delimiter=dialect.delimiter, newlines_in_values=True, invalid_row_handler=self._on_ragged
                ),
                csv.ConvertOptions(
                    column_types=dict.fromkeys(fields, pa.string()),
                    include_columns=list(map(str, chosen)),
                    check_utf8=False,
                    null_values=nulls,
                    strings_can_be_null=bool(nulls),
                    quoted_strings_can_be_null=False,
                ),
            )
        except pa.ArrowInvalid:
            self._check_quotes(chunk, offset)
            raise self._fault(chunk, offset) from None
        if b'"' in chunk and (table.num_rows != records.line_ends(chunk) or records.odd_quotes(chunk)):
            self._check_quotes(chunk, offset)
        return table

    def _on_ragged(self, row: csv.InvalidRow) -> str:
        return "error" if any(records.split(row.text.encode(), self.dialect.delimiter)) else "skip"

    def _check_quotes(self, chunk: bytes, offset: int) -> None:
        if (at := records.closed(chunk, self.dialect.delimiter, strict=True)) < len(chunk):
            raise InputError(
                f"{self.stream.place(offset + at)}: a quoted cell is not closed. Correct the quotes."
            )

    def _fault(self, chunk: bytes, offset: int) -> InputError:
        for row in records.split(chunk, self.dialect.delimiter):
            if len(row.cells) != self.dialect.fields:
                return ragged(self.stream, row.moved(offset), self.dialect.fields)
        return InputError(
            f"{self.stream.place(offset)} or later: quotes and spaces leave the cells unclear. "
            "Put each quote directly after its delimiter."
        )


@dataclass(frozen=True)
class _Lines:
    """The origin of a batch. Lines are counted only when a message needs one."""

    stream: Stream
    delimiter: str
    offset: int
    size: int
    blank: Array | None  # the rows that are no records

    def __call__(self, row: int) -> str:
        row -= 0 if self.blank is None else int(self.blank[:row].sum())
        found = records.split(self.stream.read(self.offset, self.size), self.delimiter)
        record = next(islice(found, row, None), None)
        return self.stream.place(self.offset + (record.offset if record else 0))


def _is_blank(column: pa.ChunkedArray) -> Array:
    return are_empty(pc.utf8_trim_whitespace(column))


def _blank_rows(table: pa.Table) -> Array | None:
    blank = np.ones(table.num_rows, bool)
    for column in table.itercolumns():
        blank &= _is_blank(column)
        if not blank.any():
            return None
    return blank
