"""Small data and tasks that show what the runtime does with them."""

import os
import signal
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

import distcat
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


def _classes():
    random = np.random.default_rng(0)
    x = random.standard_normal((2000, 20)) * np.geomspace(1, 0.1, 20)
    return x, np.sign(x.sum(axis=1) + random.standard_normal(2000))


def classes():
    return distcat.Dataset(*_classes())


def certified_fit(shards, solver="catalyst-svrg", **options):
    """Fit `classes()`, and check the answer against Newton's method on all rows at once."""
    l2, (x, y) = 1e-3, _classes()
    result = distcat.fit(shards, "logistic", l2=l2, solver=solver, tol=1e-9, **options)
    a, penalty = y[:, None] * np.column_stack([x, np.ones(len(x))]), np.append(np.full(20, l2), 0)
    best = np.zeros(21)
    for _ in range(12):
        p = 1 / (1 + np.exp(a @ best))
        hessian = (a.T * p * (1 - p)) @ a / len(a) + np.diag(penalty)
        best -= np.linalg.solve(hessian, penalty * best - p @ a / len(a))
    value, minimum = (
        np.logaddexp(0, -a @ w).mean() + penalty @ w**2 / 2
        for w in (np.append(result.coef, result.intercept), best)
    )
    assert result.converged
    assert abs(result.objective - value) < 1e-13  # rounding; a lost or doubled row would give 1e-4
    assert value - minimum - 1e-13 <= result.gap <= 1e-9 * value
    return result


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
