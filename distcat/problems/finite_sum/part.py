"""A shard's share of a user's finite sum, on its worker."""

from collections.abc import Callable, Iterable, Iterator
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from distcat.arrays import Array, beside, is_on_device
from distcat.data.scans import frozen
from distcat.errors import InputError
from distcat.kernels.view import by_block
from distcat.problems.finite_sum.definition import FiniteSum
from distcat.problems.finite_sum.layout import Gradient, Layout
from distcat.problems.penalty import FlatPenalty
from distcat.problems.smoothness import power_method
from distcat.runtime.task import Shard

CHUNK = 1 << 14  # by default the most rows in a call, which bounds the function's temporaries
SAMPLE = 64  # rows over which an evaluation measures the curvature


class Calls(NamedTuple):
    """What workers need of a `FiniteSum`."""

    function: Callable[..., Any]
    layout: Layout
    dtype: Any
    max_rows: int
    listed: float = 0.0  # entries for each row, if it returns a `SparseGradient`

    @staticmethod
    def of(loss: FiniteSum) -> "Calls":
        return Calls(loss.function, loss.layout, loss.dtype, loss.max_rows or CHUNK)


class SumBatch(NamedTuple):
    """The arguments of one call, on the device."""

    X: Any
    y: Any
    weight: Any


class SumPart:
    """A `Part` that calls the user's function. Its curvature is the smoothness of a sample's mean.

    It adds gradients up in float64 on the worker's device, and answers where x is.
    """

    penalty: FlatPenalty

    def __init__(self, calls: Calls, weight: float, shard: Shard) -> None:
        self.calls, self.layout, self.weight = calls, calls.layout, weight
        self.index, self.blocks, self.backend = shard.index, shard.blocks, shard.backend
        self.xp = shard.backend.xp
        self.memory: dict[str, Any] = {}
        self.swept = 0
        self._labels: list[tuple[Any, Any]] = []
        weights = []
        for block in shard.blocks:
            weights.append(np.ones(block.rows) if block.weight is None else block.weight)
            self._labels.append((self._upload(block.target), self._upload(weights[-1])))
        self._starts = np.cumsum([0, *map(len, weights)])
        self.rows, self.share = int(self._starts[-1]), sum(float(s.sum()) for s in weights) / weight

        # One block holds the sample, so that measuring takes one call a step.
        number = int(np.argmax([s.sum() for s in weights]))
        rows = np.flatnonzero(weights[number])
        rows = np.random.default_rng(0).choice(rows, min(SAMPLE, len(rows)), replace=False)
        self.sample, self._sample_weight = np.sort(rows) + self._starts[number], weights[number][rows].sum()
        self._snapshot: Array | None = None

    def evaluate(self, x: Array, keep: bool = True) -> tuple[float, Array, float]:
        return *self.totals(x, keep), self._curvature(x) if self.share else 0.0

    def totals(self, x: Array, keep: bool = True) -> tuple[float, Array]:
        """`evaluate`, without the curvature."""
        most, own = self.calls.max_rows, self.own(x)
        batches = (
            self._batch(number, slice(start, min(start + most, rows)))
            for number, rows in enumerate(np.diff(self._starts).tolist())
            for start in range(0, rows, most)
        )
        loss, gradient = self.summed(own, batches)
        if keep:
            self._snapshot = own
        return loss / self.weight, beside(x, gradient / self.weight)

    def sums(self, x: Array, batch: Array) -> tuple[float, Array]:
        loss, gradient = self.summed(self.own(x), self.batches(batch))
        return loss / self.weight, beside(x, gradient / self.weight)

    def snapshot(self, x: Array) -> None:
        self._snapshot = self.own(x)

    def difference(self, x: Array, batch: Array, remember: bool = False) -> Array:
        if remember:
            raise InputError(
                "SAGA's table of one number a row exists only for a linear model. Use catalyst-svrg instead."
            )
        return beside(x, self.change(x, self.batches(batch)))

    def change(self, x: Array, batches: Iterable[SumBatch]) -> Array:
        """`difference`, for rows that are on the device already. It stays there."""
        if self._snapshot is None:
            raise InputError("`difference` needs a snapshot. Call part.snapshot(x) first.")
        own, now, then = self.own(x), self.xp.zeros(len(x)), self.xp.zeros(len(x))
        for rows in batches:
            self.layout.add(now, self.call(own, rows)[1])
            self.layout.add(then, self.call(self._snapshot, rows)[1])
        return (now - then) / self.weight

    def batches(self, rows: Array) -> Iterator[SumBatch]:
        """These rows of the shard, in as few calls as may be."""
        most = self.calls.max_rows
        for number, chosen in by_block(self._starts, rows):
            for start in range(0, len(chosen), most):
                yield self._batch(number, chosen[start : start + most])

    def staged(self, batches: list[Array]) -> Iterator[list[SumBatch]]:
        """The calls for each of one block's batches. Their row numbers go to a GPU once, not at each step."""
        number, most = int(np.searchsorted(self._starts, batches[0][0], "right")) - 1, self.calls.max_rows
        order = self.xp.asarray(np.concatenate(batches) - self._starts[number])
        for start, stop in pairwise(accumulate(map(len, batches), initial=0)):
            yield [self._batch(number, order[i : min(i + most, stop)]) for i in range(start, stop, most)]

    def own(self, x: Array) -> Array:
        """A copy on the worker's device, of the function's type."""
        return self.xp.array(x, self.calls.dtype or np.float64)

    def call(self, own: Array, batch: SumBatch) -> tuple[Any, Gradient]:
        """The user's value and gradient, left on the device. A sparse function gets no copy of its own."""
        self.swept += len(batch.weight)
        parameters = self.layout.unflatten(own if self.calls.listed else own.copy())
        answer = self.calls.function(parameters, *batch, self.xp)
        if not (isinstance(answer, tuple | list) and len(answer) == 2):
            raise InputError("A FiniteSum's function must return a pair: the value and the gradient.")
        value, gradient = answer
        if not (isinstance(value, int | float) or getattr(value, "shape", None) == ()):
            raise InputError("A FiniteSum's value must be one number. Sum it, as in weight @ losses.")
        return value, self.layout.gradient(gradient)

    def summed(self, own: Array, batches: Iterable[SumBatch]) -> tuple[float, Array]:
        loss, total = 0.0, self.xp.zeros(len(own))
        for batch in batches:
            value, gradient = self.call(own, batch)
            loss += value.astype(np.float64) if is_on_device(value) else float(value)
            self.layout.add(total, gradient)
        return float(loss), total

    def _batch(self, number: int, rows: slice | Array) -> SumBatch:
        X, (y, weight) = self.backend.features(number, rows), self._labels[number]
        if self.calls.dtype is not None and X.dtype != self.calls.dtype:
            X = X.astype(self.calls.dtype)
        index = rows if isinstance(rows, slice) else self.xp.asarray(rows)
        return SumBatch(X, None if y is None else y[index], weight[index])

    def _curvature(self, x: Array) -> float:
        sample, x = list(self.batches(self.sample)), self.xp.asarray(x)
        gradient = self.summed(self.own(x), sample)[1]
        total = power_method(
            lambda z: self.summed(self.own(z), sample)[1] - gradient, x, np.random.default_rng(0)
        )
        return self.share * total / float(self._sample_weight)

    def _upload(self, vector: Array | None) -> Any:
        # Read-only, or on the CPU the function could alter the caller's data.
        return None if vector is None else self.xp.asarray(frozen(np.asarray(vector, self.calls.dtype)))
