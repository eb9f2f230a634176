"""Metrics: approximations of the Hessian that the driver can solve with.

Second-order sums are taken about `design.shift`, not the frame's centre, so that sparse rows stay
sparse. The difference is a shear: it moves only the intercept, by `shear . theta`.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np

from distcat.arrays import Array, is_on_device
from distcat.problems.linear.design import Design
from distcat.problems.linear.part import LinearPart
from distcat.problems.problem import Operation

# Empirical: no experiment that set these is on record.
RARE = 1e-3  # a diagonal metric takes each column to have at least this share of the mean curvature
DIAGONAL_FALL, DIAGONAL_AGE = 0.3, 50  # it is measured again after this relative fall, or so many steps


class Curvature(NamedTuple):
    """What one round has said of the Hessian."""

    kind: str  # of metric
    sample: float  # the share of the rows that was summed
    mean: float  # of the loss's second derivative
    sums: tuple[Any, ...]
    shards: int = 1  # that shared the work


class Metric(Protocol):
    """A matrix made from a `Curvature`, with `ridge` added to its diagonal. `smooth` means no L1 penalty."""

    is_whole: bool = False  # it has all of the Hessian's entries, so it has its size and outdates older pairs
    is_exact: bool = False  # it was summed over all rows
    is_dense: bool = False  # it has entries off the diagonal, and so `lasso` if it takes L1 at all
    recall: int = 1  # it wants this many times the usual number of L-BFGS pairs

    def __init__(self, design: Design, smooth: bool, curvature: Curvature, ridge: Array) -> None: ...

    @staticmethod
    def share(design: Design, smooth: bool, builds: int) -> float:
        """Of the rows, in the sample that follows `builds` others."""
        return 1.0

    @staticmethod
    def sums(design: Design, smooth: bool, sample: float, seed: list[int]) -> Operation | None:
        """What the workers add to an evaluation's round."""
        return None

    def solve(self, v: Array, free: Array | None = None) -> Array:
        """Apply the inverse; unless it is dense, that of the part where `free` is true."""

    def lasso(self, x: Array, gradient: Array, l1: Array, accuracy: float) -> Array:
        """The move from x that minimises the quadratic model plus l1 . |x + move|."""
        raise TypeError("Only a dense metric solves a lasso.")

    def is_stale(self, fall: float, age: int, rate: float) -> bool:
        """`fall` is the objective's relative fall in the `age` steps since, and `rate` that of the gains."""
        return False


class Identity(Metric):
    """A multiple of it, except that an intercept is brought to the size of the largest column."""

    def __init__(self, design: Design | None, smooth: bool, curvature: Curvature, ridge: Array) -> None:
        self._outputs, largest = (design.shape[1], design.largest_square) if design else (1, 1.0)
        self._inverse = 1 / (curvature.mean / self._outputs * (largest or 1.0) + float(ridge.max()))
        self._intercept = min(1.0, 2 * largest) or 1.0

    def solve(self, v: Array, free: Array | None = None) -> Array:
        move = v * self._inverse
        move[-self._outputs :] *= self._intercept
        return move


class Shear:
    def __init__(self, design: Design, mean: Array | None = None) -> None:
        """To the design's shift, plus any `mean`."""
        frame, shift = design.resident.frame, design.resident.shift
        centre = shift if mean is None else shift + mean
        self._shape, self._shear = design.shape, (frame.centre - centre) * frame.scale

    def apply(self, gradient: Array) -> Array:
        matrix = gradient.reshape(self._shape)
        out = matrix.copy()
        if is_on_device(matrix) or matrix[-1].any():  # to ask a GPU would take longer
            out[:-1] += self._shear[:, None] * matrix[-1]
        return out

    def undo(self, move: Array) -> Array:
        move = move.reshape(self._shape)
        move[-1] += self._shear @ move[:-1]
        return move.ravel()


class Diagonal(Metric):
    """The Hessian's diagonal, about the curvature-weighted mean. Classes share their mean curvature."""

    def __init__(self, design: Design, smooth: bool, curvature: Curvature, ridge: Array) -> None:
        [(linear, square)], h, K = curvature.sums, curvature.mean, design.shape[1]
        mean = linear / h * design.frame.intercept
        spread = np.maximum(square - mean * linear, 0) * design.resident.frame.scale**2
        entries = (np.append(spread, h) + RARE * h) / K + ridge[::K]
        self._shear, self._inverse = Shear(design, mean), 1 / entries[:, None]

    @staticmethod
    def sums(design: Design, smooth: bool, sample: float, seed: list[int]) -> Operation:
        return _diagonal

    def solve(self, v: Array, free: Array | None = None) -> Array:
        move = self._shear.apply(v)
        move *= self._inverse
        if free is not None:
            move *= free.reshape(move.shape)
        return self._shear.undo(move)

    def is_stale(self, fall: float, age: int, rate: float) -> bool:
        return fall > DIAGONAL_FALL or age >= DIAGONAL_AGE


def _diagonal(part: LinearPart) -> tuple[Array]:
    return (part.kernels.diagonal(part.shift) / part.weight,)
