"""Streams, events and pinned memory. Work is done at once, but what a GPU could reorder raises a `Hazard`.

Each stream counts its operations. A stream, an event and the host each know a count for every stream:
how much of that stream's work is sure to come before whatever they do next.
"""

import threading
import weakref
from collections import Counter
from functools import partial
from typing import NamedTuple

import numpy as np


class Hazard(AssertionError):
    pass


class Stream:
    def __init__(self, timeline, null=False, non_blocking=False):
        assert non_blocking, "any other stream would take turns with the default one"
        self._timeline, self.known = timeline, Counter()

    def wait_event(self, event):
        with self._timeline.lock:
            self.known |= event.known

    def synchronize(self):
        self._timeline.wait(self.known)


class Event:
    def __init__(self, timeline, block=False, disable_timing=False):
        self._timeline, self.known = timeline, Counter()

    def record(self, stream=None):
        with self._timeline.lock:
            self.known = (stream or self._timeline.default).known.copy()

    def synchronize(self):
        self._timeline.wait(self.known)


class _Access(NamedTuple):
    stream: Stream
    count: int
    memory: np.ndarray
    held: np.ndarray | None = None  # for pinned memory, what a copy is to read


class Timeline:
    """It watches the memory that other streams than the default one copy from and to."""

    def __init__(self, device):
        self._device, self.lock = device, threading.RLock()
        self.Stream, self.Event = partial(Stream, self), partial(Event, self)
        self.default, self.known = self.Stream(non_blocking=True), Counter()
        self.overlaps = 0  # copies that a GPU could run during kernels that were launched before them
        self._pinned = weakref.WeakValueDictionary()
        self._reading, self._written, self._used = [], [], []

    def pin(self, size):
        memory = np.full(size, 255, np.uint8)
        self._pinned[id(memory)] = memory
        return memory

    def is_pinned(self, ptr):
        return any(0 <= ptr - memory.ctypes.data < len(memory) for memory in list(self._pinned.values()))

    def copy(self, target, source, stream, blocking):
        with self.lock:
            if stream in (None, self.default):
                self.use([target, source])
                if self.is_pinned(source.ctypes.data):  # CuPy then makes no copy of its own
                    self._reading.append(
                        _Access(self.default, self.default.known[self.default], source, source.copy())
                    )
            else:
                self._upload(target, source, stream)
            if blocking:
                self._learn((stream or self.default).known)

    def use(self, arrays):
        """A kernel on the default stream."""
        with self.lock:
            count = self._next(self.default)
            for copy in self._written:
                if any(np.may_share_memory(array, copy.memory) for array in arrays):
                    if self.default.known[copy.stream] < copy.count:
                        raise Hazard("a kernel does not wait for the copy that it reads")
                    self._used = [use for use in self._used if use.memory is not copy.memory]
                    self._used.append(_Access(self.default, count, copy.memory))

    def wait(self, known):
        with self.lock:
            self._device.waits += 1
            self._learn(known)

    def finish(self):
        with self.lock:
            for stream in {self.default, *(copy.stream for copy in self._reading)}:
                self._learn(stream.known)

    def _upload(self, target, source, stream):
        if not self.is_pinned(source.ctypes.data):
            raise Hazard("a copy from pageable memory overlaps nothing")
        self._check_pinned()
        count = self._next(stream)
        for use in self._used:
            if np.may_share_memory(target, use.memory) and stream.known[self.default] < use.count:
                raise Hazard("a copy does not wait for the kernels that read the device buffer")
        self.overlaps += any(stream.known[self.default] < use.count for use in self._used)
        self._used = [use for use in self._used if not np.may_share_memory(target, use.memory)]
        self._written = [copy for copy in self._written if not np.may_share_memory(target, copy.memory)]
        self._written.append(_Access(stream, count, target))
        self._reading.append(_Access(stream, count, source, source.copy()))

    def _next(self, stream):
        stream.known |= self.known
        stream.known[stream] += 1
        return stream.known[stream]

    def _learn(self, known):
        self._check_pinned()
        self.known |= known
        self._reading = [copy for copy in self._reading if self.known[copy.stream] < copy.count]

    def _check_pinned(self):
        if any(copy.memory.tobytes() != copy.held.tobytes() for copy in self._reading):
            self._reading = []
            raise Hazard("a pinned buffer was filled again before its event")
