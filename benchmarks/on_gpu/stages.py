"""Run each part in a process of its own, so that a crash, a hang or a broken GPU costs only that part."""

from __future__ import annotations

import multiprocessing
import os
import signal
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from multiprocessing.connection import Connection

Row = Sequence[object]


@dataclass(frozen=True)
class Failure:
    """A stage may yield this in place of a row, and go on."""

    reason: str


@dataclass
class Stage:
    title: str
    text: str
    header: Sequence[str]
    work: Callable[[], Iterator[Row | Failure]]
    seconds: float  # its allowance. What it leaves unused goes to the next
    rows: list[Row] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)

    def run(self, deadline: float) -> None:
        """Keep the rows as they come. The caller must not have used CUDA, which does not survive a fork."""
        context = multiprocessing.get_context("fork")
        receiver, sender = context.Pipe(duplex=False)
        process = context.Process(target=_serve, args=(self.work, sender))
        process.start()
        sender.close()
        try:
            self._listen(receiver, deadline)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.kill()
            process.join()
            receiver.close()

    def _listen(self, receiver: Connection, deadline: float) -> None:
        while receiver.poll(max(deadline - time.monotonic(), 0)):
            try:
                message = receiver.recv()
            except EOFError:
                self.failures.append("Its process died.")
                return
            if message is None:
                return
            if isinstance(message, Failure):
                self.failures.append(message.reason)
            else:
                self.rows.append(message)
        self.failures.append("It ran out of time.")


def attempt(name: str, work: Callable[[], Row]) -> Row | Failure:
    try:
        return work()
    except Exception as error:
        traceback.print_exc()
        return Failure(f"{name}: {_one_line(error)}")


def _serve(work: Callable[[], Iterator[Row | Failure]], sender: Connection) -> None:
    os.setpgrp()  # so that whatever it starts ends with it
    try:
        for message in work():
            sender.send(message)
    except Exception as error:
        traceback.print_exc()
        sender.send(Failure(_one_line(error)))
    sender.send(None)


def _one_line(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:400]}"
