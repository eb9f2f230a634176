"""Data that is already in this process's memory."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from distcat.arrays import Array
from distcat.data.block import Block, Csr
from distcat.data.checks import checked_features, checked_numbers, checked_target, checked_weights
from distcat.data.dealing import deal_rows
from distcat.data.rows import cut, row_costs, take
from distcat.data.source import Loader, Plan, Scatter, Schema, Source
from distcat.errors import InputError


class Dataset:
    """Rows in memory, checked once.

    Clean arrays (C-contiguous, or CSR with sorted indices, of float32 or float64) are used in
    place, so leave them unchanged until the fit ends. Anything else is converted once. Sparse data
    stays sparse, and the arguments are never modified.

    Parameters
    ----------
    X : array-like or SciPy sparse matrix, shape (rows, features)
    y : array-like, shape (rows,), optional
        Numbers, or class labels: numbers, booleans or strings.
    sample_weight : array-like, shape (rows,), optional
        Not negative. A weight of 2 counts the row twice.
    offset : array-like, shape (rows,), optional
        Added to each row's linear prediction.

    Examples
    --------
    >>> data = Dataset([[0.0, 1.0], [2.0, 3.0]], ["no", "yes"])
    """

    def __init__(self, X: Any, y: Any = None, sample_weight: Any = None, *, offset: Any = None) -> None:
        features = checked_features(X)
        rows, width = (
            (len(features.indptr) - 1, features.width) if isinstance(features, Csr) else features.shape
        )
        target, labels = (None, None) if y is None else checked_target(y, rows)
        self._block = Block(
            features,
            np.arange(rows, dtype=np.int64),
            target,
            None if sample_weight is None else checked_weights(sample_weight, rows),
            None if offset is None else checked_numbers(offset, "offset", rows),
        )
        self._schema = Schema(
            rows, width, len(self._block.values), isinstance(features, Csr), y is not None, labels
        )

    def plan(self, shards: int, shuffle: bool, scatter: Scatter) -> Plan:
        if shards == 1:
            return Plan(self._schema, [partial(list, [self._block])])
        owners = deal_rows(row_costs(self._block), shards, shuffle)
        loaders: list[Loader] = [_OwnRows(self._block, owners, shard) for shard in range(shards)]
        return Plan(self._schema, loaders)

    def like(self, width: int, encoding: dict[str, Any]) -> Source:
        if width != self._schema.width:
            raise InputError(
                f"X has {self._schema.width} features, but the model is expecting {width} features as input. "
                "Pass the columns that it was trained on."
            )
        return self


@dataclass(frozen=True)
class _OwnRows:
    """Gathers a shard only when called or pickled, so the driver never holds a second whole copy."""

    block: Block
    owners: Array
    shard: int

    def __call__(self) -> Sequence[Block]:
        rows = np.flatnonzero(self.owners == self.shard)
        if len(rows) == 0:
            return []
        if rows[-1] - rows[0] + 1 != len(rows):
            return [take(self.block, rows)]
        block = cut(self.block, rows[0], rows[-1] + 1)
        # A slice of an Arrow table would pickle the whole of its parent.
        return [block if block.ids is None else replace(block, ids=block.ids.take(np.arange(block.rows)))]

    def __reduce__(self) -> tuple[Any, ...]:
        return partial, (list, self())
