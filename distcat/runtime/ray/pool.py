"""The Ray runtime: workers are actors, on this machine or across a cluster."""

import contextlib
import itertools
import logging
import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import ray

from distcat.data.decode_once import decode_once
from distcat.data.source import Loader
from distcat.errors import ClusterError
from distcat.runtime.pool import Round
from distcat.runtime.ray.crew import Call, Calls, Crew
from distcat.runtime.ray.lots import keep_in_store
from distcat.runtime.ray.parcel import Failure, unpack
from distcat.runtime.ray.placement import Placement
from distcat.runtime.ray.round import RayRound
from distcat.runtime.ray.session import session
from distcat.runtime.ray.sites import choose_site
from distcat.runtime.request import ClusterRequest, is_installed
from distcat.runtime.task import Task
from distcat.runtime.threads import check_process
from distcat.runtime.worker import recipes_for

log = logging.getLogger("distcat")


class RayPool:
    def __init__(self, request: ClusterRequest) -> None:
        self._lock = threading.RLock()
        self._owner = os.getpid()
        with contextlib.ExitStack() as stack:
            private = stack.enter_context(session(request.address))
            site, layout = choose_site(request, private, is_installed("cupy"))
            # A private Ray has a home of its own, but workers need the user's credentials and caches.
            variables = {"HOME": os.path.expanduser("~")} if private else {}
            self.crew = Crew(layout, site, variables, request.min_workers or 1, request.wait)
            stack.callback(self._dismiss)
            self.crew.muster(request.min_workers or layout.workers)
            self._stack = stack.pop_all()
        self.device, self.workers, self.threads = layout.device, layout.workers, layout.threads
        self._placements: dict[int, Placement] = {}
        self._rounds = itertools.count()
        log.info("Workers up: %d of %d; threads each: %d", len(self.crew.up()), self.workers, self.threads)

    def scatter(self, jobs: Sequence[Callable[[], Any]], packed: bool = True) -> Iterator[Any]:
        calls: Calls = {}
        results: dict[int, Any] = {}
        for index in range(len(jobs)):
            while index not in results:
                with self._turn():
                    running = {number for call in calls.values() for number in call.subject}
                    waiting = [n for n in range(index, len(jobs)) if n not in results and n not in running]
                    self._hand_out(jobs, waiting, calls, packed)
                    for call, answer in self.crew.poll(calls, 1):
                        outcomes = [answer] * len(call.subject) if isinstance(answer, Failure) else answer
                        results.update(zip(call.subject, outcomes, strict=True))
                        self.crew.progressed()
            if isinstance(result := results.pop(index), Failure):
                result.throw()
            yield unpack(result, copy=True) if packed else result

    def load(self, data: int, loaders: Sequence[Loader], width: int, loaded: Callable[[], None]) -> int:
        with self._turn():
            recipes = recipes_for(loaders, width, self.workers, self.threads)
            first = decode_once(loaders, partial(self.scatter, packed=False), keep_in_store)
            placement = Placement(self.crew, data, recipes, first)
            del first  # so that Ray frees each shard's lots once it is loaded
            placement.load(loaded)
            self._placements[data] = placement
            return len(placement.indices)

    def reduce(self, data: int, task: Task[Any]) -> Round:
        with self._turn():
            return RayRound(next(self._rounds), self.crew, self._placements[data], task).run()

    def release(self, data: int, key: str) -> None:
        self._tell_all("release", data, key)

    def unload(self, data: int) -> None:
        self._placements.pop(data, None)
        self._tell_all("unload", data)

    def close(self) -> None:
        self._placements.clear()
        self._stack.close()

    def _hand_out(
        self, jobs: Sequence[Callable[[], Any]], waiting: list[int], calls: Calls, packed: bool
    ) -> None:
        """Give each idle worker the next jobs, one for each of its threads."""
        self.crew.muster(self.crew.minimum)
        busy = {call.member for call in calls.values()}
        size = min(self.threads, math.ceil(len(waiting) / len(self.crew.up())))
        for member in self.crew.up():
            if waiting and member not in busy:
                batch, waiting = waiting[:size], waiting[size:]
                calls[member.actor.call.remote([jobs[number] for number in batch], packed)] = Call(
                    member, batch
                )

    def _tell_all(self, method: str, *arguments: Any) -> None:
        if self._owner == os.getpid():
            with self._lock:
                self.crew.tell(method, *arguments)

    def _dismiss(self) -> None:
        with contextlib.suppress(Exception), self._turn():
            self.crew.close()

    def _turn(self) -> contextlib.AbstractContextManager[Any]:
        """Threads may share a cluster, and take turns to call its actors."""
        check_process(self._owner)
        # Without a connection, a call would make Ray start itself with its defaults.
        if not ray.is_initialized():
            raise ClusterError("Ray was shut down under this cluster. Start another Cluster.")
        return self._lock
