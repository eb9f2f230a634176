"""An actor's part in a round: pass the task on, run its own shards, and merge what comes back."""

from typing import Any, NamedTuple

import ray
from ray.exceptions import RayError, RayTaskError

from distcat.runtime import tree
from distcat.runtime.pool import WIDE
from distcat.runtime.ray import liveness
from distcat.runtime.ray.parcel import Failure, Parcel, pack, size_of, unpack
from distcat.runtime.task import Task
from distcat.runtime.worker import Work, Worker

Attempt = tuple[int, int]
"""The number of a round, and of the try at it."""


class Post(NamedTuple):
    """An actor's place in one data set's tree. It is sent only when shards move."""

    seat: int
    work: Work
    root: tree.Span
    children: dict[int, Any]  # actors by seat, the nearest first
    spans_nodes: bool = False  # whether any child is on another node


class Order(NamedTuple):
    """What goes down the tree."""

    attempt: Attempt
    data: int
    task: Any  # a parcel, or Ray's reference to one
    forward: bool  # False if the driver calls several actors itself


class BranchReport(NamedTuple):
    """What comes up from an actor and all below it. After a failure or a loss, it has no replies."""

    replies: dict[tree.Span, Parcel]
    seconds: list[float]  # each worker's time in this round's tasks
    failures: list[Failure]  # in the order of seats
    lost: dict[int, str]  # the reason, by seat


class Relay:
    """It keeps its own shards' replies until the next round, so that a retry need not run them again."""

    def __init__(self, worker: Worker, activity: liveness.Activity) -> None:
        self.posts: dict[int, Post] = {}  # by data set
        self.cancelled: Attempt = (-1, 0)  # this one and all before it. Another thread sets it
        self._worker = worker
        self._activity = activity
        self._round = -1
        self._kept: dict[tree.Span, Parcel] = {}  # packed, so that no merge can change them
        self._seconds = 0.0

    def run(self, order: Order) -> BranchReport:
        report = BranchReport({}, [], [], {})
        if order.attempt <= self.cancelled:
            return report
        post = self.posts[order.data]
        children = post.children if order.forward else {}
        parcel = order.task
        if isinstance(parcel, ray.ObjectRef):
            parcel = ray.get(parcel)
            if children and post.spans_nodes:
                # Whoever stores an object tracks every node that fetches it, and is asked for more copies.
                order = order._replace(task=ray.put(parcel))
        # The farthest child has the most below it, so it starts first and is heard last.
        calls = {seat: children[seat].run.remote(order) for seat in reversed(children)}
        answers = (self._hear(seat, calls.pop(seat), order.attempt) for seat in children)

        try:
            with self._activity:
                task = unpack(parcel)
                self._run_shards(order, post, task)
                report.seconds.append(self._seconds)
                if not children:
                    # A wide reply waits here, until the driver asks for it through the tree.
                    waits = not order.forward and max(map(size_of, self._kept.values())) >= WIDE
                    return report if waits else report._replace(replies=self._kept)
                merged = _unpacked(self._kept)
            for answer in answers:
                if _note(report, answer):
                    with self._activity:
                        merged |= _unpacked(answer.replies)
                        tree.join(post.root, merged, task.merge)
            if not report.failures and not report.lost:
                report.replies.update({span: pack(reply) for span, reply in merged.items()})
        except Exception as error:
            if (failure := Failure.of(error)).fatal:
                report.lost[post.seat] = failure.fatal
            else:
                report.failures.append(failure)
            for answer in answers:  # when an error is raised, no shard is still at work
                _note(report, answer)
        return report

    def forget(self) -> None:
        """Drop the last round's replies, which may be as large as the model."""
        self._kept, self._seconds = {}, 0.0

    def _run_shards(self, order: Order, post: Post, task: Task[Any]) -> None:
        """Keep a reply for every shard held. Between attempts, shards may have come or gone."""
        if order.attempt[0] != self._round:
            self._round = order.attempt[0]
            self.forget()
        held = post.work.slots
        self._kept = {span: kept for span, kept in self._kept.items() if held.keys() >= set(range(*span))}
        done = {index for span in self._kept for index in range(*span)}
        if slots := {index: slot for index, slot in held.items() if index not in done}:
            work = Work(slots, tree.subtrees(post.root, slots))
            replies, seconds = self._worker.run(order.data, task, work)
            self._kept.update(zip(work.spans, map(pack, replies), strict=True))
            self._seconds += seconds

    def _hear(self, seat: int, call: Any, attempt: Attempt) -> BranchReport:
        """Wait for a child. Deadlines are the driver's business: it cancels the attempt."""
        while not ray.wait([call], timeout=liveness.HEARTBEAT_SECONDS, fetch_local=False)[0]:
            if attempt <= self.cancelled:
                return BranchReport({}, [], [], {})
        try:
            return ray.get(call)
        except RayTaskError as error:  # the child lives, but could not fetch the task or store its reply
            return BranchReport({}, [], [Failure.of(error.cause)], {})
        except RayError as error:
            return BranchReport({}, [], [], {seat: liveness.reason(error)})


def _note(report: BranchReport, answer: BranchReport) -> bool:
    """Add to `report` all of a child's `answer` but its replies, and say whether all is still well."""
    report.seconds.extend(answer.seconds)
    report.failures.extend(answer.failures)
    report.lost.update(answer.lost)
    return not report.failures and not report.lost


def _unpacked(replies: dict[tree.Span, Parcel]) -> dict[tree.Span, Any]:
    return {span: unpack(parcel) for span, parcel in replies.items()}
