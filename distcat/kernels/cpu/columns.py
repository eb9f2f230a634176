"""A few columns copied out of the rows, and coordinate descent over them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numba import uint64

from distcat.arrays import Array
from distcat.kernels.cpu.backend import Piece
from distcat.kernels.cpu.primitives import Matrix, entry, kernel, span


class Columns(NamedTuple):
    """Compressed sparse columns. Rows are numbered within the shard."""

    values: Array
    rows: Array
    starts: Array


def extract(pieces: Callable[[], Iterator[Piece]], chosen: Array, scale: Array, shift: Array) -> Columns:
    """The `chosen` columns, shifted and scaled. They serve only as a metric, so float32 is enough."""
    slots = np.full(len(shift), len(chosen), np.uint32)
    slots[chosen] = np.arange(len(chosen))
    counts = np.zeros(len(chosen) + 1, np.int64)
    for piece in pieces():
        _count(piece.X, len(piece.h), slots, counts)
    starts = np.append(0, np.cumsum(counts[:-1]))
    columns = Columns(np.empty(starts[-1] + 1, np.float32), np.empty(starts[-1] + 1, np.uint32), starts)
    cursor, first_row = starts.copy(), 0
    for piece in pieces():
        _fill(piece.X, len(piece.h), first_row, slots, np.column_stack([shift, scale])[np.append(chosen, 0)], cursor, columns)
        first_row += len(piece.h)
    return columns


@kernel
def _count(X: Matrix, rows: int, slots: Array, counts: Array) -> None:
    spare = len(counts) - 1
    for i in range(rows):
        first, last = span(X, i)
        for p in range(first, last):
            slot = slots[entry(X, i, p)[0]]
            counts[slot] += slot != spare


@kernel
def _fill(X: Matrix, rows: int, first_row: int, slots: Array, frame: Array, cursor: Array, out: Columns) -> None:
    # Columns that were not chosen all overwrite one spare entry, which is faster than a branch.
    spare = len(cursor) - 1
    for i in range(rows):
        first, last = span(X, i)
        for p in range(first, last):
            j, x = entry(X, i, p)
            slot = slots[j]
            place = uint64(cursor[slot])
            out.values[place], out.rows[place] = (x - frame[slot, 0]) * frame[slot, 1], first_row + i
            cursor[slot] += slot != spare


@kernel
def weighted_moments(columns: Columns, h: Array) -> tuple[Array, Array]:
    """Each column's sums of h x and h x^2."""
    values, rows, starts = columns
    linear, square = np.empty(len(starts) - 1), np.empty(len(starts) - 1)
    for j in range(len(linear)):
        first = second = 0.0
        for p in range(uint64(starts[j]), uint64(starts[j + 1])):
            first += h[rows[p]] * values[p]
            second += h[rows[p]] * values[p] * values[p]
        linear[j], square[j] = first, second
    return linear, square


@kernel
def sweep(columns: Columns, h: Array, terms: Array, inverse_total: float, order: Array, state: Array) -> float:
    """One cycle of coordinate descent on a quadratic plus L1. Returns about twice what it gained.

    `terms` has a row for each column: its starting coefficient, slope there, L1 weight, ridge, sum of
    h x, and curvature. `state` is linear in the move: the move itself, h times the move of each row's
    prediction, and the sum of those, which the intercept cancels (if `inverse_total` is 1 / sum h).
    """
    values, rows, starts = columns
    move, residual = state[: len(terms)], state[len(terms) : -1]
    gained = 0.0
    for j in order:
        origin, slope, l1, ridge, linear, curvature = terms[j]
        first, last = uint64(starts[j]), uint64(starts[j + 1])
        slope += ridge * move[j] - linear * inverse_total * state[-1]
        for p in range(first, last):
            slope += values[p] * residual[rows[p]]
        target, threshold = origin + move[j] - slope / curvature, l1 / curvature
        new = target - min(max(target, -threshold), threshold) - origin
        change, move[j] = new - move[j], new
        if change != 0:
            for p in range(first, last):
                residual[rows[p]] += change * values[p] * h[rows[p]]
            state[-1] += change * linear
            gained += curvature * change * change
    return gained
