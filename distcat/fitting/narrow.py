"""Leave out empty columns, when they are most of a wide model. Their coefficients are zero."""

from __future__ import annotations

import uuid
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from distcat.arrays import Array
from distcat.data.block import Block, Csr
from distcat.data.source import Schema
from distcat.kernels.devices import open_backend
from distcat.model.result import Result
from distcat.runtime.task import Reducer, Shard, Task


def is_mostly_empty(schema: Schema) -> bool:
    return schema.sparse and schema.width > max(2 * schema.stored, 100_000)


class Narrowed:
    """A `Reducer` over only the columns that some row has. Finding them takes a round."""

    def __init__(self, shards: Reducer) -> None:
        self._shards, self._key = shards, uuid.uuid4().hex

    def __getattr__(self, name: str) -> Any:
        return getattr(self._shards, name)

    @cached_property
    def _columns(self) -> Array:
        return self._shards.reduce(_UsedColumns())

    @cached_property
    def schema(self) -> Schema:
        return replace(self._shards.schema, width=len(self._columns), feature_names=None)

    def reduce(self, task: Task[Any]) -> Any:
        return self._shards.reduce(_OnColumns(self._key, self._columns, self._shards.device, task))

    def release(self, key: str) -> None:
        """There is one fit, so its state goes with the narrowed shards."""
        self._shards.release(self._key)

    def widen(self, result: Result) -> Result:
        schema = self._shards.schema
        coef = np.zeros((*result.coef.shape[:-1], schema.width))
        coef[..., self._columns] = result.coef
        return replace(result, coef=coef, feature_names=schema.feature_names)


def _sparse(block: Block) -> Csr:
    assert isinstance(block.features, Csr)
    return block.features


class _UsedColumns:
    def run(self, shard: Shard) -> Array:
        # Column 0 is always kept, so that there is at least one.
        return np.unique(np.concatenate([[0], *(_sparse(block).indices for block in shard.blocks)]))

    def merge(self, first: Array, second: Array) -> Array:
        return np.union1d(first, second)


@dataclass(frozen=True)
class _OnColumns:
    key: str
    columns: Array
    device: str
    task: Task[Any]

    def run(self, shard: Shard) -> Any:
        if self.key not in shard.memory:
            blocks = [replace(block, features=self._narrow(_sparse(block))) for block in shard.blocks]
            backend = open_backend(
                self.device, blocks, len(self.columns), getattr(shard.backend, "threads", 1)
            )
            shard.memory[self.key] = Shard(shard.index, blocks, backend)
        return self.task.run(shard.memory[self.key])

    def merge(self, first: Any, second: Any) -> Any:
        return self.task.merge(first, second)

    def _narrow(self, X: Csr) -> Csr:
        indices = np.searchsorted(self.columns, X.indices).astype(X.indices.dtype)
        return Csr(X.values.copy(), indices, X.indptr.copy(), len(self.columns))
