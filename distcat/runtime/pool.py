"""What a cluster asks of a runtime."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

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
