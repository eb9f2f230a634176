"""A sum of vectors of the model's size, each given only in the columns that its shard has."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import uint64

from distcat.arrays import Array, is_on_device, module_of, placed
from distcat.data.scans import frozen
from distcat.kernels.cpu.primitives import lean_kernel, outputs, prefetch


@dataclass(frozen=True)
class Scattered:
    """Terms stay apart while that takes less room. They are added in order, so sums repeat bit for bit."""

    rows: int  # of the whole, which has a row for each column of the data and one for the intercept
    terms: tuple[tuple[Array | None, Array], ...]  # the rows that each has, or None for all, and its values

    def __add__(self, other: "Scattered") -> "Scattered":
        return Scattered(self.rows, self.terms + other.terms).smallest()

    def on(self, xp: Any) -> "Scattered":
        return Scattered(self.rows, placed(xp, self.terms))

    def smallest(self) -> "Scattered":
        room = sum(values.nbytes + (0 if rows is None else rows.nbytes) for rows, values in self.terms)
        if room <= self.rows * self.terms[0][1][0].nbytes:
            return self
        return Scattered(self.rows, ((None, self.dense()),))

    def dense(self) -> Array:
        """A new array of shape (rows, outputs)."""
        (rows, first), *rest = self.terms
        if rows is not None:
            total, rest = module_of(first).zeros((self.rows, first.shape[1]), first.dtype), list(self.terms)
        else:
            total = first + rest.pop(0)[1] if rest and rest[0][0] is None else first.copy()
        for rows, values in rest:
            if rows is None:
                total += values
            elif is_on_device(total):
                total[rows] += values  # a term's rows are distinct
            else:
                _add(
                    frozen(rows),
                    frozen(values.ravel()),
                    K if (K := values.shape[1]) > 1 else None,
                    total.ravel(),
                )
        return total


@lean_kernel
def _add(rows: Array, values: Array, classes: int | None, total: Array) -> None:
    K = outputs(classes)
    for n in range(len(rows)):
        for k in range(uint64(0), K, uint64(8)):
            prefetch(total, np.int64(rows[min(n + 16, len(rows) - 1)] * K + k))
        for k in range(K):
            total[rows[n] * K + k] += values[uint64(n) * K + k]
