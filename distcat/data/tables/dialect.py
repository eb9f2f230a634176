"""How a text table is written, inferred from its first lines."""

import codecs
import re
from collections import Counter
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

from distcat.data.tables import footers, quoting, records
from distcat.data.tables.batch import Form, tidy
from distcat.data.tables.cells import MISSING
from distcat.data.tables.limits import MAX_LINE, check_columns
from distcat.data.tables.names import SPARE
from distcat.data.tables.options import TableOptions
from distcat.data.tables.records import SPACES, TextRecord, is_number
from distcat.data.tables.stream import Stream
from distcat.errors import InputError
from distcat.text import counted, quote

_RECORDS, _CELLS = 200, 30_000  # looked at: the parser that splits them is slow
_LEAST_RECORDS = 8  # however wide: room for titles, a header and some data
_ENOUGH_LINES = 10  # to judge a delimiter by
_ENOUGH_CELLS = 20  # to tell whether a column holds numbers
_REGULAR = 0.7  # of the best share of even rows, which a delimiter must reach: titles spoil a few
_YEAR = re.compile(r"19\d\d|20\d\d")
_LINE = re.compile(rb"[^\r\n]*(?:\r\n|\r|\n|\Z)")
_ARFF = re.compile(rb"(?i)(?:\s*+%[^\r\n]*+)*+\s*+@relation\s")
_COMMENTS = re.compile(rb"(?:\s*+#[^\r\n]*+)*+")


@dataclass(frozen=True)
class Dialect:
    delimiter: str = ","
    decimal: str = "."
    thousands: str | None = None
    names: tuple[str, ...] = ()  # none if the file is empty
    named: bool = False
    fields: int = 0  # in a row; one more than the header names if that too ends with a delimiter
    trailing: bool = False  # the first rows all end with a delimiter
    multiline: bool = False  # some cell holds a line break
    start: int = 0  # the offset of the data
    notes: tuple[str, ...] = ()
    row_names: bool = False  # the first column holds them
    forms: dict[str, Form] = field(default_factory=dict)
    rows: footers.RowShape | None = None  # to tell a footer by; None if there are none


def sniff(stream: Stream, options: TableOptions) -> Dialect:
    offset = _skip(stream, options.skip_rows or 0)
    head, is_whole = _head(stream, offset)
    if _ARFF.match(head):
        raise _arff(stream)
    delimiter = options.delimiter
    if hint := re.match(rb'"?sep=([\t -~])"?[\r\n]', head):  # Excel's way to state it
        delimiter = delimiter or hint[1].decode()
        offset, head = offset + hint.end(), head[hint.end() :]
    table = footers.without_prose(head) if is_whole else head
    delimiter = delimiter or _delimiter(table)
    rows = [row.moved(offset) for row in _sample(table, delimiter)]
    if not rows:
        return Dialect()
    fields = _usual_length(rows)
    check_columns(stream.name, fields)
    gaps = {"", *(options.missing or MISSING)}
    if len(rows) > 2 and footers.is_called_total(rows[-1].cells):
        table = table[: rows.pop().offset - offset]
    unnamed = options.header is not False and _lacks_first_name(rows, fields, delimiter)
    if unnamed:
        rows[0] = rows[0]._replace(cells=["", *rows[0].cells])
    titles, header, body = (
        ([], rows[:1], rows[1:]) if unnamed else _parts(stream, rows, fields, gaps, options)
    )
    decimal = options.decimal or _decimal(stream, body, delimiter, options.thousands)
    is_all = is_whole and len(rows) < _RECORDS - 1
    looks = footers.RowShape.of([row.cells for row in body], delimiter, decimal, fields, gaps, is_all)
    if len(table) < len(head) and len(rows) < _RECORDS - 1:  # not all that was set aside need be a footer
        rest = head[len(table) : looks.footer(head, stream.name)[0]]
        body += [row.moved(offset + len(table)) for row in _sample(rest, delimiter)]
    trailing = fields > 1 and not any(row.cells[fields - 1 :] > [""] for row in [*header, *body])
    names = [
        tidy(name) or f"column{j}" for j, name in enumerate(header[0].cells if header else [""] * fields)
    ]
    if trailing:
        names[-1:] = [] if header else [SPARE]
    forms = quoting.forms(body, fields, delimiter, gaps)
    notes = []
    if titles:
        notes.append(f"Skipped {counted(len(titles), 'line')} above the table in {stream.name}.")
    if not header and options.header is None:
        notes.append("The table has no header, so its columns are called column0, column1 and so on.")
    if trailing and not header:
        notes.append("Rows end with a delimiter, or the last column is empty.")
    if decimal == "," and not options.decimal and any("," in cell for row in body for cell in row.cells):
        notes.append("Numbers are read with a decimal comma.")
    return Dialect(
        delimiter=delimiter,
        decimal=decimal,
        thousands=options.thousands,
        names=tuple(names),
        named=bool(header),
        fields=fields,
        trailing=trailing,
        multiline=any("\n" in cell or "\r" in cell for row in body for cell in row.cells),
        start=offset
        + (_first_row(head[: body[0].offset - offset], delimiter, header) if body else len(head)),
        notes=tuple(notes),
        row_names=unnamed or bool(header and _has_row_names(header[0], body)),
        forms={
            names[j]: form
            for j, form in forms.items()
            if j < len(names) and not (options.missing and form == "text")
        },
        rows=looks,
    )


def _first_row(above: bytes, delimiter: str, header: list[TextRecord]) -> int:
    """Rows of empty cells under a header are rows too."""
    return records.blank_rows_start(above, delimiter) if header else len(above)


def _arff(stream: Stream) -> InputError:
    head, otherwise = stream.read(0, MAX_LINE), ""
    if found := re.search(rb"(?im)^[ \t]*@data\s*?[\r\n](?:\s*+%[^\r\n]*+)*+\s*+(?!\{)", head):
        lines = records.line_ends(head[: found.end()])
        otherwise = f", or set the skip_rows option to {lines} to read its data without the names"
    return InputError(f"{stream.name} is an ARFF file. Convert it to CSV{otherwise}.")


def _lacks_first_name(rows: list[TextRecord], fields: int, delimiter: str) -> bool:
    """R's write.table gives the column of row names no cell in the header."""
    header, body = rows[0], rows[1:]
    if len(header.cells) != fields - 1 or not body or any(len(row.cells) != fields for row in body):
        return False
    names = [row.cells[0] for row in body]
    if len(set(names)) < len(names) or not any(row.cells[-1] for row in body):
        return False
    if len(header.quoted) == fields - 1 and all(0 in row.quoted for row in body):
        return True
    # Without quotes, a title or a header that is merely short looks much the same.
    if delimiter not in (SPACES, "\t") or any(map(is_number, header.cells)) or _is_comment(header):
        return False
    numbered = names == [str(k + 1) for k in range(len(names))]
    worded = delimiter == "\t" and fields > 2 and not any(map(is_number, names))
    return (numbered or worded) and any(map(is_number, body[0].cells[1:]))


def _has_row_names(header: TextRecord, body: list[TextRecord]) -> bool:
    """R's write.csv and pandas leave the first cell of the header empty."""
    if header.cells[0] or len(header.cells) < 3 or not header.cells[1]:
        return False
    names = [row.cells[0] for row in body]
    return all(map(str.isdigit, names)) or (len(set(names)) == len(names) and not all(map(is_number, names)))


def too_long(stream: Stream, offset: int) -> InputError:
    return InputError(
        f"{stream.place(offset)}: the row is longer than the limit of {MAX_LINE >> 20} MiB. "
        "Check that the file is a table, and that its quotes are closed."
    )


def _skip(stream: Stream, lines: int) -> int:
    """The offset after the byte-order mark and that many lines."""
    offset = len(codecs.BOM_UTF8) if stream.read(0, 3) == codecs.BOM_UTF8 else 0
    while lines and (data := stream.read(offset, MAX_LINE)):
        ends = [line.end() for line in islice(_LINE.finditer(data), lines)]
        if len(data) == MAX_LINE:  # the last line may go on
            ends = [end for end in ends if end < MAX_LINE]
        if not ends:
            raise too_long(stream, offset)
        offset, lines = offset + ends[-1], lines - len(ends)
    return offset


def _head(stream: Stream, offset: int) -> tuple[bytes, bool]:
    """Whole lines from `offset`, enough to judge even a wide table by; and whether the file ends there."""
    for size in (2**17, 2**20, MAX_LINE):
        head = stream.read(offset, size)
        if len(head) < size or records.line_ends(head.strip()) >= _ENOUGH_LINES:
            break
    if head.count(b"\0") > len(head) // 8:
        raise InputError(
            f"{stream.name} is not UTF-8 text: it is full of NUL bytes. "
            "If it is UTF-16, set the encoding option to utf-16-le or utf-16-be."
        )
    if is_cut := len(head) == size:
        head = head[: max(head.rfind(b"\n"), head.rfind(b"\r")) + 1]
        if not head:
            raise too_long(stream, offset)
    stream.check_utf8(head, offset)
    return head, not is_cut


def _sample(head: bytes, delimiter: str) -> list[TextRecord]:
    """The first records: fewer of a wide table, since this parser is slow."""
    rows, cells = [], 0
    for row in islice(records.split(head, delimiter), _RECORDS):
        rows.append(row)
        cells += len(row.cells)
        if cells > _CELLS and len(rows) >= _LEAST_RECORDS:
            break
    return rows


def _usual_length(rows: list[TextRecord]) -> int:
    """The commonest number of cells; of equals, the last to appear, since titles come first."""
    rows = [row for row in rows if not _is_comment(row)] or rows
    return Counter(len(row.cells) for row in reversed(rows)).most_common(1)[0][0]


class _Fit(NamedTuple):
    """How well a delimiter splits the first lines."""

    numeric: float  # the share of cells that are numbers, in the last rows
    regular: float  # the share of rows that have the usual length


def _delimiter(head: bytes) -> str:
    comments = _COMMENTS.match(head)
    head = (head[comments.end() :].strip() if comments else b"") or head
    fits = {}
    for mark in ("\t", ";", ",", "|", SPACES):  # on a tie the earlier wins, being rarer inside cells
        rows = _sample(head, mark) if mark.encode() in head else []
        if rows and (fields := _usual_length(rows)) > 1:
            usual = [row.cells for row in rows if len(row.cells) == fields]
            cells = [cell for row in usual[len(usual) // 2 :][-_ENOUGH_LINES:] for cell in row]
            fits[mark] = _Fit(sum(map(is_number, cells)) / len(cells), len(usual) / len(rows))
    least = _REGULAR * max((fit.regular for fit in fits.values()), default=0)
    good = {mark: fit for mark, fit in fits.items() if fit.regular >= least}
    spaces = good.pop(SPACES, None)
    if not good:
        return SPACES if spaces else ","
    best = max(good, key=good.__getitem__)
    # Text has spaces of its own, so they must explain the file clearly better.
    if spaces and spaces.numeric > good[best].numeric:
        return (
            SPACES if spaces.regular > good[best].regular or (spaces.numeric == 1 and best != "\t") else best
        )
    return best


def _parts(
    stream: Stream, rows: list[TextRecord], fields: int, gaps: set[str], options: TableOptions
) -> tuple[list[TextRecord], list[TextRecord], list[TextRecord]]:
    """The titles, the header (one record or none) and the data."""
    top = 0
    if options.skip_rows is None:
        top = next((i for i, row in enumerate(rows) if not _is_title(row, fields, rows[-1])), 0)
    if _has_header(stream, rows[top:], gaps, options.header):
        if len(rows[top].cells) != fields:
            raise ragged(stream, rows[top], fields)
        return rows[:top], [rows[top]], rows[top + 1 :]
    if top and _is_comment(rows[top - 1]) and options.header is None:
        # NumPy saves the header as a comment.
        offset, (first, *rest), _ = rows[top - 1]
        comment = TextRecord(
            offset, [first[1:].strip(), *rest] if first != "#" or len(rest) < fields else rest
        )
        if len(comment.cells) == fields and not any(map(is_number, comment.cells)):
            return rows[: top - 1], [comment], rows[top:]
    # With no header to mark the start, what lies above may be data, or a header that is too short.
    for i, row in enumerate(rows[:top]):
        if _is_comment(row):
            continue
        if len(row.cells) == fields:
            return rows[:i], [], rows[i:]
        if len(row.cells) > 1 or is_number(row.cells[0]):
            raise ragged(stream, row, fields)
    return rows[:top], [], rows[top:]


def ragged(stream: Stream, row: TextRecord, fields: int) -> InputError:
    return InputError(
        f"{stream.place(row.offset)}: {counted(len(row.cells), 'field')}, starting {quote(row.cells[0])}, "
        f"where the table has {fields}. Correct the line, or set the delimiter and skip_rows options."
    )


def _is_comment(row: TextRecord) -> bool:
    """Data can start with # too: a spreadsheet's #DIV/0!, or a colour."""
    first = row.cells[0]
    return first[:2] in ("#", "# ", "##") or (first.startswith("#") and not any(map(is_number, row.cells)))


def _is_title(row: TextRecord, fields: int, last: TextRecord) -> bool:
    if len(row.cells) != fields or (_is_comment(row) and not _is_comment(last)):
        return True
    # A spreadsheet pads its titles with empty cells.
    filled = sum(map(bool, row.cells))
    return not row.cells[-1] and filled <= max(2, fields // 2) and filled < sum(map(bool, last.cells))


def _has_header(stream: Stream, rows: list[TextRecord], gaps: set[str], stated: bool | None) -> bool:
    if stated is not None:
        return stated
    first = rows[0].cells
    below = [row.cells for row in rows[1:] if len(row.cells) == len(first)]
    columns = [[row[j] for row in below if row[j] not in gaps] for j in range(len(first))]
    tops = [column[:_ENOUGH_CELLS] for column in columns]
    numeric = [2 * sum(map(is_number, top)) > len(top) for top in tops]
    above = [cell for cell, is_numeric in zip(first, numeric, strict=True) if is_numeric and cell not in gaps]
    figures = [cell for cell in first if is_number(cell)]
    words = len(above) - sum(map(is_number, above))
    if words > len(figures) or (words and _counts_from(figures, (0, 1, *range(1900, 2100)))):
        return True
    if words:
        cause = f"it has numbers, but also {quote(next(c for c in above if not is_number(c)))} above numbers"
    elif len(figures) > 3 and _counts_from(figures, (0,)):
        cause = "it counts from 0"
    elif _are_years_above_other_numbers(first, columns):
        cause = "it has years above other numbers"
    elif figures or any(numeric):
        return False
    else:  # in a table of words, values recur and names do not
        recurring = sum(cell in column for cell, column in zip(first, columns, strict=True))
        if not recurring or 2 * recurring > len(first):
            return not recurring
        cause = "some of its words recur below"
    raise InputError(
        f"{stream.place(rows[0].offset)} could be a header or data: {cause}. Set the header option."
    )


def _are_years_above_other_numbers(first: list[str], columns: list[list[str]]) -> bool:
    """Every number in the row is a year, and one of them has no year below it."""
    found = [(cell, column) for cell, column in zip(first, columns, strict=True) if is_number(cell)]
    are_years = len(found) > 1 and all(_YEAR.fullmatch(cell) for cell, _ in found)
    return are_years and any(column and not any(map(_YEAR.fullmatch, column)) for _, column in found)


def _counts_from(figures: list[str], starts: tuple[int, ...]) -> bool:
    """Whether these look like the names of numbered columns, or of years."""
    runs = ([str(start + i) for i in range(len(figures))] for start in starts if str(start) == figures[0])
    return len(figures) > 2 and figures in runs


def _decimal(stream: Stream, body: list[TextRecord], delimiter: str, thousands: str | None) -> str:
    if thousands in (",", "."):
        return "." if thousands == "," else ","
    sure: Counter[str] = Counter()
    unsure: dict[str, tuple[int, str]] = {}
    for row in body:
        for cell in (cell for cell in row.cells if "." in cell or "," in cell):
            if found := re.fullmatch(r"[-+\u2212]?[\d.,' \xa0\u202f]*([.,])\d+([eE][-+]?\d+)?", cell):
                if re.fullmatch(r"\D?[1-9]\d{0,2}[.,]\d{3}", cell):
                    unsure.setdefault(found[1], (row.offset, cell))
                elif cell.count(found[1]) == 1:
                    sure[found[1]] += 1
    if sure:
        return "," if sure[","] > sure["."] else "."
    doubt = unsure.get(",") or (unsure.get(".") if delimiter == ";" else None)
    if doubt:
        raise InputError(
            f"{stream.place(doubt[0])}: the mark in {quote(doubt[1])} could set off decimals or thousands. "
            "Set the decimal or the thousands option."
        )
    return "," if delimiter == ";" else "."
