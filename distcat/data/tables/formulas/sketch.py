"""Quantiles from a summary that merges, and is the same to the bit however the rows were cut."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from distcat.arrays import Array

CAPACITY = 2**16  # buckets: 1.5 MB


class Sketch(NamedTuple):
    """Numbers share a bucket if they agree but for their last `shift` bits.

    `shift` is the least that leaves at most CAPACITY buckets, which depends only on the set of values.
    While it is 0, quantiles are exact.
    """

    shift: int
    low: Array  # each bucket's least value, rising
    high: Array
    counts: Array

    @staticmethod
    def of(values: Array) -> Sketch:
        """Of those that are not NaN."""
        distinct, counts = np.unique(values[~np.isnan(values)] + 0.0, return_counts=True)  # -0 is 0
        return _coarsened(0, distinct, distinct, counts)

    def merge(self, later: Sketch) -> Sketch:
        low, high, counts = map(np.concatenate, zip(self[1:], later[1:], strict=True))
        order = np.argsort(low, kind="stable")
        return _coarsened(max(self.shift, later.shift), low[order], high[order], counts[order])

    @property
    def varies(self) -> bool:
        return bool(len(self.low) and self.low[0] < self.high[-1])

    def quantiles(self, parts: int) -> Array:
        """The points that cut the values into equal parts, interpolated as by `numpy.quantile`."""
        last = int(self.counts.sum()) - 1
        rank, rest = np.divmod(np.arange(1, parts) * last, parts)
        below, above = self._at(rank), self._at(np.minimum(rank + 1, last))
        return np.asarray(below + (above - below) * (rest / parts))

    def _at(self, rank: Array) -> Array:
        """A bucket's values are taken to be evenly spaced."""
        ends = np.cumsum(self.counts)
        bucket = np.searchsorted(ends, rank, side="right")
        low, high, count = self.low[bucket], self.high[bucket], self.counts[bucket]
        return np.asarray(low + (high - low) * ((rank - ends[bucket] + count) / np.maximum(count - 1, 1)))


def _coarsened(shift: int, low: Array, high: Array, counts: Array) -> Sketch:
    if not len(low):
        return Sketch(shift, low, high, counts)
    bits = low.view(np.uint64)
    changes = bits[1:] ^ bits[:-1]  # neighbours differ above the shift, or share a bucket
    if len(changes) >= CAPACITY:
        shift = max(shift, int(np.partition(changes, -CAPACITY)[-CAPACITY]).bit_length())
    starts = np.append(0, 1 + np.flatnonzero(changes >> np.uint64(shift)))
    return Sketch(shift, low[starts], np.maximum.reduceat(high, starts), np.add.reduceat(counts, starts))
