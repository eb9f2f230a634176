"""Which rows go to which shard.

Rows, or whole splits of files, are laid end to end on the interval [0, 1), each as long as its
cost. A shard is a stretch of the interval. Every row has one place, so it has one shard.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from distcat.arrays import Array
from distcat.data.source import Seed, Shuffle
from distcat.errors import InputError
from distcat.text import counted

_SEED = 0x5EED
_RUNS_A_SHARD = 8  # enough for two seeds to give unlike shards; each run costs a block
_SPARE_SHARDS = 4096  # allowed however few the rows, since a large cluster may be given a small file


class Share(NamedTuple):
    """The rows of a split whose places lie in [low, high)."""

    split: int
    low: float
    high: float


def check_shards(shards: int, rows: int) -> None:
    """Even a shard that ends up empty has to be planned, sent and read."""
    if shards > max(rows, _SPARE_SHARDS):
        raise InputError(
            f"{shards:,} shards are too many for {counted(rows, 'row')}. "
            "Ask for fewer; one for each worker is usually best."
        )


def seed_of(shuffle: Shuffle) -> int:
    return shuffle.number if isinstance(shuffle, Seed) else 0


def _generator(shuffle: Shuffle, *key: int) -> np.random.Generator:
    return np.random.default_rng([_SEED + seed_of(shuffle), *key])


def places_in_order(costs: Array, before: int, total: int) -> Array:
    """The middle of each row, when rows costing `before` precede these and all cost `total`."""
    middles = (before + np.cumsum(costs) - costs / 2) / total
    # `total` may be an estimate: rows beyond it go to the last stretch.
    return np.minimum(middles, np.nextafter(1, 0))


def places_at_random(costs: Array, shuffle: Shuffle, *key: int) -> Array:
    """The middle of each row after a shuffle that depends on its seed and `key` alone."""
    random = _generator(shuffle, *key)
    order = random.permutation(len(costs))
    places = np.empty(len(costs))
    # The turn keeps batches of a row or two from all landing on the middle shard.
    places[order] = places_in_order(costs[order], 0, costs.sum()) + random.random()
    places[places >= 1] -= 1
    return places


def deal_rows(costs: Array, shards: int, shuffle: Shuffle) -> Array:
    """The shard of each row."""
    places = places_at_random(costs, shuffle) if shuffle else places_in_order(costs, 0, costs.sum())
    return np.minimum(places * shards, shards - 1).astype(np.min_scalar_type(shards))


def share_every_split(costs: Sequence[int], shards: int) -> list[list[Share]]:
    """Give each shard an equal part of every split."""
    splits = [split for split, cost in enumerate(costs) if cost]
    return [[Share(split, k / shards, (k + 1) / shards) for split in splits] for k in range(shards)]


def deal_splits(costs: Sequence[int], shards: int, shuffle: Shuffle) -> list[list[Share]]:
    """Give each shard an equal cost, in whole splits and at most two parts of one."""
    order = _generator(shuffle).permutation(len(costs)).tolist() if shuffle else range(len(costs))
    length = sum(costs)  # of one shard, in units of 1 / shards, which keep the arithmetic whole
    shares: list[list[Share]] = [[] for _ in range(shards)]
    start = 0
    for split in order:
        if size := costs[split] * shards:
            for shard in range(start // length, (start + size - 1) // length + 1):
                low, high = shard * length - start, (shard + 1) * length - start
                shares[shard].append(Share(split, max(low, 0) / size, min(high, size) / size))
        start += size
    return [sorted(own) for own in shares]


def deal_runs(costs: Sequence[int], shards: int, shuffle: Shuffle) -> list[list[Share]]:
    """For splits that are shuffled already: a run of rows for each shard, or with a seed a few at random."""
    if not seed_of(shuffle) or shards == 1:
        return deal_splits(costs, shards, shuffle=False)
    runs = deal_splits(costs, shards * _RUNS_A_SHARD, shuffle=False)
    hands = _generator(shuffle).permutation(len(runs)).reshape(shards, -1).tolist()
    return [sorted(share for run in hand for share in runs[run]) for hand in hands]
