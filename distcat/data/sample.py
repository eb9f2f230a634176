"""Some of a data set's rows, the same ones however they are dealt."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from distcat.data.block import Block
from distcat.data.cache.spool import SpooledBlocks
from distcat.data.rows import take
from distcat.data.source import Loader, Plan, Scatter, Shuffle, Source
from distcat.errors import InputError
from distcat.text import counted

_GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class RowSample:
    """Rows spread evenly over the input, so that sorted data is sampled fairly. Samples are nested.

    Of n rows, the one at position p has the rank (p x stride) mod n, and the lowest ranks are kept.
    A stride of n times the golden ratio falls in step with no period of the data.
    """

    source: Source
    rows: int

    def like(self, width: int, encoding: dict[str, Any]) -> Source:
        return replace(self, source=self.source.like(width, encoding))

    def plan(self, shards: int, shuffle: Shuffle, scatter: Scatter) -> Plan:
        schema, loaders = plan = self.source.plan(shards, shuffle, scatter)
        if self.rows > schema.rows:
            raise InputError(f"The data has {counted(schema.rows, 'row')}, not {self.rows:,}. Ask for fewer.")
        if self.rows == schema.rows:
            return plan
        stride = round(_GOLDEN * schema.rows)
        while math.gcd(stride, schema.rows) > 1:
            stride += 1
        load = partial(_load, self.rows, stride, schema.rows, schema.width)
        sampled = replace(schema, rows=self.rows, stored=schema.stored * self.rows // schema.rows)
        return Plan(sampled, [partial(load, loader) for loader in loaders])


def _load(rows: int, stride: int, total: int, width: int, loader: Loader) -> Sequence[Block]:
    def sampled(block: Block) -> Block | None:
        position = block.position if stride * total < 2**63 else block.position.astype(object)
        rank = (position * stride % total).astype(np.int64)
        kept = np.flatnonzero(rank < rows)
        return replace(take(block, kept), position=rank[kept]) if len(kept) else None

    blocks = loader()
    chosen = filter(None, map(sampled, blocks))
    return list(chosen) if isinstance(blocks, list | tuple) else SpooledBlocks(chosen, width)
