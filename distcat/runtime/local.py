"""The local runtime: workers are threads of this process."""

import io
import operator
import pickle
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from distcat.arrays import is_on_device
from distcat.data.decode_once import decode_once, keep_here
from distcat.data.source import Loader
from distcat.runtime import tree
from distcat.runtime.pool import WIDE, Round, array_bytes, is_direct
from distcat.runtime.task import Task
from distcat.runtime.threads import Threads, usable_cores
from distcat.runtime.worker import Work, Worker, recipes_for, work_for


class LocalPool:
    def __init__(self, workers: int, threads: int | None, device: str) -> None:
        self.workers = workers
        self.threads = threads or max(1, usable_cores() // workers)
        self.device = device
        self._members = [Worker(device, self.threads) for _ in range(workers)]
        self._threads = Threads(workers * self.threads)
        self._work: dict[int, list[tuple[Worker, Work]]] = {}

    def scatter(self, jobs: Sequence[Callable[[], Any]]) -> Iterator[Any]:
        return self._threads.map(operator.call, jobs)

    def load(self, data: int, loaders: Sequence[Loader], width: int, loaded: Callable[[], None]) -> int:
        loaders = decode_once(loaders, self.scatter, keep_here)
        recipes = recipes_for(loaders, width, self.workers, self.threads)
        shares = list(zip(self._members, tree.deal(len(loaders), self.workers), strict=False))
        reporting = threading.Lock()

        def read(share: tuple[Worker, range]) -> list[int]:
            worker, slots = share
            filled = []
            for slot, receipt in zip(slots, worker.load(data, [recipes[s] for s in slots]), strict=True):
                if receipt.has_rows:
                    filled.append(slot)
                with reporting:
                    loaded()
            return filled

        held = list(self._threads.map(read, shares))
        indices = {slot: index for index, slot in enumerate(slot for slots in held for slot in slots)}
        self._work[data] = [
            (worker, work_for(slots, indices))
            for worker, slots in zip(self._members, held, strict=False)
            if slots
        ]
        return len(indices)

    def reduce(self, data: int, task: Task[Any]) -> Round:
        shares = self._work[data]
        if len(shares) == 1:
            worker, work = shares[0]
            [reply], seconds = worker.run(data, task, work)
            return Round(reply, (seconds,), array_bytes(task) + array_bytes(reply))

        answers = list(self._threads.map(lambda share: share[0].run(data, task, share[1]), shares))
        spans = [span for _, work in shares for span in work.spans]
        parts = (part for replies, _ in answers for part in replies)
        traffic, through_tree = _direct_traffic(task, [replies for replies, _ in answers])
        reply = tree.fold((0, spans[-1][1]), set(spans), parts, task.merge)
        if through_tree:
            traffic += array_bytes(task) + array_bytes(reply)
        return Round(reply, [seconds for _, seconds in answers], traffic)

    def release(self, data: int, key: str) -> None:
        for worker in self._members:
            worker.release(data, key)

    def unload(self, data: int) -> None:
        self._work.pop(data, None)
        for worker in self._members:
            worker.unload(data)

    def close(self) -> None:
        self._work.clear()
        self._threads.close()
        for worker in self._members:
            worker.close()


def _direct_traffic(task: Task[Any], replies: Sequence[Sequence[Any]]) -> tuple[int, bool]:
    """On Ray: the bytes of the driver's calls to each worker, and whether it would call the tree."""
    # The first test saves packing, when there are many workers.
    if not is_direct(len(replies), 0) or not is_direct(len(replies), _packed_size(task)):
        return 0, True
    narrow = [parts for parts in replies if max(map(_packed_size, parts)) < WIDE]
    received = sum(array_bytes(part) for parts in narrow for part in parts)
    return array_bytes(task) * len(replies) + received, len(narrow) < len(replies)


class _Sizer(pickle.Pickler):
    """Counts the arrays on a GPU, which pickling would download."""

    on_device = 0

    def reducer_override(self, value: Any) -> Any:
        if not is_on_device(value):
            return NotImplemented
        self.on_device += value.nbytes
        return tuple, ()


def _packed_size(message: Any) -> int:
    """The size of its parcel on Ray, less any code that would travel by value."""
    buffers: list[pickle.PickleBuffer] = []
    sizer = _Sizer(head := io.BytesIO(), protocol=5, buffer_callback=buffers.append)
    try:
        sizer.dump(message)
    except Exception:  # here, a message need not pickle
        return array_bytes(message)
    return head.tell() + sizer.on_device + sum(buffer.raw().nbytes for buffer in buffers)
