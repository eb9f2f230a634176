"""The first round of a finite sum: weigh the rows, and try the function on a few."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distcat.arrays import Array
from distcat.errors import InputError
from distcat.problems.finite_sum.definition import FiniteSum
from distcat.problems.finite_sum.layout import SparseGradient, numbers_in
from distcat.problems.finite_sum.part import Calls, SumPart
from distcat.problems.finite_sum.threads import library_threads
from distcat.runtime.task import Reducer, Reduction, Shard


class SumSurvey(NamedTuple):
    weight: float  # of all rows
    swept: int = 0  # rows on which the function was tried
    is_float32: bool = False  # it gets or returns such numbers
    listed: float = 0.0  # entries for each row, if it returns a `SparseGradient`

    def merge(self, other: "SumSurvey") -> "SumSurvey":
        flags = self.is_float32 or other.is_float32, max(self.listed, other.listed)
        return SumSurvey(self.weight + other.weight, self.swept + other.swept, *flags)


def survey(shards: Reducer, loss: FiniteSum, start: Array) -> SumSurvey:
    found = shards.reduce(Reduction(partial(_survey, Calls.of(loss), start), SumSurvey.merge))
    if not found.weight > 0:
        raise InputError("All weights are zero. Give at least one row a positive weight.")
    return found


def _survey(calls: Calls, start: Array, shard: Shard) -> SumSurvey:
    if any(block.offset is not None for block in shard.blocks):
        raise InputError("A FiniteSum has no prediction to add offsets to. Make them a column of X.")
    part = SumPart(calls, 1.0, shard)
    if not part.share:
        return SumSurvey(0.0)
    with np.errstate(over="ignore", invalid="ignore"), library_threads(shard.backend):
        own, few = part.own(start), next(part.batches(part.sample[:8]))
        value, gradient = part.call(own, few)
        if len(part.sample) > 1:
            _check_sums(part, own, weighted=shard.blocks[0].weight is not None)
    is_float32 = any(_is_float32(numbers) for numbers in (own, value, *numbers_in(gradient)))
    listed = sum(max(entry.values.size, 1) for entry in gradient if isinstance(entry, SparseGradient))
    return SumSurvey(part.share, part.swept, is_float32, listed / len(few.weight))


def _is_float32(numbers: Any) -> bool:
    return str(getattr(numbers, "dtype", "")).endswith("float32")  # as PyTorch spells it too


def _check_sums(part: SumPart, start: Array, weighted: bool) -> None:
    """A mean, or a sum that ignores the weights, would silently be another objective."""
    batches = list(part.batches(part.sample))
    whole = part.summed(start, batches)
    halves = [part.summed(start, part.batches(half)) for half in (part.sample[::2], part.sample[1::2])]
    if not _adds_up(whole, *halves):
        raise InputError(
            "A FiniteSum's value and gradient must be sums over the rows, but two half batches do not "
            "add up to the whole. Use no mean, penalty or randomness in the function."
        )
    doubled = (batch._replace(weight=2 * batch.weight) for batch in batches)
    if weighted and not _adds_up(part.summed(start, doubled), whole, whole):
        raise InputError(
            "The data has weights, but the FiniteSum's function ignores them. "
            "Multiply each row's value and gradient by `weight`."
        )


def _adds_up(total: tuple[Any, ...], first: tuple[Any, ...], second: tuple[Any, ...]) -> bool:
    """To well beyond the rounding of float32. What is not finite is reported later, as an overflow."""
    for whole, a, b in zip(total, first, second, strict=True):
        scale = float(np.linalg.norm(a) + np.linalg.norm(b))
        if scale < math.inf and np.linalg.norm(whole - a - b) > 1e-3 * scale + 1e-10:
            return False
    return True
