"""The arithmetic of a mini-batch SVRG epoch, on all entries or on those that each batch touches.

    x <- prox(x - step (scale (grad_B(x) - grad_B(snapshot)) + gradient))

The prox is of the penalty and of kappa |x - centre|^2 / 2. A finite sum's vectors go to its worker's
device once an epoch, and a step sends back only two norms.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from distcat.arrays import Array, is_on_device, module_of, on_host, placed, soft
from distcat.problems.finite_sum.part import SumBatch, SumPart
from distcat.problems.penalty import Bounded
from distcat.problems.problem import Part

SPARSE_COST = 2  # of an entry in a sparse step, beside one in a dense step; measured on factorisations
AVERAGED = 0.2  # of an epoch's steps. More slowed ill-conditioned problems, and none those with many rows


def steps_on(
    part: Part, start: Array, gradient: Array, centre: Array, kappa: float, batch: int, remember: bool
) -> "DenseSteps | SparseSteps":
    """From `start`, which becomes the snapshot. `remember` makes them SAGA's."""
    part.snapshot(start)
    pull = gradient - kappa * centre
    if remember or not isinstance(part, SumPart):
        return DenseSteps(part, start, pull, kappa, remember)
    start, pull = placed(part.xp, (start, pull))
    if 0 < SPARSE_COST * part.calls.listed * batch < len(start) and (penalty := part.penalty.bounded):
        return SparseSteps(part, start, pull, kappa, placed(part.xp, penalty))
    return _SumSteps(part, start, pull, kappa, remember)


class DenseSteps:
    """A step is `look`, and then `take`. `pull` is the full gradient, less kappa times the centre."""

    def __init__(self, part: Any, start: Array, pull: Array, kappa: float, remember: bool) -> None:
        self.part, self.start, self.pull, self.kappa, self.remember = part, start, pull, kappa, remember
        self.x = self._before = start
        self._penalty = part.penalty.on(module_of(start))

    def staged(self, batches: list[Array]) -> Iterable[Any]:
        """What `look` takes for each."""
        return batches

    def look(self, batch: Any) -> tuple[float, float]:
        """How far the batch's gradient is from that at the snapshot, and how far x is."""
        self._change = self._difference(batch) / self.part.share
        return _norms(self._change, self.x - self.start)

    def take(self, step: float, scale: float) -> None:
        moved, damping = self.x - step * (scale * self._change + self.pull), 1 + step * self.kappa
        self._before, self.x = self.x, self._penalty.prox(moved / damping, step / damping)
        if self.remember:
            self.pull = self.pull + self._change

    def last(self) -> Array:
        return self.x

    def retreat(self) -> Array:
        """The iterate before the last step."""
        return self._before

    def _difference(self, batch: Any) -> Array:
        return self.part.difference(self.x, batch, self.remember)


class _SumSteps(DenseSteps):
    def staged(self, batches: list[Array]) -> Iterable[Any]:
        return self.part.staged(batches)

    def _difference(self, batch: Any) -> Array:
        return self.part.change(self.x, batch)


class MomentumSteps:
    """Dense steps with Nesterov's momentum. The answer is the mean of the last few, which has less noise."""

    def __init__(self, steps: DenseSteps, momentum: float, count: int) -> None:
        self._steps, self._momentum, self._unaveraged = steps, momentum, int((1 - AVERAGED) * count)
        self.staged, self.look = steps.staged, steps.look
        self._k, self._z, self._mean = 0, steps.x, steps.x

    def take(self, step: float, scale: float) -> None:
        self._steps.take(step, scale)
        z, k = self._steps.x, self._k
        self._steps.x = z + min(self._momentum, k / (k + 3)) * (z - self._z)
        self._mean = (
            z if k <= self._unaveraged else self._mean + (z - self._mean) / (k - self._unaveraged + 1)
        )
        self._k, self._z = k + 1, z

    def last(self) -> Array:
        return self._mean

    def retreat(self) -> Array:
        return self._steps.start


class SparseSteps:
    """The same for a `SparseGradient`, at the cost of the entries that it lists.

    An entry that no batch touches feels only the pull and the penalty. When one next does, it takes all
    the steps that it has missed as a single proximal step of their total length, which has the same fixed
    point. The call at the snapshot comes first, and shows which entries the batch reads.
    """

    def __init__(self, part: SumPart, start: Array, pull: Array, kappa: float, penalty: Bounded) -> None:
        self.part, self.start, self.pull, self.kappa, self.penalty = part, start, pull, kappa, penalty
        self.x, self._snapshot, self._seen = start.copy(), part.own(start), part.own(start)
        self._time, self._updated = 0.0, np.zeros_like(start)  # the steps' total, now and at each last update
        self._sums = np.zeros_like(start)  # zero between steps

    def staged(self, batches: list[Array]) -> Iterable[Any]:
        return self.part.staged(batches)

    def look(self, batch: list[SumBatch]) -> tuple[float, float]:
        part, layout, sums = self.part, self.part.layout, self._sums
        touched = []
        for rows in batch:
            layout.add(sums, gradient := part.call(self._snapshot, rows)[1])
            touched.append(layout.support(gradient, sums))
        self._touched = at = touched[0] if len(touched) == 1 else np.unique(np.concatenate(touched))
        sums[at] = -sums[at]
        self._seen[at] = self._now = self._caught_up(at)
        for rows in batch:
            layout.add(sums, part.call(self._seen, rows)[1])
        self._change = sums[at] / (part.weight * part.share)
        sums[at] = np.zeros_like(self._change)
        return _norms(self._change, self._now - self.start[at])

    def take(self, step: float, scale: float) -> None:
        at, self._time = self._touched, self._time + step
        self.x[at] = self._stepped(at, self._now - step * scale * self._change, step)
        self._updated[at] = np.full_like(self._now, self._time)

    def last(self) -> Array:
        return self._caught_up(slice(None))

    def retreat(self) -> Array:
        """Any earlier step may have moved the entries at fault, so this is the start."""
        return self.start

    def _caught_up(self, at: Any) -> Array:
        return self._stepped(at, self.x[at], self._time - self._updated[at])

    def _stepped(self, at: Any, x: Array, step: Any) -> Array:
        (net, lower, upper), x = self.penalty, x - step * self.pull[at]
        x = (x if net.smooth else soft(x, step * net.l1[at])) / (1 + step * (net.l2[at] + self.kappa))
        return x if isinstance(lower, float) else np.clip(x, lower[at], upper[at])  # type: ignore[index]


def _norms(a: Array, b: Array) -> tuple[float, float]:
    """From a GPU they come in one copy."""
    first, second = on_host(np.stack([a @ a, b @ b])) if is_on_device(a) else (a @ a, b @ b)
    return float(first) ** 0.5, float(second) ** 0.5
