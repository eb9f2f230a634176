"""The three ways in which a column becomes features. Each gives at most one entry a row."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distcat.arrays import Array
from distcat.data.tables import cells
from distcat.data.tables.batch import Batch

HASH = "murmur3_x86_32/1"
MISSING_LEVEL = "(missing)"


class Entries(NamedTuple):
    values: Array  # 0 where the row has no entry
    slots: Array | int  # which of the column's features each row sets
    gaps: Array  # the rows whose cell is missing


@dataclass(frozen=True)
class Numeric:
    column: str
    mean: float  # stands in for a missing cell

    width = 1

    def name(self, slot: int) -> str:
        return self.column

    def entries(self, batch: Batch, missing: Sequence[str]) -> Entries:
        values = cells.numbers(batch, self.column, missing)
        gaps = np.isnan(values)
        return Entries(np.where(gaps, self.mean, values) if gaps.any() else values, 0, gaps)

    def to_json(self) -> dict[str, Any]:
        return {"kind": "numeric", "column": self.column, "mean": self.mean}


@dataclass(frozen=True)
class OneHot:
    column: str
    levels: pa.Array  # sorted strings; "" is the level of missing cells

    @property
    def width(self) -> int:
        return len(self.levels)

    def name(self, slot: int) -> str:
        return f"{self.column}={self.levels[slot].as_py() or MISSING_LEVEL}"

    def entries(self, batch: Batch, missing: Sequence[str]) -> Entries:
        texts, codes = cells.levels(batch, self.column, missing)
        slots = pc.index_in(texts, self.levels).fill_null(-1).to_numpy()[codes]
        return Entries(slots >= 0, slots, cells.flags(pc.equal(texts, ""))[codes])

    def to_json(self) -> dict[str, Any]:
        return {"kind": "one-hot", "column": self.column, "levels": self.levels.to_pylist()}


@dataclass(frozen=True)
class Hashed:
    column: str
    width: int

    def name(self, slot: int) -> str:
        return f"{self.column}#{slot}"

    def entries(self, batch: Batch, missing: Sequence[str]) -> Entries:
        from distcat.data.tables.hashing import murmur3  # Numba is slow to import

        texts, codes = cells.levels(batch, self.column, missing)
        slots = (murmur3(texts) % self.width)[codes]
        return Entries(np.ones(batch.rows, bool), slots, cells.flags(pc.equal(texts, ""))[codes])

    def to_json(self) -> dict[str, Any]:
        return {"kind": "hashed", "column": self.column, "buckets": self.width, "hash": HASH}


Feature = Numeric | OneHot | Hashed


def from_json(stored: dict[str, Any]) -> Feature:
    match stored:
        case {"kind": "numeric", "column": str(column), "mean": float(mean) | int(mean)} if np.isfinite(mean):
            return Numeric(column, float(mean))
        case {"kind": "one-hot", "column": str(column), "levels": list(levels)}:
            return OneHot(column, pa.array(levels, pa.string()))
        case {"kind": "hashed", "column": str(column), "buckets": int(buckets), "hash": name} if buckets > 0:
            if name != HASH:
                raise ValueError(f"unknown hash {name!r}")
            return Hashed(column, buckets)
    raise ValueError("unknown kind of feature")
