"""A shard, as a user's own method sees it on the worker."""

from functools import cached_property
from typing import Any

import numpy as np

from distcat.arrays import Array, on_host
from distcat.errors import InputError, check_range
from distcat.kernels.view import checked_rows
from distcat.problems.finite_sum.part import SumPart
from distcat.problems.linear.coordinates import to_model
from distcat.problems.linear.part import LinearPart
from distcat.problems.problem import MARGIN, POWER, Part
from distcat.problems.smoothness import power_method
from distcat.solvers.monitoring import check_point


class LocalShard:
    """f_s is the weighted mean loss over its rows, so that f is the sum of `share` f_s over the shards.

    Attributes
    ----------
    index, rows : int
        Its number, and how many rows it has. Both shards and rows count from 0.
    share : float
        Of the total weight.
    penalty
        With `value(x)` and `prox(x, step)`.
    state : dict
        The method's own, kept from round to round. It is empty at first, and after its worker was lost.
    """

    def __init__(self, part: Part, state: dict[str, Any], seed: list[int], size: int) -> None:
        self.index, self.rows, self.share, self.state = part.index, part.rows, float(part.share), state
        self.penalty, self._size = part.penalty, size
        self._part, self._seed, self._inverse_share = part, seed, 1 / self.share if self.share else 0.0

    @cached_property
    def rng(self) -> np.random.Generator:
        """`numpy.random.default_rng([seed, step, index])`, for the fit's seed and the round's `step`."""
        return np.random.default_rng([*self._seed, self.index])

    def draw(self, size: int) -> Array:
        """Distinct rows, each as likely as any other; all of them, if there are fewer."""
        check_range("size", size, at_least=1, whole=True)
        return self.rng.choice(self.rows, min(size, self.rows), replace=False)

    def evaluate(self, x: Array) -> tuple[float, Array]:
        """f_s(x) and its gradient."""
        check_point(x, self._size)
        part = self._part
        loss, gradient = (part.totals if isinstance(part, SumPart) else part.evaluate)(x, keep=False)[:2]
        return float(loss) * self._inverse_share, on_host(gradient) * self._inverse_share

    def gradient(self, x: Array, rows: Any = None) -> Array:
        """That of f_s; or from `rows` alone, an estimate that is unbiased if they were drawn uniformly."""
        if rows is None:
            return self.evaluate(x)[1]
        rows = self._checked(rows, x)
        return on_host(batch_gradient(self._part, x, rows)) * (self._inverse_share * self.rows / len(rows))

    def difference(self, x: Array, snapshot: Array, rows: Any) -> Array:
        """`gradient(x, rows)` less `gradient(snapshot, rows)`.

        A linear model visits the rows only once, if `snapshot` is the last point that the problem evaluated.
        """
        rows = self._checked(rows, x, snapshot)
        self._part.snapshot(snapshot.copy())
        return on_host(self._part.difference(x, rows)) * (self._inverse_share * self.rows / len(rows))

    def smoothness(self, x: Array) -> float:
        """About the largest eigenvalue of f_s's Hessian at x. It takes up to 21 passes over the shard."""
        slope, rng = self.gradient(x), np.random.default_rng([self._seed[0], self.index])
        return MARGIN * power_method(lambda z: self.gradient(z) - slope, x, rng, *POWER)

    def _checked(self, rows: Any, *points: Array) -> Array:
        for x in points:
            check_point(x, self._size)
        if not len(rows := checked_rows(rows, self.rows)):
            raise InputError("The batch is empty. Give at least one row, or None for all.")
        return rows


def batch_gradient(part: Part, x: Array, rows: Array) -> Array:
    """These rows' terms of the gradient of f, on any device."""
    if not isinstance(part, LinearPart) or part.kernels.serial is not None:
        return part.sums(x, rows)[1]
    if "blank" not in part.memory:  # it has no snapshot, so it subtracts nothing
        part.memory["blank"] = part.backend.open(part.view, part.frame)
    part.kernels.swept += len(rows)
    return part.mean_gradient(part.memory["blank"].difference(to_model(part.frame, x), rows, False))
