"""What a cluster asks of a runtime, and how both runtimes route a message and count its bytes."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple, Protocol

import numpy as np

from distcat.arrays import is_on_device
from distcat.data.source import Loader
from distcat.runtime.task import Task


class Round(NamedTuple):
    """The outcome of one `reduce`."""

    reply: Any
    seconds: Sequence[float]  # each worker's time in tasks
    bytes: int  # of arrays, sent and received by the driver
    attempts: int = 1


class Pool(Protocol):
    """Workers, and the data sets that they hold, each under a number."""

    workers: int
    threads: int
    device: str

    def scatter(self, jobs: Sequence[Callable[[], Any]]) -> Iterator[Any]:
        """Run jobs on any workers, and yield their results in order."""

    def load(self, data: int, loaders: Sequence[Loader], width: int, loaded: Callable[[], None]) -> int:
        """Deal shards to the workers, call `loaded` after each, and return how many have rows."""

    def reduce(self, data: int, task: Task[Any]) -> Round: ...

    def release(self, data: int, key: str) -> None: ...

    def unload(self, data: int) -> None: ...

    def close(self) -> None: ...


WIDE = 1 << 20
"""From this many bytes on, a message goes through the tree: copying it costs more than extra hops."""

FEW = 4
"""The most workers that the driver calls itself. At four, a tree's round was still a third slower."""


def is_direct(workers: int, size: int) -> bool:
    """Whether the driver calls every worker with a task of `size` packed bytes, or only the first."""
    return workers <= FEW and size < WIDE


_LEAVES = frozenset({int, float, bool, str, bytes, type(None), np.float64, np.int64})


def array_bytes(message: Any) -> int:
    """The bytes of all arrays reachable through containers, attributes and closures, each counted once."""
    total, seen, stack = 0, set(), [message]
    while stack:
        item = stack.pop()
        if type(item) in _LEAVES or id(item) in seen:
            continue
        seen.add(id(item))
        if isinstance(item, np.ndarray) or is_on_device(item):
            total += item.nbytes
        elif isinstance(item, (tuple, list)):
            stack.extend(item)
        elif isinstance(item, dict):
            stack.extend(item.values())
        elif isinstance(item, partial):
            stack += item.func, item.args, item.keywords
        elif isinstance(item, MethodType):
            stack.append(item.__self__)
        elif isinstance(item, FunctionType):
            stack.extend(item.__closure__ or ())
        elif isinstance(item, CellType):
            with suppress(ValueError):  # it is empty
                stack.append(item.cell_contents)
        elif not isinstance(item, (type, ModuleType)):
            stack.extend(getattr(item, "__dict__", {}).values())
            stack.extend(getattr(item, name, None) for name in getattr(item, "__slots__", ()))
    return total
