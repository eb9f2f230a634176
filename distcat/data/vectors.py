"""Columns that hold a whole row of features: a list, index and value lists, or Spark's vectors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distcat.arrays import Array
from distcat.data.block import Csr
from distcat.data.checks import MAX_WIDTH, Locate, checked_csr, checked_dense
from distcat.data.rows import without_entries
from distcat.errors import InputError

WIDTH_KEY = b"distcat.width"  # in a file's metadata: index lists do not say how wide they are


def _is_list(kind: pa.DataType) -> bool:
    types = pa.types
    if not (types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)):
        return False
    return any(test(kind.value_type) for test in (types.is_floating, types.is_integer, types.is_boolean))


def _is_index_list(kind: pa.DataType) -> bool:
    return _is_list(kind) and pa.types.is_integer(kind.value_type)


def _is_pair(fields: pa.Schema | pa.StructType, indices: str = "indices", values: str = "values") -> bool:
    kinds = {field.name: field.type for field in fields}
    return _is_index_list(kinds.get(indices, pa.null())) and _is_list(kinds.get(values, pa.null()))


def _is_vector(kind: pa.DataType) -> bool:
    kind = getattr(kind, "storage_type", kind)
    return _is_list(kind) or (pa.types.is_struct(kind) and _is_pair(kind))


def find_vectors(schema: pa.Schema, wanted: str | Sequence[str] | None, name: str) -> Vectors | None:
    """The columns that `wanted` names, or else the only ones that could be meant."""
    columns = _columns(schema, wanted, name)
    stated = (schema.metadata or {}).get(WIDTH_KEY, b"")
    return Vectors(columns, min(int(stated), MAX_WIDTH) if stated.isdigit() else 0) if columns else None


def _columns(schema: pa.Schema, wanted: str | Sequence[str] | None, name: str) -> tuple[str, ...]:
    found = [field.name for field in schema if _is_vector(field.type)]
    if wanted is None:
        if _is_pair(schema):
            return "indices", "values"
        if len(found) > 1 and "features" not in found:
            raise InputError(
                f"{name} has several list columns: {', '.join(map(repr, found))}. Set features to one of "
                "them, or to a column of indices and one of values."
            )
        return ("features",) if "features" in found else tuple(found)
    columns = (wanted,) if isinstance(wanted, str) else tuple(wanted)
    if (len(columns) == 1 and columns[0] in found) or (len(columns) == 2 and _is_pair(schema, *columns)):
        return columns
    raise InputError(
        f"{name} has no feature vectors in {wanted!r}. Set features to a column of lists or Spark vectors, "
        f"or to a column of indices and one of values; its list columns are {found}. "
        "To choose among plain columns, use keep."
    )


class Extent(NamedTuple):
    """What a survey learns about vectors."""

    stored: int = 0
    width: int = 0  # the least that holds every row
    sparse: bool = False
    length: tuple[int, str] | None = None  # stated by a row, and where

    def merge(self, other: Extent) -> Extent:
        if self.length and other.length and self.length[0] != other.length[0]:
            raise _uneven(self.length, other.length)
        width, sparse = max(self.width, other.width), self.sparse or other.sparse
        return Extent(self.stored + other.stored, width, sparse, self.length or other.length)


def _uneven(first: tuple[int, str], second: tuple[int, str]) -> InputError:
    return InputError(
        f"{second[1]} has {second[0]} features, but {first[1]} has {first[0]}. "
        "Even them out, or drop the column."
    )


def _lengths(lists: pa.Array) -> Array:
    return pc.list_value_length(lists).fill_null(0).to_numpy()


def _refuse_nulls(column: pa.Array, locate: Locate) -> None:
    if column.null_count:
        row = pc.index(column.is_null(), True).as_py()
        raise InputError(f"Found a null in {locate(row)}. Fill it, or leave the row out.")


def _flat(lists: pa.Array, locate: Locate) -> Array:
    entries = lists.flatten()
    _refuse_nulls(entries, lambda k: locate(int(np.searchsorted(np.cumsum(_lengths(lists)), k, "right"))))
    return entries.to_numpy(zero_copy_only=False)


class _Lists(NamedTuple):
    indices: pa.Array | None  # None when every row is dense; otherwise null in the dense rows
    values: pa.Array | None  # None in a survey that did not read them
    sizes: pa.Array | None = None


@dataclass(frozen=True)
class Vectors:
    columns: tuple[str, ...]  # one column of vectors, or one of indices and one of values
    stated_width: int = 0

    @property
    def surveyed(self) -> str:
        """The one column that `survey` needs."""
        return self.columns[0]

    def _locate(self, locate: Locate) -> Locate:
        return lambda row: f"{locate(row)} of {self.columns[0]!r}"

    def _lists(self, batch: pa.RecordBatch, locate: Locate) -> _Lists:
        column = getattr(batch[self.columns[0]], "storage", batch[self.columns[0]])
        _refuse_nulls(column, locate)
        if len(self.columns) == 2:
            return _Lists(column, batch[self.columns[1]] if self.columns[1] in batch.schema.names else None)
        if not pa.types.is_struct(column.type):
            return _Lists(None, column)
        fields = dict(zip((field.name for field in column.type), column.flatten(), strict=True))
        _refuse_nulls(fields["values"], locate)
        dense = fields["indices"].null_count == len(column)
        return _Lists(None if dense else fields["indices"], fields["values"], fields.get("size"))

    def survey(self, batch: pa.RecordBatch, locate: Locate) -> Extent:
        locate = self._locate(locate)
        indices, values, sizes = self._lists(batch, locate)
        counts = _lengths(indices if values is None else values)
        if indices is None:
            stated, width = counts, 0
        else:
            stated = np.full(len(counts), -1) if sizes is None else sizes.fill_null(-1).to_numpy()
            stated = np.where(indices.is_null().to_numpy(zero_copy_only=False), counts, stated)
            entries = _flat(indices, locate)
            width = int(entries.max()) + 1 if len(entries) else 0
        length = None
        if len(known := np.flatnonzero(stated >= 0)):
            length = int(stated[known[0]]), locate(known[0])
            if len(other := known[stated[known] != length[0]]):
                raise _uneven(length, (stated[other[0]], locate(other[0])))
            width = length[0]
        if width > MAX_WIDTH:
            row = known[0] if length else np.searchsorted(np.cumsum(counts), entries.argmax(), "right")
            raise InputError(
                f"{locate(int(row))} needs {width:,} features, above the limit of {MAX_WIDTH:,}. "
                "Renumber or hash them."
            )
        return Extent(int(counts.sum()), width, indices is not None, length)

    def width(self, extent: Extent, wanted: int | None, exact: bool) -> int:
        """The number of features. Unless `exact`, indices may lie beyond the `wanted` width."""
        name = f"Column {self.columns[0]!r}"
        if wanted is None:
            if width := extent.width if extent.length else max(extent.width, self.stated_width):
                return width
            raise InputError(f"{name} holds only empty lists. Name another in the features option.")
        if extent.length and extent.width != wanted:
            raise InputError(
                f"{extent.length[1]} has {extent.width} features. Give it the expected {wanted}."
            )
        if exact and extent.width > wanted:
            raise InputError(
                f"{name} uses the index {extent.width - 1}. Raise width to {extent.width} or more."
            )
        return wanted

    def decode(self, batch: pa.RecordBatch, locate: Locate, extent: Extent, width: int) -> Array | Csr:
        locate = self._locate(locate)
        indices, values, _ = self._lists(batch, locate)
        counts, entries = _lengths(values), _flat(values, locate)
        if not extent.sparse:
            return checked_dense(entries.reshape(len(counts), width), locate)

        indptr = np.zeros(len(counts) + 1, counts.dtype)
        np.cumsum(counts, out=indptr[1:])
        listed = np.zeros(len(counts), bool) if indices is None else indices.is_valid().to_numpy(False)
        if indices is not None and len(odd := np.flatnonzero(listed & (_lengths(indices) != counts))):
            raise InputError(f"{locate(odd[0])} has unequal numbers of indices and values. Pair them up.")
        if listed.all():
            columns = _flat(indices, locate)
        else:
            columns = (np.arange(len(entries)) - np.repeat(indptr[:-1], counts)).astype(np.int32)
            if indices is not None:
                columns[np.repeat(listed, counts)] = _flat(indices, locate)
        features = checked_csr(entries, columns, indptr, max(width, extent.width), locate)
        if extent.width > width:
            features = without_entries(features, features.indices >= width)._replace(width=width)
        return features
