"""Run calls on threads, in order and with bounded memory."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import TypeVar

In = TypeVar("In")
Out = TypeVar("Out")


class Threads:
    """Up to `count` threads, started only when there is more than one thing to do."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._executor: ThreadPoolExecutor | None = None

    def map(self, function: Callable[[In], Out], items: Sequence[In], limit: int = 0) -> Iterator[Out]:
        """Yield results in order, running at most `limit` calls at once (default: one a thread).

        Calls start only as results are taken, because a result may be as large as the model.
        """
        limit = min(limit or self.count, self.count, len(items))
        if limit <= 1:
            yield from map(function, items)
            return
        if self._executor is None:
            self._executor = ThreadPoolExecutor(self.count, thread_name_prefix="distcat")
        running: deque[Future[Out]] = deque()
        try:
            for item in items:
                if len(running) == limit:
                    running[0].exception()  # waits
                    running.append(self._executor.submit(function, item))
                    yield running.popleft().result()
                else:
                    running.append(self._executor.submit(function, item))
            while running:
                yield running.popleft().result()
        finally:
            wait(running)  # after an error, nothing may still be writing to a shard

    def close(self) -> None:
        if self._executor is not None:
            self._executor.shutdown()
            self._executor = None
