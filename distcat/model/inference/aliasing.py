"""Find the columns that earlier ones determine, by a Cholesky factorisation that skips them."""

import numpy as np
from scipy.linalg import cho_solve

from distcat.arrays import Array

ALIASED = 1e-11  # of a column's square, left unexplained. Below it, rounding would reach the fifth digit
_PANEL = 128  # columns that are brought up to date by one matrix product


class Basis:
    """The columns of a positive semidefinite matrix that are independent of those before them in `order`."""

    def __init__(self, matrix: Array, order: Array) -> None:
        order = order[matrix.diagonal()[order] > 0]
        unit = 1 / np.sqrt(matrix.diagonal()[order])
        factor = _cholesky(matrix[np.ix_(order, order)] * unit * unit[:, None])
        independent = np.flatnonzero(factor.diagonal())
        self.kept, self._unit = order[independent], unit[independent, None]
        self._factor = factor[np.ix_(independent, independent)]

    def solve(self, columns: Array) -> Array:
        """With the part of the matrix that is kept."""
        return self._unit * cho_solve((self._factor, True), self._unit * columns, check_finite=False)


def _cholesky(matrix: Array) -> Array:
    """Of a matrix with a unit diagonal. A dependent column is left at 0."""
    L = np.zeros_like(matrix)
    for first in range(0, len(L), _PANEL):
        last = min(first + _PANEL, len(L))
        panel = matrix[first:, first:last] - L[first:, :first] @ L[first:last, :first].T
        for j in range(first, last):
            column = panel[j - first :, j - first] - L[j:, first:j] @ L[j, first:j]
            if column[0] > ALIASED:
                L[j:, j] = column / np.sqrt(column[0])
    return L
