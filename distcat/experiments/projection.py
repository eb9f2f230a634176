"""A cost model fitted to measured runs, to project a fit onto more workers than were at hand."""

from __future__ import annotations

import math
import operator
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from distcat.arrays import Array
from distcat.data.dataset import Dataset
from distcat.experiments.runs import Run, grouped
from distcat.runtime.cluster import Cluster
from distcat.runtime.pool import WIDE, is_direct
from distcat.runtime.task import Reduction, Shard

MOST_WORKERS = 1000
_ECHOES = 20  # rounds that a probe times


class Measurement(NamedTuple):
    """What one fit spent to reach the tolerance."""

    rows: int
    workers: int
    shards: int
    rounds: float
    passes: float
    bytes: float
    seconds: float
    compute: float
    waiting: float
    driver: float


_COSTS = Measurement._fields[3:]


class Probe(NamedTuple):
    """A round that does no work, and moves `size` bytes each way."""

    workers: int
    size: int
    seconds: float
    driver_cpu: float


def probe(cluster: Cluster) -> list[Probe]:
    """At three sizes, with a shard on each worker."""
    found = []
    with cluster.load(Dataset(np.ones((cluster.workers, 1))), shuffle=False) as shards:
        for size in (8, WIDE // 4, 4 * WIDE):
            task = Reduction(partial(_echo, np.ones(size // 8)), operator.add)
            shards.reduce(task)
            seconds, cpu = [], time.process_time()
            for _ in range(_ECHOES):
                started = time.perf_counter()
                shards.reduce(task)
                seconds.append(time.perf_counter() - started)
            cpu = (time.process_time() - cpu) / _ECHOES
            found.append(Probe(cluster.workers, size, float(np.median(seconds)), cpu))
    return found


def _echo(message: Array, shard: Shard) -> Array:
    return message


TERMS = {
    "rows": "work on rows",
    "model": "the workers' work on the model's columns",
    "waiting": "waiting for the slowest worker",
    "latency": "the fixed cost of a round's hops",
    "calls": "making the calls",
    "transfer": "moving the model",
    "driver": "the driver's own arithmetic",
}


def _hops(workers: int, size: float) -> int:
    """The steps from the driver to the farthest worker."""
    return 1 if is_direct(workers, int(size)) else 1 + math.ceil(math.log2(workers))


def _copies(workers: int, size: float) -> int:
    """Calls and messages that follow one another: one a worker, or one a level of the tree."""
    return workers if is_direct(workers, int(size)) else _hops(workers, size)


def _size(run: Measurement) -> float:
    """The bytes of one message, if tasks and replies are alike. `run.bytes` has all the driver's."""
    workers, each_way = min(run.workers, run.shards), run.bytes / run.rounds / 2
    # Megabytes might also be a few direct messages. Taking them for one errs on the slow side.
    return each_way / workers if is_direct(workers, int(each_way)) else each_way


def _slowest(workers: int) -> float:
    """How the largest of so many normal deviates grows."""
    return math.sqrt(2 * math.log(workers))


def _fit(terms: Sequence[Sequence[float]], measured: Sequence[float]) -> list[float]:
    """Non-negative weights of `terms`, with the least relative error."""
    from scipy.optimize import nnls  # slow to import

    matrix = np.array(terms, float) / np.array(measured)[:, None]
    norms = np.linalg.norm(matrix, axis=0)
    return list(nnls(matrix / norms, np.ones(len(matrix)))[0] / norms)


def _growth(shards: Sequence[int], counts: Sequence[float]) -> tuple[float, float]:
    """(a, p) of a x shards^p. More shards are never assumed to help."""
    x, y = np.log(shards), np.log(counts)
    power = max(0.0, np.polyfit(x, y, 1)[0]) if len(set(shards)) > 1 else 0.0
    return math.exp(np.mean(y - power * x)), float(power)


@dataclass(frozen=True)
class CostModel:
    """Seconds for one solver, with one shard a worker."""

    rounds: tuple[float, float]
    passes: tuple[float, float]
    per_row: float  # and pass
    per_shard: float  # and round
    straggling: float
    per_round: float  # and hop
    per_call: float
    per_byte: float
    size: float  # bytes each way in a mean round
    driver: float  # a round

    @classmethod
    def fit(cls, runs: Sequence[Measurement], probes: Sequence[Probe]) -> CostModel:
        """`runs` are of one solver. Growth with the shards is taken at the size that has most of them."""
        rows = max((run.rows for run in runs), key=lambda n: len({r.shards for r in runs if r.rows == n}))
        base = [run for run in runs if run.rows == rows]
        shards = [run.shards for run in base]
        busy = [min(run.workers, run.shards) for run in runs]
        per_row, per_shard = _fit(
            [(r.passes * r.rows / w, r.rounds * r.shards / w) for r, w in zip(runs, busy, strict=True)],
            [run.compute for run in runs],
        )
        straggling = [r.waiting / r.compute / _slowest(w) for r, w in zip(runs, busy, strict=True) if w > 1]
        # The driver's processor time shows what a call costs, even with too few workers for a slope.
        least = min(probe.size for probe in probes)
        small = [probe for probe in probes if probe.size == least]
        per_call = min(p.driver_cpu / (p.workers if is_direct(p.workers, least) else 1) for p in small)
        per_round, per_byte = _fit(
            [(_hops(p.workers, p.size), p.size * _copies(p.workers, p.size)) for p in probes],
            [max(p.seconds - per_call * _copies(p.workers, p.size), 0.1 * p.seconds) for p in probes],
        )
        fewest = min(runs, key=lambda run: min(run.workers, run.shards))
        return cls(
            rounds=_growth(shards, [run.rounds for run in base]),
            passes=_growth(shards, [run.passes for run in base]),
            per_row=per_row,
            per_shard=per_shard,
            straggling=float(np.median(straggling)) if straggling else 0.0,
            per_round=per_round,
            per_call=per_call,
            per_byte=per_byte,
            size=_size(fewest),
            driver=float(np.median([run.driver / run.rounds for run in runs])),
        )

    def terms(self, rows: float, workers: int) -> dict[str, float]:
        rounds, passes = (a * workers**p for a, p in (self.rounds, self.passes))
        on_rows, on_model = self.per_row * passes * rows / workers, self.per_shard * rounds
        return {
            "rows": on_rows,
            "model": on_model,
            "waiting": (on_rows + on_model) * self.straggling * _slowest(workers),
            "latency": rounds * self.per_round * _hops(workers, self.size),
            "calls": rounds * self.per_call * _copies(workers, self.size),
            "transfer": rounds * self.per_byte * self.size * _copies(workers, self.size),
            "driver": rounds * self.driver,
        }

    def seconds(self, rows: float, workers: int) -> float:
        return sum(self.terms(rows, workers).values())

    def bottleneck(self, rows: float, most: int) -> tuple[str, int | None]:
        """The first overhead to outweigh the work on rows, and at how many workers.

        If none does up to `most` workers: the largest overhead there, and None.
        """
        for workers in range(1, most + 1):
            terms = self.terms(rows, workers)
            useful, largest = terms.pop("rows"), max(terms, key=terms.__getitem__)
            if terms[largest] > useful:
                return largest, workers
        return largest, None


class Projection(NamedTuple):
    """Not a measurement: a solver's cost model, and the rows that it is applied to."""

    solver: str
    rows: int
    model: CostModel
    miss: float  # the model's worst relative error on the median seconds of the measured settings

    def seconds(self, workers: int) -> float:
        return self.model.seconds(self.rows, workers)

    def bottleneck(self) -> str:
        term, workers = self.model.bottleneck(self.rows, MOST_WORKERS)
        return (
            f"{TERMS[term]} ({f'from {workers} workers' if workers else 'still less than the work on rows'})"
        )


def project(runs: Sequence[Run], probes: Sequence[Probe], tol: float, rows: int) -> list[Projection]:
    """From measured times alone, and from the first way of splitting the rows."""
    once = {(r.solver, r.seed, r.setting.measured): r for r in runs if r.hardware}
    measured = [replace(r, setting=r.setting.measured) for r in once.values()]
    found = []
    for solver, own in grouped(measured, "solver").items():
        own = [run for run in own if run.setting.split == measured[0].setting.split]
        # Leaving out the runs that fell short would leave out the very growth that is to be fitted.
        if not probes or not own or any(not run.first_within(tol) for run in own):
            continue
        measurements = [
            Measurement(*setting[:3], *(np.median([r.cost(name, tol) for r in seeds]) for name in _COSTS))
            for setting, seeds in grouped(own, "setting").items()
        ]
        if len({m.shards for m in measurements}) > 1 and all(m.passes and m.compute for m in measurements):
            model = CostModel.fit(measurements, probes)
            if not model.per_row:  # so few rows that their time was lost in the noise
                continue
            checked = [m for m in measurements if m.shards == m.workers]  # the model has a shard a worker
            misses = [abs(model.seconds(m.rows, m.workers) / m.seconds - 1) for m in checked]
            found.append(Projection(solver, rows, model, max(misses, default=math.nan)))
    return found
