"""f as the papers see it: the plain mean of n terms f_i, whichever shards hold them.

Term i is the loss of the data's i-th row, times its weight over the mean weight.
"""

from collections.abc import Callable
from functools import partial
from operator import add
from weakref import WeakKeyDictionary

import numpy as np

from distcat.arrays import Array, on_host
from distcat.problems.problem import Evaluation, Part, Problem
from distcat.solvers.local_shard import batch_gradient

_PLACES: WeakKeyDictionary[Problem, Array] = WeakKeyDictionary()


class Sample:
    """Some terms, and the means over them. Each mean takes a round, and a problem's first sample one more."""

    def __init__(self, problem: Problem, terms: Array) -> None:
        self._problem, self._places, self._inflation = (
            problem,
            _places(problem)[:, terms],
            problem.rows / len(terms),
        )

    def evaluate(self, x: Array) -> Evaluation:
        """F is left infinite."""
        loss, gradient = self._problem.gather(partial(_sums, self._places, x))
        return Evaluation(x, loss * self._inflation, gradient * self._inflation, np.inf)

    def gradient(self, x: Array) -> Array:
        return self._problem.gather(partial(_gradient, self._places, x))[0] * self._inflation

    def difference(self, x: Array, snapshot: Array) -> Array:
        """The gradient at x less that at the snapshot."""
        return self._problem.gather(partial(_difference, self._places, x, snapshot))[0] * self._inflation


def term_gradient(part: Part) -> Callable[[int, Array], Array]:
    """grad f_i(x) as a function of i and x, on the worker of a problem's only shard."""
    rows = np.argsort(_positions(part), kind="stable")
    return lambda i, x: part.rows * on_host(batch_gradient(part, x, rows[i : i + 1]))


def _places(problem: Problem) -> Array:
    """Each term's shard, and below that its row there."""
    if problem not in _PLACES:
        [shards] = problem.gather(lambda part: ([_positions(part)],), add)
        sizes = [len(positions) for positions in shards]
        places = np.stack([np.repeat(range(len(sizes)), sizes), np.concatenate([*map(np.arange, sizes)])])
        _PLACES[problem] = places[:, np.argsort(np.concatenate([*map(on_host, shards)]), kind="stable")]
    return _PLACES[problem]


def _positions(part: Part) -> Array:
    return np.concatenate([block.position for block in part.blocks])


def _own(places: Array, part: Part) -> Array:
    return places[1, places[0] == part.index]


def _sums(places: Array, x: Array, part: Part) -> tuple[float, Array | float]:
    return part.sums(x, rows) if len(rows := _own(places, part)) else (0.0, 0.0)


def _gradient(places: Array, x: Array, part: Part) -> tuple[Array | float]:
    return (batch_gradient(part, x, rows) if len(rows := _own(places, part)) else 0.0,)


def _difference(places: Array, x: Array, snapshot: Array, part: Part) -> tuple[Array | float]:
    part.snapshot(snapshot)
    return (part.difference(x, rows) if len(rows := _own(places, part)) else 0.0,)
