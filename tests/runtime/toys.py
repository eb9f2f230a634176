"""Small data and tasks that show what the runtime does with them."""

import os
import signal
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from distcat.data.block import Block
from distcat.data.source import Plan, Schema


@dataclass
class Numbers:
    """Shard i has `rows[i]` rows. `before(i)` runs on its worker whenever it is read."""

    rows: tuple
    before: object = None

    def plan(self, shards, shuffle, scatter):
        starts = np.cumsum([0, *scatter([partial(int, rows) for rows in self.rows])])
        loaders = [partial(self.read, i, starts[i], starts[i + 1]) for i in range(len(self.rows))]
        return Plan(Schema(int(starts[-1]), 1, int(starts[-1]), sparse=False), loaders)

    def read(self, slot, start, stop):
        if self.before:
            self.before(slot)
        position = np.arange(start, stop)
        return [Block(np.ones((len(position), 1)), position, position * 1.0)] if stop > start else []


class Gather:
    """A list of `look(shard)`, in shard order."""

    def __init__(self, look):
        self.look = look

    def run(self, shard):
        return [self.look(shard)]

    def merge(self, first, second):
        return first + second


def positions(shards):
    return np.concatenate(shards.reduce(Gather(lambda shard: shard.blocks[0].position))).tolist()


def pids(shards):
    return shards.reduce(Gather(lambda shard: os.getpid()))


def count_visit(shard):
    shard.memory["visits"] = shard.memory.get("visits", 0) + 1
    return shard.memory["visits"]


class NoisySum:
    """A sum whose last bits depend on the order of merging. Odd shards send `odd_width` numbers."""

    def __init__(self, width, odd_width=None, before=None, before_merge=None):
        self.x = np.linspace(1, 2, width)
        self.odd_width = odd_width
        self.before = before
        self.before_merge = before_merge

    def run(self, shard):
        if self.before:
            self.before(shard.index)
        x = self.x[: self.odd_width] if shard.index % 2 else self.x
        return x * np.random.default_rng(shard.index).lognormal(0, 3, len(x))

    def merge(self, first, second):
        if self.before_merge:
            self.before_merge()
        short, long = sorted((first, second), key=len)
        total = long.copy()
        total[: len(short)] += short
        return total


@dataclass
class Fault:
    """Sends a signal to the process that first calls it for shard `index`."""

    flag: Path
    index: int | None = None
    number: int = signal.SIGKILL

    def __call__(self, index=None):
        if index == self.index:
            try:
                self.flag.touch(exist_ok=False)
            except FileExistsError:
                return
            os.kill(os.getpid(), self.number)
