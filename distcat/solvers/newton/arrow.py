"""A symmetric matrix that is dense in its head and diagonal in its tail."""

from functools import cached_property

import numpy as np

from distcat.arrays import Array, add_to_diagonal
from distcat.kernels.factors import cholesky, cholesky_solve

LEAST_RIDGE = 1e-12  # of the diagonal: above its rounding, so that collinear columns take no wild step


class Arrow:
    """[[head, cross'], [cross, diag(tail)]], positive semidefinite. Vectors hold the head first."""

    def __init__(self, head: Array, cross: Array, tail: Array, least_ridge: float = LEAST_RIDGE) -> None:
        self.head, self.cross, self.tail = head, cross, tail
        self.split, self._least_ridge = len(head), least_ridge

    def diagonal(self) -> Array:
        return np.concatenate([self.head.diagonal(), self.tail])

    def plus(self, diagonal: Array, least_ridge: float = LEAST_RIDGE) -> "Arrow":
        head = self.head.copy()
        add_to_diagonal(head, diagonal[: self.split])
        return Arrow(head, self.cross, self.tail + diagonal[self.split :], least_ridge)

    def times(self, v: Array) -> Array:
        if not len(self.tail):
            return self.head @ v
        top, bottom = v[: self.split], v[self.split :]
        return np.concatenate([self.head @ top + bottom @ self.cross, self.cross @ top + self.tail * bottom])

    def restricted(self, mask: Array) -> "Arrow":
        """The rows and columns where `mask` is true."""
        top, bottom = np.flatnonzero(mask[: self.split]), np.flatnonzero(mask[self.split :])
        return Arrow(self.head[top][:, top], self.cross[bottom][:, top], self.tail[bottom])

    def solve(self, v: Array) -> Array:
        """Apply the inverse to the columns of v."""
        if self.split and not len(self.tail):
            return cholesky_solve(self._factor, v)
        top, bottom = v[: self.split], v[self.split :] / self.tail[:, None]
        if self.split:
            top = cholesky_solve(self._factor, top - self.cross.T @ bottom)
        return np.concatenate([top, bottom - self.cross @ top / self.tail[:, None]])

    @cached_property
    def _factor(self) -> Array:
        """Cholesky's, of the tail's Schur complement. Collinear columns get the least ridge that works."""
        scaled = self.cross / np.sqrt(self.tail)[:, None]
        for ridge in 10.0 ** np.arange(round(np.log10(self._least_ridge)), 5, 2):
            schur = self.head - scaled.T @ scaled if len(scaled) else self.head.copy()
            add_to_diagonal(schur, ridge * self.head.diagonal())
            if (factor := cholesky(schur)) is not None:
                return factor
        return np.diag(np.sqrt(self.head.diagonal()))
