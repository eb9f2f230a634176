"""A better point to take a cut at, when a few columns are far larger than the rest.

A slope s along coefficient j costs the duality gap s^2 / (2 l2_j), and the objective only s^2 / (2 H_jj).
For raw numbers beside one-hot columns these differ a billionfold. A Newton step along those few
coordinates removes their slopes, and leaves the others about as they were.
"""

import math

import numpy as np

from distcat.arrays import Array, beside, entries
from distcat.problems.problem import FLAT, Evaluation, Problem

PROBE = 1e-3  # in typical residuals: the length of a finite difference, well above rounding and still linear


class StiffRepair:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._hessian: tuple[Array, Array] | None = None  # of f, with the indices that it is for

    def hoped(self, point: Evaluation) -> Evaluation | None:
        """`point` with the gradient that `repaired` aims for. None if nothing is stiff."""
        if not len(stiff := self._stiff(point)):
            return None
        gradient = point.gradient.copy()
        gradient[stiff] -= beside(gradient, self._slopes(point, stiff)[0])
        return point._replace(gradient=gradient)

    def repaired(self, point: Evaluation) -> Evaluation:
        """One round, and one more the first time."""
        chosen = np.union1d(self._stiff(point), self._problem.free)
        if self._hessian is None or not np.array_equal(self._hessian[0], chosen):
            self._hessian = chosen, self._measure(point, chosen)
        (slopes, l2), x = self._slopes(point, chosen), point.x.copy()
        if not np.isfinite(matrix := self._hessian[1] + np.diag(l2)).all():
            return point
        x[chosen] -= beside(x, np.linalg.lstsq(matrix, slopes)[0])
        [new] = self._problem.evaluate(x, keep=False)
        return new if new.objective < math.inf else point

    def _stiff(self, point: Evaluation) -> Array:
        """But for those that L1 holds at 0."""
        stiff = self._problem.stiff
        return stiff[entries(stiff, point.x)[0] != 0] if len(stiff) else stiff

    def _slopes(self, point: Evaluation, chosen: Array) -> tuple[Array, Array]:
        """Of F, with the L2 weights."""
        penalty = self._problem.penalty.elastic_net
        assert penalty is not None
        x, gradient, l1, l2 = entries(chosen, point.x, point.gradient, penalty.l1, penalty.l2)
        return gradient + l2 * x + l1 * np.sign(x), l2

    def _measure(self, point: Evaluation, chosen: Array) -> Array:
        design = self._problem.design
        assert design is not None
        moves = PROBE * np.sqrt(
            (abs(point.loss) or 1.0) / max(point.curvature, FLAT) / design.mean_squares[chosen]
        )
        probes = np.tile(point.x, (len(chosen), 1))
        probes[np.arange(len(chosen)), chosen] += beside(probes, moves)
        found = self._problem.evaluate(*probes, keep=False)
        here, *there = entries(chosen, *(one.gradient for one in (point, *found)))
        return np.column_stack([gradient - here for gradient in there]) / moves
