"""Parquet, Arrow IPC and tables in memory, as parts that yield record batches of bounded size."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Protocol

import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import fs

from distcat.data import storage
from distcat.data.files import File
from distcat.errors import InputError

BATCH_BYTES = 16 << 20
BATCH_ENTRIES = 2_000_000


class Part(Protocol):
    """A run of rows that a worker can read on its own. It pickles."""

    @property
    def name(self) -> str: ...

    @property
    def schema(self) -> pa.Schema: ...

    def batches(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        """Those columns, in batches that are not empty and begin at the same rows on every call."""

    def locate(self, row: int) -> str:
        """Name a row of this part, counted from 0. For errors only: it may be slow."""


def sliced(table: pa.Table | pa.RecordBatch) -> Iterator[pa.RecordBatch]:
    for batch in table.to_batches() if isinstance(table, pa.Table) else [table]:
        step = max(len(batch) * BATCH_BYTES // max(batch.nbytes, 1), 1)
        yield from (batch.slice(start, step) for start in range(0, len(batch), step))


@contextmanager
def _reading(file: File, kind: str) -> Iterator[None]:
    with storage.reporting("read", file.name):
        try:
            yield
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
            reason = " ".join(str(error).split()).rstrip(".")
            raise InputError(f"Cannot read {file.name} as {kind}: {reason}. Write it again.") from error


@dataclass(frozen=True)
class RowGroups:
    file: File
    schema: pa.Schema
    groups: range
    first_row: int
    batch_rows: int

    @classmethod
    def split(cls, file: File, size: int) -> list[RowGroups]:
        """Runs of row groups of at least `size` bytes, planned from the footer."""
        with _reading(file, "Parquet"), file.open() as stream:
            parquet = pq.ParquetFile(stream)
            schema, footer = parquet.schema_arrow, parquet.metadata
        parts = []
        first = first_row = rows = held = entries = 0
        for index in range(footer.num_row_groups):
            group = footer.row_group(index)
            chunks = [group.column(column) for column in range(group.num_columns)]
            rows += group.num_rows
            held += sum(chunk.total_compressed_size for chunk in chunks)
            entries += sum(max(chunk.num_values, chunk.total_uncompressed_size // 8) for chunk in chunks)
            if rows and (held >= size or index + 1 == footer.num_row_groups):
                batch_rows = max(rows * BATCH_ENTRIES // max(entries, rows), 1)
                parts.append(cls(file, schema, range(first, index + 1), first_row, batch_rows))
                first, first_row, rows, held, entries = index + 1, first_row + rows, 0, 0, 0
        return parts

    @property
    def name(self) -> str:
        return self.file.name

    def batches(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        with _reading(self.file, "Parquet"), self.file.open() as stream:
            # By default Arrow would hold whole row groups, which can take gigabytes.
            buffer = min(max((64 << 20) // max(len(columns), 1), 1 << 14), 4 << 20)
            parquet = pq.ParquetFile(stream, pre_buffer=False, buffer_size=buffer)
            for batch in parquet.iter_batches(self.batch_rows, self.groups, columns, use_threads=False):
                if len(batch):
                    yield batch.select(columns)

    def locate(self, row: int) -> str:
        return f"{self.name}, row {self.first_row + row + 1}"


@contextmanager
def _open_ipc(file: File) -> Iterator[Any]:
    local = isinstance(file.system, fs.LocalFileSystem)
    with _reading(file, "Arrow"), pa.memory_map(file.path) if local else file.open() as stream:
        seekable = stream.read(6) == b"ARROW1"
        stream.seek(0)
        yield pa.ipc.open_file(stream) if seekable else pa.ipc.open_stream(stream)


@dataclass(frozen=True)
class IpcBatches:
    file: File
    schema: pa.Schema
    numbers: range | None  # None: the streaming format, which is read from its start

    @classmethod
    def split(cls, file: File, size: int) -> list[IpcBatches]:
        with _open_ipc(file) as reader:
            if not isinstance(reader, pa.ipc.RecordBatchFileReader):
                return [cls(file, reader.schema, None)]
            count = reader.num_record_batches
            step = max(count * size // file.size, 1)
            return [cls(file, reader.schema, range(count)[k : k + step]) for k in range(0, count, step)]

    @property
    def name(self) -> str:
        return self.file.name

    def batches(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        with _open_ipc(self.file) as reader:
            for batch in reader if self.numbers is None else map(reader.get_batch, self.numbers):
                batch = batch.select(columns)
                batch.validate(full=True)  # Arrow trusts the offsets in these files
                yield from sliced(batch)

    def locate(self, row: int) -> str:
        if self.numbers is not None:
            with _open_ipc(self.file) as reader:
                row += sum(len(reader.get_batch(number)) for number in range(self.numbers.start))
        return f"{self.name}, row {row + 1}"
