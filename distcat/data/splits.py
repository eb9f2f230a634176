"""From surveyed splits to shards: the part of reading that every format shares."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distcat.data import changes, dealing
from distcat.data.block import Block
from distcat.data.rows import coalesce, row_costs, take
from distcat.data.source import Loader, Plan, Schema, Shuffle

# Dealing single rows makes every shard decode everything: allowed up to this many entries in all.
SINGLE_ROW_ENTRIES = 64_000_000
SMALLEST_SPLIT = 1 << 20  # bytes: less is not worth a task
_LARGEST_SPLIT = 64 << 20  # a split that two shards share is decoded by both
_SPLITS_A_SHARD = 32  # enough for dealing whole splits to mix sorted data


class Split(NamedTuple):
    """A surveyed part of the input that can be read on its own."""

    name: str
    read: Callable[[], Iterable[Block]]  # pickles; positions count from the start of the split
    rows: int
    stored: int  # may be an estimate


def run_here(jobs: Sequence[Callable[[], Any]]) -> Iterator[Any]:
    """The `Scatter` that needs no workers."""
    return (job() for job in jobs)


def split_bytes(total: int, shards: int) -> int:
    """The size of a split: many to a shard, so that dealing mixes them, yet each worth a task."""
    return min(max(total // (_SPLITS_A_SHARD * shards), SMALLEST_SPLIT), _LARGEST_SPLIT)


def deal(schema: Schema, splits: Sequence[Split], shards: int, shuffle: Shuffle) -> Plan:
    dealing.check_shards(shards, schema.rows)
    costs = [split.stored + split.rows if split.rows else 0 for split in splits]
    if shuffle and sum(costs) * shards <= SINGLE_ROW_ENTRIES:
        shares = dealing.share_every_split(costs, shards)
    else:
        shares = dealing.deal_splits(costs, shards, shuffle)
    starts = np.cumsum([0, *(split.rows for split in splits)]).tolist()
    loaders: list[Loader] = [
        SplitLoader([ShareReader(splits[s.split], starts[s.split], s, shuffle) for s in own])
        for own in shares
    ]
    return Plan(schema, loaders)


@dataclass(frozen=True)
class ShareReader:
    """Reads one shard's rows of one split."""

    split: Split
    start: int  # the position of the split's first row
    share: dealing.Share
    shuffle: Shuffle
    # If another worker has decoded the split: these rows in a few lots, or None for a lot that was lost.
    lots: Sequence[Callable[[], Sequence[Block] | None]] | None = None

    def __call__(self) -> Iterator[Block]:
        return changes.fingerprinted(self.split.name, self.share.split, self._blocks())

    def _blocks(self) -> Iterator[Block]:
        given = 0
        if self.lots is not None:
            for lot in self.lots:
                if (blocks := lot()) is None:
                    break
                given += len(blocks)
                yield from blocks
            else:
                return
        yield from islice((block for _, block in self.cut([self.share])), given, None)

    def cut(self, shares: Sequence[dealing.Share]) -> Iterator[tuple[int, Block]]:
        """Decode the split once, for any of its shares. Each block comes with its index in `shares`."""
        split, rows, cost = self.split, 0, 0
        lows, highs = np.array([share[1:] for share in shares]).T
        for block in split.read():
            block = replace(block, position=block.position + self.start)
            rows += block.rows
            if (lows[0], highs[0]) == (0, 1):
                yield 0, block
                continue
            costs = row_costs(block)
            if self.shuffle:
                places = dealing.places_at_random(costs, self.shuffle, self.share.split, rows)
            else:
                places = dealing.places_in_order(costs, cost, split.stored + split.rows)
                cost += int(costs.sum())
            for index, (low, high) in enumerate(zip(lows, highs, strict=True)):
                if len(own := np.flatnonzero((low <= places) & (places < high))):
                    yield index, block if len(own) == block.rows else take(block, own)
            if not self.shuffle and places[-1] >= highs.max():
                return
        if rows != split.rows:
            raise changes.changed(split.name)


@dataclass(frozen=True)
class SplitLoader:
    shares: Sequence[Callable[[], Iterable[Block]]]

    def stream(self) -> Iterator[Block]:
        """The shard in small blocks, for consumers that cannot hold it all."""
        return chain.from_iterable(read() for read in self.shares)

    def __call__(self) -> Sequence[Block]:
        blocks = list(coalesce(self.stream()))
        pa.default_memory_pool().release_unused()
        return blocks


def streamed(loader: Loader) -> Iterable[Block]:
    return loader.stream() if isinstance(loader, SplitLoader) else loader()


def share_readers(loaders: Sequence[Loader]) -> list[list[ShareReader]] | None:
    """Each loader's shares, if the loaders are as `deal` made them."""
    found = []
    for loader in loaders:
        if not isinstance(loader, SplitLoader):
            return None
        found.append([reader for reader in loader.shares if isinstance(reader, ShareReader)])
        if len(found[-1]) < len(loader.shares):
            return None
    return found


def whole_splits(loaders: Sequence[Loader]) -> Sequence[Loader]:
    """The same rows with no split shared, for work in which it does not matter who gets which."""
    if (readers := share_readers(loaders)) is None:
        return loaders
    return [
        SplitLoader([replace(r, share=r.share._replace(high=1)) for r in own if r.share.low == 0])
        for own in readers
    ]
