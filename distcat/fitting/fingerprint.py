"""A digest of what the rows hold.

It is a sum over rows, so neither their order nor their sharding changes it. Nor does the way that
numbers are stored: dense or sparse, float32 or float64, or weights of 1 in place of none.
Checkpoints hold it, so a change to the hash needs a new checkpoint version.
"""

from collections.abc import Iterator
from functools import reduce

import numpy as np

from distcat.arrays import Array
from distcat.data.block import Block, Csr
from distcat.runtime.task import Reducer, Reduction, Shard

PARTS = ("features", "targets", "weights", "offsets", "rows")  # the last ties each row's parts together
_CHUNK = 1 << 15  # entries hashed at once, so that the temporaries stay in the processor's cache


def fingerprint(shards: Reducer) -> dict[str, str]:
    """64 bits for each of `PARTS`, in one round."""
    sums = shards.reduce(Reduction(_of_shard, np.add))
    return {part: f"{total:016x}" for part, total in zip(PARTS, sums.tolist(), strict=True)}


def _of_shard(shard: Shard) -> Array:
    return reduce(np.add, map(_of_block, shard.blocks), np.zeros(len(PARTS), np.uint64))


def _of_block(block: Block) -> Array:
    X = block.features
    parts = [np.concatenate(list(_sparse_rows(X) if isinstance(X, Csr) else _dense_rows(X)))]
    for values, default in (block.target, 0.0), (block.weight, 1.0), (block.offset, 0.0):
        column = np.full(block.rows, default) if values is None else values
        parts.append(_bits(column) if column.ndim == 1 else np.concatenate(list(_dense_rows(column))))
    whole = np.zeros(block.rows, np.uint64)
    for part in parts:
        whole = _mixed(whole + part + np.uint64(1))
    return np.array([_mixed(part).sum() for part in (*parts, whole)])


def _dense_rows(X: Array) -> Iterator[Array]:
    """Each row's sum, over its entries, of the value's hash times the column's key."""
    keys, step = _keys(np.arange(X.shape[1])), max(1, _CHUNK // max(1, X.shape[1]))
    for start in range(0, len(X), step):
        yield _mixed(_bits(X[start : start + step])) @ keys


def _sparse_rows(X: Csr) -> Iterator[Array]:
    """The same sums, since a zero adds nothing."""
    rows = len(X.indptr) - 1
    step = max(1, _CHUNK * rows // max(1, len(X.values)))
    for start in range(0, rows, step):
        bounds = X.indptr[start : start + step + 1]
        entries = slice(bounds[0], bounds[-1])
        running = np.zeros(bounds[-1] - bounds[0] + 1, np.uint64)
        np.cumsum(_mixed(_bits(X.values[entries])) * _keys(X.indices[entries]), out=running[1:])
        yield np.diff(running[bounds - bounds[0]])


def _keys(columns: Array) -> Array:
    """Odd, so that no change to one value can cancel."""
    return _mixed(columns.astype(np.uint64) + np.uint64(1)) | np.uint64(1)


def _bits(values: Array) -> Array:
    return np.add(values, 0.0, dtype=np.float64).view(np.uint64)  # the sum turns -0 into 0


def _mixed(bits: Array) -> Array:
    """SplitMix64's finaliser, in place. It is one to one, and keeps 0."""
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(factor)
    bits ^= bits >> np.uint64(31)
    return bits
