"""A problem with no data: a function given by its value and gradient, and a penalty given by its prox."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from distcat.arrays import Array
from distcat.data.block import Block
from distcat.data.source import Schema
from distcat.errors import InputError, check_range
from distcat.kernels.devices import open_backend
from distcat.kernels.view import checked_rows
from distcat.penalties import Penalty
from distcat.problems.composite import Composite, check_penalty
from distcat.problems.penalty import ElasticNet, FlatPenalty, feasible
from distcat.problems.problem import Evaluation, Problem
from distcat.runtime.task import Reply, Shard, Task


class Function(Problem):
    """F(x) = value(x) + penalty(x) + l1 |x|_1 + l2 |x|^2 / 2, as a sum of one term in this process.

    Its `passes` count the calls of `gradient`.

    Parameters
    ----------
    value, gradient : callable
        Of a vector x.
    start : array-like, shape (size,)
        The first iterate. It is projected if it breaks a constraint.
    penalty : Penalty, optional
        Any object with `value(x)` and `prox(x, step)`, and `convex = True` if it is.
    l1, l2 : float
    convex : bool
        Whether `value` is.
    minimum : float
        A lower bound on `value`. Catalyst's rule C1 takes its tolerances from it.
    """

    def __init__(
        self,
        value: Callable[[Array], float],
        gradient: Callable[[Array], Array],
        start: Any,
        penalty: Penalty | None = None,
        *,
        l1: float = 0.0,
        l2: float = 0.0,
        convex: bool = True,
        minimum: float = -math.inf,
    ) -> None:
        x = _vector(start)
        flat = _flat_penalty(penalty, l1, l2, x)
        term, x = _Term(value, gradient, flat), feasible(flat, x)
        super().__init__(_InProcess(), lambda _: term, flat, x, convex=convex, minimum=minimum, seed=0)

    def row_smoothness(self, at: Evaluation) -> float:
        return self.smoothness()

    def mean_smoothness(self, at: Evaluation) -> float:
        return self.smoothness()


class _InProcess:
    """A `Reducer` with one shard, which holds no data."""

    schema, count, device = Schema(rows=1, width=1, stored=1, sparse=False), 1, "cpu"

    def __init__(self) -> None:
        self._shard = Shard(0, [], open_backend("cpu", [], 1, 1))

    def reduce(self, task: Task[Reply]) -> Reply:
        return task.run(self._shard)

    def release(self, key: str) -> None:
        self._shard.memory.pop(key, None)


def _vector(start: Any) -> Array:
    try:
        x = np.array(start, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"start must be a vector of numbers, not a {type(start).__name__}.") from None
    if x.ndim != 1 or not x.size or not np.isfinite(x).all():
        raise InputError(
            f"start must be a vector of finite numbers, but has shape {x.shape} or is not finite."
        )
    return x


def _flat_penalty(penalty: Penalty | None, l1: float, l2: float, x: Array) -> FlatPenalty:
    check_range("l1", l1, at_least=0)
    check_range("l2", l2, at_least=0)
    if penalty is None:
        return ElasticNet(np.full(x.size, float(l1)), np.full(x.size, float(l2)))
    check_penalty(penalty, l1, None)
    composite = Composite(penalty, l1, l2, x.size, x.shape)
    composite.check(x)
    return composite


class _Term:
    """The problem's only `Part`, with one row."""

    index, rows, share = 0, 1, 1.0
    blocks: Sequence[Block] = (Block(np.ones((1, 1)), np.zeros(1, np.int64)),)

    def __init__(
        self, value: Callable[[Array], float], gradient: Callable[[Array], Array], penalty: FlatPenalty
    ) -> None:
        self._value, self._user_gradient, self.penalty = value, gradient, penalty
        self.swept = 0
        self.memory: dict[str, Any] = {}
        self._point: Array = np.empty(0)
        self._slope: Array = np.empty(0)

    def evaluate(self, x: Array, keep: bool = True) -> tuple[float, Array, float]:
        value, gradient = self._value(x), self._gradient(x)
        if np.ndim(value) or value is None:
            raise InputError(f"value must return one number, not a {type(value).__name__}. Sum its terms.")
        if keep:
            self._point, self._slope = x.copy(), gradient.copy()
        return value, gradient, 1.0

    def sums(self, x: Array, batch: Array) -> tuple[float, Array]:
        return self.evaluate(x, keep=False)[:2] if len(checked_rows(batch, 1)) else (0.0, 0 * x)

    def snapshot(self, x: Array) -> None:
        if not np.array_equal(x, self._point):
            self.evaluate(x)

    def difference(self, x: Array, batch: Array, remember: bool = False) -> Array:
        if not len(checked_rows(batch, 1)):
            return 0 * x
        gradient, before = self._gradient(x), self._slope
        if remember:
            self._point, self._slope = x.copy(), gradient
        return gradient - before

    def _gradient(self, x: Array) -> Array:
        self.swept += 1
        gradient = np.array(self._user_gradient(x), dtype=float)  # a copy, in case the caller reuses its own
        if gradient.shape != x.shape:
            raise InputError(f"gradient returned shape {gradient.shape}. Return that of x, {x.shape}.")
        return gradient
