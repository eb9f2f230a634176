"""Keep a cluster's actors alive: start them, watch them, and replace those that are lost."""

import contextlib
import logging
import math
import time
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import ray
from ray.exceptions import RayError, RayTaskError

from distcat.errors import ClusterError
from distcat.runtime.ray import liveness
from distcat.runtime.ray.actor import Actor, Process
from distcat.runtime.ray.parcel import GPU_FAILED, Failure
from distcat.runtime.ray.resources import Allocation, room, shortage
from distcat.runtime.ray.sites import Site

log = logging.getLogger("distcat")

RETRIES = 4
"""How often one worker is replaced while the job makes no progress."""

_AFTER_LOSSES = (
    "If memory is short, use more workers or `distcat shard`; otherwise see Ray's logs on that node."
)
_AFTER_GPU_FAULTS = (
    "Look for a stray access in any CUDA code of your own, run `distcat doctor` on that node, "
    "or use device='cpu'."
)

# Kernels call BLAS from threads of their own. More would fight for the cores, and change the order
# of sums. OMP_NUM_THREADS remains for Arrow's readers.
_SERIAL_BLAS = dict.fromkeys(("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1")


@dataclass(eq=False)
class Member:
    """One actor. A replacement is a new member in the same seat."""

    seat: int
    actor: Any
    greeting: Any  # the pending call of `identify`
    vacated: float  # when its predecessor was lost; -inf if it has none
    identity: Process | None = None  # None until it is up
    lost: bool = False
    heartbeat: Any = None  # the pending call of `heartbeat`
    pulse: liveness.Pulse = field(default_factory=liveness.Pulse)
    notices: dict[str, Any] = field(default_factory=dict)  # by method, the last call that `tell` made

    @property
    def up(self) -> bool:
        return self.identity is not None and not self.lost

    @property
    def node(self) -> str | None:
        return None if self.identity is None else self.identity.node


class Call(NamedTuple):
    """A call that has not been answered yet."""

    member: Member
    subject: Any = None  # whatever the caller needs to make sense of the answer
    below: Sequence[Member] = ()  # those that it is passed on to, without which it cannot finish


Calls = dict[Any, Call]
"""By Ray's reference to the answer."""


class Crew:
    """A member in each seat. One that Ray cannot place stays pending, which tells an autoscaler."""

    def __init__(
        self, layout: Allocation, site: Site, variables: Mapping[str, str], minimum: int, wait: float
    ) -> None:
        self.layout = layout
        self._site = site
        self.minimum = minimum
        self.wait = wait
        self.changes = 0  # arrivals and losses so far
        self._deadlines = liveness.Deadlines()
        self._losses: Counter[int] = Counter()  # by seat, since the job last made progress
        self._watched = time.monotonic()
        needs = dict(layout.needs)
        self._actors = ray.remote(concurrency_groups={"heartbeat": 1})(Actor).options(  # type: ignore[call-overload]
            num_cpus=needs.pop("CPU"),
            num_gpus=needs.pop("GPU", 0),
            memory=int(needs.pop("memory", 0)) or None,
            resources=needs,
            scheduling_strategy=site.strategy,
            runtime_env={"env_vars": {"OMP_NUM_THREADS": str(layout.threads), **_SERIAL_BLAS, **variables}},
            enable_task_events=False,
        )
        self.members = [self._request(seat, -math.inf) for seat in range(layout.workers)]

    def up(self) -> list[Member]:
        return [member for member in self.members if member.up]

    def admit(self, timeout: float = 0.0) -> None:
        """Take in the members that have started, waiting up to `timeout` for the first."""
        pending = {member.greeting: member for member in self.members if member.identity is None}
        if not pending:
            return
        if timeout:
            ray.wait(list(pending), timeout=timeout)
        for greeting in ray.wait(list(pending), num_returns=len(pending), timeout=0)[0]:
            member = pending[greeting]
            try:
                member.identity = identity = ray.get(greeting)
            except RayError as error:
                self.lose(member, f"it failed to start: {liveness.reason(error)}")
            else:
                self.changes += 1
                log.debug("Worker %d is process %d on %s", member.seat, identity.pid, identity.host)

    def muster(self, count: int) -> None:
        """Wait until `count` members are up, or say what is missing."""
        self.admit()
        if len(self.up()) >= count:
            return
        started, told = time.monotonic(), False
        while len(self.up()) < count:
            waited, nodes = time.monotonic() - started, self._site.nodes()
            fits = room(nodes, self.layout.needs) >= count
            # `wait` is for resources. However short it is, a process needs time to start.
            if waited > (max(self.wait, 4 * liveness.SILENT_SECONDS) if fits else self.wait):
                raise ClusterError(
                    f"Only {len(self.up())} of the {count} workers needed were up after {waited:.0f} s. "
                    + shortage(self.layout, nodes)
                )
            if not told and (not fits or waited > 2 * liveness.SILENT_SECONDS):
                log.warning("Waiting up to %g s for workers. %s", self.wait, shortage(self.layout, nodes))
                told = True
            self.admit(liveness.HEARTBEAT_SECONDS)

    def poll(self, calls: Calls, count: int, block: bool = True) -> list[tuple[Call, Any]]:
        """Wait a moment for `count` of `calls`, and return the answers that came.

        Answered calls are removed from `calls`, and so are those that lost members cannot answer.
        """
        answers = []
        timeout = liveness.HEARTBEAT_SECONDS if block else 0
        for reference, answer in _answers(list(calls), count, timeout):
            call = calls.pop(reference)
            if isinstance(answer, RayTaskError):  # the actor lives, but could not read its arguments
                answers.append((call, Failure.of(answer.cause)))
            elif isinstance(answer, RayError):
                self.lose(call.member, liveness.reason(answer))
            elif isinstance(answer, Failure) and answer.fatal:
                self.lose(call.member, answer.fatal)
            else:
                for member in _involved(call):
                    self._deadlines.hear(member.pulse)
                answers.append((call, answer))
        if calls:
            self._watch({member for call in calls.values() for member in _involved(call)})
            for reference in [r for r, call in calls.items() if any(m.lost for m in _involved(call))]:
                del calls[reference]
        return answers

    def gather(self, calls: Calls) -> list[tuple[Call, Any]]:
        """Wait until every call is answered or lost."""
        answers = []
        while calls:
            answers += self.poll(calls, len(calls))
        return answers

    def tell(self, method: str, *arguments: Any) -> None:
        """Call every member that is up, without waiting."""
        # This happens while cleaning up, where an error would hide the one that matters. And without
        # a connection, a call would make Ray start itself with its defaults.
        with contextlib.suppress(Exception):
            for member in self.up() if ray.is_initialized() else ():
                member.notices[method] = getattr(member.actor, method).remote(*arguments)

    def catch_up(self, members: Sequence[Member]) -> None:
        """Wait until `members` have done as they were told. A call from another actor could overtake that."""
        self.gather({notice: Call(member) for member in members for notice in member.notices.values()})
        for member in members:
            member.notices.clear()

    def progressed(self) -> None:
        """Refill the budget of retries. A reload is no progress, or a fatal task would loop for ever."""
        self._losses.clear()

    def lose(self, member: Member, reason: str) -> None:
        """Give a member up, and request another."""
        if member.lost:
            return
        member.lost = True
        self.changes += 1
        ray.kill(member.actor)
        self.members[member.seat] = self._request(member.seat, time.monotonic())
        self._losses[member.seat] += 1
        name = f"Worker {member.seat}" + (f" on {member.identity.host}" if member.identity else "")
        if (losses := self._losses[member.seat]) > RETRIES:
            self._losses.clear()  # the cluster stays usable for other work
            remedy = _AFTER_GPU_FAULTS if reason.startswith(GPU_FAILED) else _AFTER_LOSSES
            raise ClusterError(f"{name} was lost {losses} times without progress ({reason}). {remedy}")
        log.warning("%s was lost (%s). Replacing it.", name, reason)

    def close(self) -> None:
        for member in self.members:
            member.lost = True
            ray.kill(member.actor)

    def _request(self, seat: int, vacated: float) -> Member:
        actor = self._actors.remote(self.layout.device, self.layout.threads)
        return Member(seat, actor, actor.identify.remote(), vacated)

    def _watch(self, members: set[Member]) -> None:
        """Collect heartbeats from members that owe an answer, and lose those past a deadline."""
        elapsed = time.monotonic() - self._watched
        if elapsed < liveness.HEARTBEAT_SECONDS:
            return
        self._watched += elapsed
        asked = {member.heartbeat: member for member in members if member.heartbeat is not None}
        # In a tree, it is no fault to be idle while another member works.
        excused = any(member.pulse.working for member in members)
        for reference, answer in _answers(list(asked), len(asked), 0):
            member = asked[reference]
            member.heartbeat = None
            if isinstance(answer, RayError):
                self.lose(member, liveness.reason(answer))
            else:
                cpu, member.pulse.working = answer
                self._deadlines.hear(member.pulse, None if excused and not member.pulse.working else cpu)
        late = [(m, why) for m in members if not m.lost and (why := self._deadlines.wait(m.pulse, elapsed))]
        for member, reason in late:
            self.lose(member, reason)
        if late:
            self._deadlines.extend(max(self._losses[member.seat] for member, _ in late))
        for member in members:
            if member.heartbeat is None and not member.lost:
                member.heartbeat = member.actor.heartbeat.remote()


def _answers(references: list[Any], count: int, timeout: float) -> Iterable[tuple[Any, Any]]:
    """The references that are ready in time, each with its value or with Ray's error."""
    if not references:
        return ()
    ready, _ = ray.wait(references, num_returns=min(count, len(references)), timeout=timeout)
    try:
        return zip(ready, ray.get(ready), strict=True)
    except RayError:
        return [(reference, _value_or_error(reference)) for reference in ready]


def _value_or_error(reference: Any) -> Any:
    try:
        return ray.get(reference)
    except RayError as error:
        return error


def _involved(call: Call) -> tuple[Member, ...]:
    return call.member, *call.below
