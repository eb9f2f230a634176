"""Work that goes only to the history, the certificate or an observer, counted apart from a method's own."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from operator import sub
from typing import NamedTuple
from weakref import WeakKeyDictionary

from distcat.arrays import Array
from distcat.errors import InputError
from distcat.problems.problem import Evaluation, Problem


class Cost(NamedTuple):
    """The last three are the seconds in rounds, split as in a result's `timing`."""

    seconds: float = 0.0
    rounds: int = 0
    passes: float = 0.0
    bytes: int = 0
    compute: float = 0.0
    waiting: float = 0.0
    communication: float = 0.0

    def less(self, other: "Cost") -> "Cost":
        return Cost(*map(sub, self, other))


FREE = Cost()
_COUNTERS = "rounds", "bytes", "compute_seconds", "waiting_seconds", "communication_seconds"
_MONITORED: WeakKeyDictionary[Problem, Cost] = WeakKeyDictionary()


def monitored(problem: Problem) -> Cost:
    """All that monitoring has spent on the problem."""
    return _MONITORED.get(problem, FREE)


@contextmanager
def monitoring(problem: Problem) -> Iterator[None]:
    """What the block spends is not the method's."""
    own = _clock(problem).less(monitored(problem))
    yield
    _MONITORED[problem] = _clock(problem).less(own)


def monitor(problem: Problem, x: Array) -> Evaluation:
    """Evaluate x for the history and the stopping rule alone. The round is counted as monitoring.

    A method that uses the result itself must call `problem.evaluate` instead.
    """
    check_point(x, problem.size)
    with monitoring(problem):
        return problem.evaluate(x.copy(), keep=False)[0]  # the method may go on to change x in place


def check_point(x: object, size: int) -> None:
    if getattr(x, "shape", None) != (size,):
        found = f"shape {x.shape}" if hasattr(x, "shape") else f"a {type(x).__name__}"
        raise InputError(f"A point of this problem is an array of {size} numbers, not {found}.")


def _clock(problem: Problem) -> Cost:
    rounds, *others = [getattr(problem.shards, name, 0) for name in _COUNTERS]  # a Function has none
    return Cost(time.perf_counter(), rounds, problem.passes, *others)
