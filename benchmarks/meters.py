"""Peak memory and best times. Memory is read from /proc, so it needs Linux."""

from __future__ import annotations

import multiprocessing
import os
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import click

T = TypeVar("T")
MB = 1e6


class Memory(NamedTuple):
    """Resident megabytes of a process, pages of mapped files included."""

    now: float
    peak: float  # kept by the kernel, so no spike is missed
    mapped: float  # the part of `now` in files and shared memory


def memory(pid: int | str = "self") -> Memory:
    lines = (line.split() for line in Path(f"/proc/{pid}/status").read_text().splitlines())
    sizes = {words[0][:-1]: int(words[1]) * 1024 / MB for words in lines if words[-1] == "kB"}
    return Memory(sizes["VmRSS"], sizes["VmHWM"], sizes["RssFile"] + sizes["RssShmem"])


def forget_peak() -> None:
    Path("/proc/self/clear_refs").write_text("5")


@contextmanager
def mapped_peaks(pids: Sequence[int], interval: float = 0.005) -> Iterator[list[float]]:
    """The most mapped memory seen in each process. The kernel keeps no such peak, so it is sampled."""
    peaks, done = [0.0] * len(pids), threading.Event()

    def watch() -> None:
        while not done.wait(interval):
            peaks[:] = (max(peak, memory(pid).mapped) for peak, pid in zip(peaks, pids, strict=True))

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peaks
    finally:
        done.set()
        watcher.join()


def seconds(call: Callable[[], Any]) -> float:
    started = time.perf_counter()
    call()
    return time.perf_counter() - started


def in_new_process(function: Callable[..., T], *arguments: Any) -> T:
    """So that nothing done earlier counts towards a peak, or hides one."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


class Finished(NamedTuple):
    seconds: float
    peak: float  # megabytes
    output: str
    messages: str


def run_command(command: Sequence[Any], variables: Mapping[str, str] | None = None) -> Finished:
    """A child's peak starts at its parent's size, so call this from a small process to read it."""
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as messages:
        started = time.perf_counter()
        child = subprocess.Popen(
            command, stdout=output, stderr=messages, env={**os.environ, **(variables or {})}
        )
        _, status, usage = os.wait4(child.pid, 0)
        elapsed, child.returncode = time.perf_counter() - started, os.waitstatus_to_exitcode(status)
        output.seek(0)
        messages.seek(0)
        finished = Finished(elapsed, usage.ru_maxrss * 1024 / MB, output.read(), messages.read())
    if child.returncode:
        raise click.ClickException(f"The command ended with status {child.returncode}:\n{finished.messages}")
    return finished
