"""The GPU's `Lanes`: the whole shard is one lane, whose epoch takes large synchronous mini-batches.

A batch moves a column by the sum of its rows' steps, which overshoots if many of them share it. Dividing by
their number would lead out of the rows' span, into directions that only L2 pulls back. So a common column
gets a mass instead: it moves as far as on the CPU in the end, but over many batches.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import cached_property
from typing import NamedTuple

import numpy as np

from distcat.arrays import Array, beside, quotient, same
from distcat.kernels.backend import LaneSetup, ModelEpoch
from distcat.kernels.cpu.lanes import BRAKE, FLATTEST, LONGEST, STEP
from distcat.kernels.cpu.model_epoch import CHANCE
from distcat.kernels.cuda.batches import (
    SET_UP_PASSES,
    Batches,
    ColumnTally,
    DenseBatches,
    OwnColumns,
    SparseBatches,
    batch_count,
    model_epoch,
)
from distcat.kernels.cuda.chunks import Arguments, Chunk
from distcat.kernels.cuda.gpu import DeviceArray
from distcat.kernels.cuda.program import program
from distcat.kernels.cuda.rows import CudaRows
from distcat.kernels.scattered import Scattered

# In the simulation of `batches.LEAST_BATCHES`, crossed-tall took 26, 28 and 34 rounds at lags of 1/2, 1/4 and
# 1/8, and was not done in 140 with no mass. A lag of 1/2 left small dense problems swinging.
LAG = 0.25  # the most of its visits that a column's velocity lasts
MARGIN = 1.2  # over the bound on a mean batch's curvature; 0.7 took nearly three times the rounds
LINE = 12  # floats in the kernels' `Line`


class _Plan(NamedTuple):
    """What all epochs share. Arrays are by the shard's columns."""

    parts: list[Batches]
    facts: DeviceArray  # as `fill_table` takes them
    squares: DeviceArray  # the sum of s_i t_ij^2
    share: DeviceArray  # as if all rows curved alike
    rows: float  # that have weight
    weight: float
    mass: float  # the sum of `squares`


class CudaLanes:
    """`rows` are the shard's, in any frame. Only the shard's own columns of a host array cross the bus."""

    def __init__(self, rows: CudaRows, outputs: int, setup: LaneSetup) -> None:
        self._rows, self._gpu, self._setup, self._K = rows, rows.gpu, setup, outputs
        self._chunks = [piece.chunk for piece in rows.pieces]
        self._numbers = _own_columns(rows, self._chunks, len(setup.scale))
        self._on_host = None if self._numbers is None else self._gpu.download(self._numbers).astype(np.uint32)
        self._scale = self._own(setup.scale)[:, None]
        self._factor = self._scale / setup.weight
        self._model = self._gpu.zeros((len(setup.scale), outputs))
        self._swept, self._curvature = 0, 0.0  # the sum of s_i h_i at the snapshot
        self._x: Array | None = None  # the snapshot, as it was given
        self._own_x: DeviceArray = None
        self._measured: tuple[Array | None, DeviceArray] = (
            None,
            None,
        )  # where `curvatures` last were, and those
        self._share: DeviceArray = None
        self._penalty: dict[str, tuple[Array, DeviceArray]] = {}

    @property
    def swept(self) -> int:
        return self._swept + self._rows.swept

    def evaluate(self, x: Array, intercepts: Array, keep: bool) -> tuple[float, Scattered, float]:
        own, columns = (
            self._own(x.reshape(-1, self._K)),
            slice(None) if self._numbers is None else self._numbers,
        )
        self._model[columns] = own * self._scale
        self._model[-1] = self._gpu.upload(intercepts)
        loss, gradient, curvature = self._rows.evaluate(self._model, keep)
        if keep:
            self._x, self._own_x, self._curvature = x, own, curvature
        weight = self._setup.weight
        return loss / weight, self._scattered(x, gradient[columns] * self._factor), curvature / weight

    def snapshot(self, x: Array, intercepts: Array) -> None:
        if not _is_same(x, self._x):
            self.evaluate(x, intercepts, True)

    def epoch(self, epoch: ModelEpoch) -> Scattered:
        gpu, plan, K = self._gpu, self._plan, self._K
        # Steps fall with the length, so that the epoch tends to a scaled gradient step, which descends.
        pace = min(1.0, (epoch.length / BRAKE) ** 0.5)
        curvature = max(self._mean_curvature, FLATTEST * epoch.curvature)
        step = pace * STEP * plan.rows / (curvature * plan.mass) if plan.mass else 0.0
        shape = (len(self._scale), K)
        arguments: Arguments = {
            "numbers": self._numbers,
            "lines": shape[0] * K,
            "K": K,
            "facts": plan.facts,
            "share": plan.share if self._share is None else self._share,
            "table": gpu.empty((*shape, LINE), np.float32),
            "sums": gpu.zeros(shape, np.float32),
            "ahead": gpu.empty(
                self._model.shape, np.float32
            ),  # no row reads the columns that the shard lacks
            "step": step,
        }
        terms = {"x": self._own_x, "slope": self._own(epoch.slope.reshape(-1, K), np.float32)}
        terms |= {"l1": self._own_penalty("l1", epoch.l1), "l2": self._own_penalty("l2", epoch.l2)}
        terms |= {"step": step * self._setup.weight, "length": epoch.length / pace}
        launch = program(gpu, *model_epoch(self._chunks[0].kind)).launch
        launch("fill_table", shape[0] * K, arguments | epoch._asdict() | terms)
        self._run(plan.parts, arguments)
        out, longest = (
            gpu.empty(shape, np.float32),
            LONGEST / epoch.size if self._setup.exponential else np.inf,
        )
        launch("collect_step", shape[0] * K, arguments | {"longest": min(longest, 1e38), "out": out})
        return self._scattered(epoch.slope, out)

    def curvatures(self) -> Scattered:
        """Each row counts with its own curvature and the shard's mean, so that no column's share vanishes."""
        assert self._x is not None
        mass = self._mean_curvature * self._plan.squares
        for part in self._plan.parts:
            part.add_curvatures(mass)
            self._swept += part.piece.rows
        # In the data's units, as the CPU's are.
        unit = self._plan.facts[:, 0]
        self._measured = self._x, quotient(mass, unit * unit, unit > 0)
        return self._scattered(self._x, self._measured[1][:, None])

    def divide(self, x: Array, intercepts: Array, total: Array) -> None:
        if not _is_same(x, self._measured[0]):
            self.snapshot(x, intercepts)
            self.curvatures()
        whole = np.maximum(self._own(total), mass := self._measured[1])
        self._share = quotient(mass, whole, whole > 0)

    def _run(self, parts: list[Batches], arguments: Arguments) -> None:
        """Chunks take turns if all are on the device, since each may hold other rows than the next."""
        done, batches = 0, sum(part.batches for part in parts)
        for group in [parts] if all(part.resident for part in parts) else [[part] for part in parts]:
            with ExitStack() as stack:
                steps = [stack.enter_context(part.stepping(arguments)) for part in group]
                for number, batch in _in_turn(group):
                    done += 1
                    steps[number](batch, (done / batches) ** 2)
        self._swept += sum(part.piece.rows for part in parts)

    @property
    def _mean_curvature(self) -> float:
        return self._curvature / max(self._plan.weight, 1e-300)

    @cached_property
    def _plan(self) -> _Plan:
        gpu, setup, scale = self._gpu, self._setup, self._scale[:, 0]
        unit = self._own(setup.unit, np.float32) * (scale != 0)
        tally = ColumnTally._make(gpu.zeros(shape) for shape in [scale.shape] * 4 + [(2,)])
        parts = list(self._parts(unit, tally))
        visits, load, hits, squares, totals = tally
        rows, weight = totals.tolist()

        unit = unit.astype(np.float64)
        whole = self._own(setup.squares) * unit * unit
        share = np.minimum(quotient(squares, whole, whole > 0), 1.0)
        visits = np.maximum(visits, 1.0)
        alpha, beta = _heavy_ball(
            load / visits, visits, _slowing(share, hits, min(weight / setup.weight, 1.0))
        )
        facts = np.stack([unit, quotient(unit, scale, scale != 0), 1 / visits, alpha, beta], axis=1)
        return _Plan(parts, facts, squares, share, rows, weight, float(squares.sum()))

    def _parts(self, unit: DeviceArray, tally: ColumnTally) -> Iterator[Batches]:
        gpu, setup, rng = self._gpu, self._setup, np.random.default_rng(self._setup.seed)
        units = gpu.zeros(setup.scale.shape, np.float32)
        units[slice(None) if self._numbers is None else self._numbers] = unit
        columns = OwnColumns(
            len(unit), self._numbers, gpu.upload(setup.shift) if setup.shift.any() else None, units
        )
        rows, entries = (
            sum(chunk.rows for chunk in self._chunks),
            sum(chunk.entries for chunk in self._chunks),
        )
        batches = batch_count(rows, entries, self._K, self._chunks[0].kind.sparse)
        for piece in self._rows.pieces:
            kind = SparseBatches if piece.chunk.kind.sparse else DenseBatches
            yield kind(piece, columns, -(-batches * piece.rows // rows), rng, tally)
            self._swept += SET_UP_PASSES * piece.rows

    def _own(self, array: Array, dtype: type = np.float64) -> DeviceArray:
        """The rows of `array` that are the shard's columns, on the device."""
        if self._on_host is not None:
            array = array[self._numbers] if self._gpu.holds(array) else array.take(self._on_host, axis=0)
        return self._gpu.upload(array, dtype)

    def _own_penalty(self, name: str, weights: Array | None) -> DeviceArray:
        if weights is None:
            return None
        if name not in self._penalty or self._penalty[name][0] is not weights:
            self._penalty[name] = weights, self._own(weights.reshape(-1, self._K))
        return self._penalty[name][1]

    def _scattered(self, asked: Array, values: DeviceArray) -> Scattered:
        numbers = self._numbers if self._gpu.holds(asked) else self._on_host
        return Scattered(len(self._model), ((numbers, self._gpu.answer(asked, values)),)).smallest()


def _own_columns(rows: CudaRows, chunks: Sequence[Chunk], size: int) -> DeviceArray | None:
    """The data's numbers for the columns that any row has, and last the intercept's. None for all."""
    if not all(chunk.kind.sparse for chunk in chunks):
        return None
    is_held = rows.gpu.zeros((size,), bool)
    is_held[-1] = True
    for chunk in chunks:
        is_held[chunk.matrix()["indices"]] = True
        rows.swept += chunk.rows
    numbers = np.flatnonzero(is_held).astype(np.int32)
    return None if len(numbers) == size else numbers


def _slowing(share: Array, hits: Array, usual: float) -> Array:
    """A column of which the shard has more than chance would give moves as far as under plain averaging."""
    by_chance = CHANCE * np.sqrt(usual * (1 - usual) * share / np.maximum(hits, 1.0))
    return np.where((hits > CHANCE) & (share - usual > by_chance), share / max(usual, 1e-300), 1.0)


def _heavy_ball(bound: Array, visits: Array, damping: Array) -> tuple[Array, Array]:
    """alpha and beta for the least mass, and then the least damping, at which no batch overshoots.

    (mass + damping) v' = mass v + force is stable while the curvature is below 4 mass + 2 damping. A column
    with one row in a batch has a `bound` of 2, and needs no margin.
    """
    bound = MARGIN * (bound - 2) + 2
    damping = np.maximum(damping, bound / (2 + 4 * LAG * visits))
    mass = np.maximum(bound - 2 * damping, 0.0) / 4
    return 1 / (mass + damping), mass / (mass + damping)


def _in_turn(parts: Sequence[Batches]) -> list[tuple[int, int]]:
    """Each part's number and batch, with every part's batches spread evenly through the list."""
    turns = [(number, batch) for number, part in enumerate(parts) for batch in range(part.batches)]
    return sorted(turns, key=lambda turn: (turn[1] + 0.5) / parts[turn[0]].batches)


def _is_same(x: Array, known: Array | None) -> bool:
    return known is not None and same(x, beside(x, known))
