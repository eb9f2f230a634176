"""Metrics of a linear problem, from second-order sums that ride on an evaluation's round.

The sums are about `problem.shift`, not the frame's centre, so that sparse rows stay sparse. The
difference is a shear: it moves only the intercept, by `shear . theta`.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from distcat.arrays import Array
from distcat.kernels.backend import Gram, GramPlan
from distcat.linear.part import LinearPart
from distcat.linear.problem import LinearProblem
from distcat.metrics import lasso
from distcat.metrics.arrow import Arrow
from distcat.problem import Operation

MAX_BYTES = 64_000_000  # of one metric


class Metric:
    """An approximate Hessian of the smooth part of a subproblem. Vectors are flat, like x."""

    def __init__(self, shape: tuple[int, int], shear: Array | None) -> None:
        self._shape, self._shear = shape, shear

    def solve(self, v: Array, keep: Array | None = None) -> Array:
        """Apply the inverse; or, for a diagonal metric, that of the part where `keep` is true."""
        raise NotImplementedError

    def _sheared(self, gradient: Array) -> Array:
        out = gradient.reshape(self._shape).copy()
        if self._shear is not None:
            out[:-1] += self._shear[:, None] * out[-1]
        return out

    def _unsheared(self, move: Array) -> Array:
        if self._shear is not None:
            move[-1] += self._shear @ move[:-1]
        return move.ravel()


class Diagonal(Metric):
    def __init__(self, shape: tuple[int, int], shear: Array | None, diagonal: Array) -> None:
        super().__init__(shape, shear)
        self._inverse = 1 / diagonal[:, None]

    def solve(self, v: Array, keep: Array | None = None) -> Array:
        move = self._sheared(v)
        move *= self._inverse
        if keep is not None:
            move *= keep.reshape(self._shape)
        return self._unsheared(move)


class Dense(Metric):
    """Entry `order[i]` of x is the matrix's i-th. With fewer entries than x, it serves each class in turn."""

    def __init__(self, shape: tuple[int, int], shear: Array | None, matrix: Arrow, order: Array) -> None:
        super().__init__(shape, shear)
        self._matrix, self._order = matrix, order

    def solve(self, v: Array, keep: Array | None = None) -> Array:
        move = self._sheared(v)
        columns = move.reshape(len(self._order), -1)
        columns[self._order] = self._matrix.solve(columns[self._order])
        return self._unsheared(move)

    def lasso(self, x: Array, gradient: Array, l1: Array, accuracy: float) -> Array:
        """The move from x that minimises the quadratic model plus l1 . |x + move|."""
        order, move = self._order, np.empty_like(x)
        slope = self._sheared(gradient).ravel()
        move[order] = lasso.minimise(self._matrix, x[order], slope[order], l1[order], accuracy) - x[order]
        return self._unsheared(move.reshape(self._shape))


def _shear(problem: LinearProblem, centre: Array) -> Array | None:
    shear = (problem.frame.centre - centre) * problem.frame.scale
    return shear if shear.any() else None


def identity(problem: LinearProblem, ridge: Array, curvature: float) -> Metric:
    return Diagonal(problem.shape, None, np.full(problem.shape[0], max(curvature, 1e-12)))


def diagonal_sums(part: LinearPart) -> tuple[Array]:
    return (part.kernels.diagonal(part.shift) / part.weight,)


def diagonal(problem: LinearProblem, ridge: Array, curvature: float, sums: Array) -> Metric:
    """The Hessian's diagonal, about the curvature-weighted mean. Classes share their mean curvature."""
    curvature = max(curvature, 1e-300)
    mean = sums[0] / curvature * problem.frame.intercept
    spread = np.maximum(sums[1] - mean * sums[0], 0) * problem.frame.scale**2
    entries = np.append(spread, curvature) / problem.shape[1]
    entries += ridge[:: problem.shape[1]] * RIDGE + DAMP * curvature / problem.shape[1]
    return Diagonal(problem.shape, _shear(problem, problem.shift + mean), entries)


@dataclass(frozen=True)
class Layout:
    """The shape and cost of a problem's dense metric. Costs are in nanoseconds on a typical core."""

    tail: tuple[int, int]
    head: int
    by_class: bool
    pass_cost: float
    gram_cost: float  # over all rows
    factor_cost: float

    @staticmethod
    def of(problem: LinearProblem, smooth: bool) -> Layout | None:
        """None if it would pass `MAX_BYTES`."""
        schema, (size, K) = problem.shards.schema, problem.shape
        length = schema.stored / schema.rows + 1
        by_class = K > 1 and size * K <= (1000 if smooth else 2800)
        if K > 1 and not (by_class or smooth):
            return None
        low, high = problem.statistics.exclusive if schema.sparse and not by_class else (0, 0)
        low, high = (low, high) if high - low > size / 4 else (0, 0)
        head = size - (high - low)
        if 8 * head * size > MAX_BYTES:
            return None
        pairs, order = (K * (K + 1) / 2, head * K) if by_class else (1, head)
        entry, product = (1.0, 0.6 * length) if schema.sparse else (0.4, 1 + length / 60)
        return Layout(
            (low, high),
            head,
            by_class,
            schema.rows * (length * entry * (1 + K / 3) + 20 * K) + 30 * size * K + 200_000,
            schema.rows * (length * product + 10) * pairs,
            order**2 * (order / 3 + high - low) / 50 + 5 * order * (order + high - low),
        )

    def sums(self, share: float, seed: list[int]) -> Operation:
        return partial(_gram_sums, self.tail, self.by_class, share, seed)

    def metric(
        self, problem: LinearProblem, ridge: Array, curvature: float, noise: float, *sums: Any
    ) -> Dense:
        """`noise` is the relative error expected of sampled sums; that much of the mean diagonal is added."""
        (size, K), (low, high), gram = problem.shape, self.tail, Gram(*sums)
        squares, curvature = problem.mean_squares, max(curvature, 1e-300) / K
        if self.by_class:
            order, squares = np.arange(size * K), np.repeat(squares, K)
            head = np.empty((size, K, size, K))
            for block, c, k in zip(gram.head, *np.triu_indices(K), strict=True):
                head[:, c, :, k] = head[:, k, :, c] = block
            matrix = Arrow(head.reshape(size * K, -1), np.empty((0, size * K)), np.empty(0))
        else:
            order, ridge = np.r_[:low, high:size, low:high], ridge[::K]
            matrix = Arrow(gram.head[0] / K, gram.cross / K, gram.tail / K)
        added = (ridge + curvature * (noise * squares + 1e-13 * (squares + 1e-3)))[order]
        entries = np.concatenate([matrix.head.diagonal(), matrix.tail])
        # A column whose rows have no curvature left must still take a finite step.
        added += np.where(entries > 0, 0, 1e-4 * curvature * np.maximum(squares[order], 1e-3))
        matrix.head.flat[:: matrix.split + 1] += added[: matrix.split]
        matrix.tail += added[matrix.split :]
        return Dense(problem.shape, _shear(problem, problem.shift), matrix, order)


def _gram_sums(
    tail: tuple[int, int], by_class: bool, share: float, seed: list[int], part: LinearPart
) -> Gram:
    own_seed = int(np.random.default_rng([*seed, part.index]).integers(2**62)) if share < 1 else 0
    gram = part.kernels.gram(GramPlan(part.shift, tail, share, own_seed, by_class))
    for sums in gram:
        sums /= part.weight
    return gram


RIDGE, DAMP = 1.0, 1e-3
