"""One chunk's rows as the mini-batches of `model_epoch.cu`: how they are dealt, measured and launched."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from distcat.kernels.cuda.chunks import Arguments, Piece, stow
from distcat.kernels.cuda.gpu import DeviceArray
from distcat.kernels.cuda.program import WARP, Kind, Recipe, lanes_for, program

# Rounds to a relative error of 1e-6 by `qning-saga` on one shard, in a simulation of these steps on a CPU:
#
#                            CPU's lanes   L-BFGS   32 batches   64   128   256
#   crossed-tall                      17      172           86   46    28    20
#   crossed-wide                      21      173                      42
#   the click log, 1M rows            15       80                      18
LEAST_BATCHES = 128
SPARSE_BATCH = 1 << 21  # entries times outputs: a run of them for each thread of the largest GPUs
DENSE_BATCH = 1 << 23  # entries: long enough to outlast its launches, and about a large GPU's cache
SET_UP_PASSES = 5  # to measure the rows, to lay them out or find their eigenvalue, and for three sums
RUN = 8  # sorted entries for a thread
STRIP = 128  # dense rows for each atomic sum
SORTED_AT_ONCE = 1 << 24  # entries; sorting takes about 40 bytes for each
POWER_STEPS = 10  # `lanes.MARGIN` covers what they miss of the largest eigenvalue


def model_epoch(kind: Kind) -> Recipe:
    """It computes no loss."""
    return kind, (), ("model_epoch",), (("RUN", RUN),)


def batch_count(rows: float, entries: float, outputs: int, sparse: bool) -> int:
    """For a shard. A heavy ball gains as their square, so it needs only about the root of the rows."""
    filling = entries * outputs / SPARSE_BATCH if sparse else entries / DENSE_BATCH
    return math.ceil(min(max(filling, LEAST_BATCHES), 2 * math.sqrt(rows), rows))


class OwnColumns(NamedTuple):
    """A shard's, with the intercept last. Arrays are on the device."""

    size: int
    numbers: DeviceArray | None  # in the data, rising; None if it has them all
    shift: DeviceArray | None  # this and the next are by the data's columns
    units: DeviceArray


class ColumnTally(NamedTuple):
    """Sums over a shard, to which each of its chunks adds. All but the last are by its columns."""

    visits: DeviceArray  # the batches that have the column
    load: DeviceArray  # over those, a diagonal bound on sum_i 2 t_i t_i' / |t_i|^2
    hits: DeviceArray  # the rows that have it
    squares: DeviceArray  # of s_i t_ij^2
    totals: DeviceArray  # the rows that have weight, and that weight


class Batches:
    """Each run of as many rows as there are batches gives one to each, so that sorted rows do no harm."""

    def __init__(
        self, piece: Piece, columns: OwnColumns, batches: int, rng: np.random.Generator, tally: ColumnTally
    ) -> None:
        self.piece, self.batches, self._columns, self._gpu = piece, batches, columns, piece.gpu
        chunk, gpu = piece.chunk, piece.gpu
        self._program = program(gpu, *model_epoch(chunk.kind))
        self._count = count = -(-piece.rows // batches)  # positions in a batch
        self._along = lanes_for(chunk.entries / piece.rows / 4)  # lanes that share a row's entries
        shift = None if columns.shift is None else columns.shift.astype(chunk.kind.dtype)
        self._fixed = {"shift": shift, "units": columns.units, "numbers": columns.numbers, "strip": STRIP}

        turns, arange = gpu.upload(rng.integers(batches, size=count), np.int64), gpu.cupy.arange
        order = (arange(count) * batches + (arange(batches)[:, None] + turns) % batches).ravel()
        is_row = order < piece.rows
        with piece.state() as state:
            weights = is_row * (1.0 if state["weight"] is None else state["weight"][order * is_row])
        ones = np.sign(weights)
        arrays = {"order": np.where(weights > 0, order, -1).astype(np.int32)}
        arrays["sizes"], bounds = gpu.empty((len(order),), np.float32), gpu.empty((len(order),))
        matrix = self._whole(chunk.matrix()) | arrays
        self._program.launch("measure_rows", len(order) * self._along, matrix | {"bounds": bounds})
        arrays |= self._lay_out(matrix)
        self._add_bound(matrix | arrays, bounds, tally)
        self._add_powers(matrix | arrays, ones, 0, tally.hits)
        self._add_powers(matrix | arrays, weights, 2, tally.squares)
        tally.totals[...] += np.stack([ones.sum(), weights.sum()])
        self._stowed = stow(gpu, arrays)

    @property
    def resident(self) -> bool:
        is_kept = all(map(self._gpu.holds, self._stowed.values()))
        return is_kept and self.piece.resident and self.piece.chunk.resident

    def add_curvatures(self, totals: DeviceArray) -> None:
        """Add each column's sum of s_i h_i t_ij^2."""
        with self.piece.state() as state:
            arguments = self._whole(self.piece.chunk.matrix(self._stowed))
            order = arguments["order"]
            self._add_powers(arguments, state["h"][np.maximum(order, 0)] * (order >= 0), 2, totals)

    @contextmanager
    def stepping(self, shared: Arguments) -> Iterator[Callable[[int, float], None]]:
        """A function that steps by the batch of a given number, whose result counts with a given recency."""
        with self.piece.state() as state:
            K = state["K"]
            across = lanes_for(K)
            arguments = self._whole(self.piece.chunk.matrix(self._stowed)) | state | shared
            arguments |= {"count": self._count, "across": across, "team": min(across * self._along, WARP)}
            yield self._step(arguments | {"c": self._gpu.empty((self._count, K), np.float32)})

    def _whole(self, matrix: Arguments) -> Arguments:
        return matrix | self._fixed | {"first": 0, "count": self.batches * self._count, "team": self._along}

    def _bind_changes(self, arguments: Arguments) -> Callable[..., None]:
        """The kernel that gives c: from the rows with one output, and with several from z."""
        if arguments["K"] == 1:
            return self._program.bind("change_one", self._count * arguments["team"], arguments)
        return self._program.bind("change_softmax", self._count * arguments["across"], arguments)

    def _lay_out(self, matrix: Arguments) -> Arguments:
        """Any further arrays that the steps need."""
        return {}

    def _add_bound(self, arguments: Arguments, bounds: DeviceArray, tally: ColumnTally) -> None:
        """Add to the visits and the load."""
        raise NotImplementedError

    def _add_powers(
        self, arguments: Arguments, factors: DeviceArray, power: int, totals: DeviceArray
    ) -> None:
        raise NotImplementedError

    def _step(self, arguments: Arguments) -> Callable[[int, float], None]:
        raise NotImplementedError


class SparseBatches(Batches):
    """It keeps a copy of the entries, sorted by batch and column, so that a column's sum is a run of them."""

    def _lay_out(self, matrix: Arguments) -> Arguments:
        gpu, order, count, own = self._gpu, matrix["order"], self._count, self._columns.size
        lengths = np.where(order >= 0, np.diff(matrix["indptr"])[np.maximum(order, 0)] + 1, 0)
        starts = np.concatenate([gpu.zeros((1,), np.int64), np.cumsum(lengths)])
        self._starts: list[int] = starts[::count].tolist()
        padded = (self._starts[-1] // RUN * RUN + RUN,)
        types = {"entry_columns": np.int32, "entry_positions": np.int32, "entry_values": np.float32}
        entries = {name: gpu.zeros(padded, dtype) for name, dtype in types.items()}
        listing = matrix | {"ranks": self._ranks(), "columns": own, "batch_rows": count, "starts": starts}

        present, self._lows = [], [0]
        longest = int(np.diff(self._starts).max(initial=1))
        at_once = max(1, min(SORTED_AT_ONCE // longest, (2**31 - 1) // own))  # keys have 32 bits
        for first in range(0, self.batches, at_once):
            batches = min(at_once, self.batches - first)
            span = slice(self._starts[first], self._starts[first + batches])
            listed = {name: array[span] for name, array in entries.items()}
            rows = {"first": first * count, "count": batches * count}
            self._program.launch("list_entries", batches * count * self._along, listing | listed | rows)
            keys = _sort(*listed.values())
            listed["entry_columns"] %= own
            ends = np.searchsorted(keys, gpu.upload(own * np.arange(1, batches + 1), np.int32))
            self._lows += [self._lows[-1] + end for end in np.ravel(ends).tolist()]
            present.append(keys % own)
        return entries | {"present": np.concatenate(present)}

    def _ranks(self) -> DeviceArray:
        """Each of the data's columns' place among the shard's."""
        own = self._gpu.cupy.arange(self._columns.size, dtype=np.int32)
        if self._columns.numbers is None:
            return own
        ranks = self._gpu.zeros(self._columns.units.shape, np.int32)
        ranks[self._columns.numbers] = own
        return ranks

    def _add_bound(self, arguments: Arguments, bounds: DeviceArray, tally: ColumnTally) -> None:
        """By Cauchy and Schwarz, (t_i . p)^2 <= sum_k |t_ik| sum_j |t_ij| p_j^2."""
        np.add.at(tally.visits, arguments["present"], 1.0)
        self._add_powers(arguments, bounds, 1, tally.load)

    def _add_powers(
        self, arguments: Arguments, factors: DeviceArray, power: int, totals: DeviceArray
    ) -> None:
        own = {"factors": factors, "power": power, "totals": totals, "start": 0, "stop": self._starts[-1]}
        self._program.launch("add_powers", self._starts[-1] // RUN, arguments | own)

    def _step(self, arguments: Arguments) -> Callable[[int, float], None]:
        K, bind, starts, lows = arguments["K"], self._program.bind, self._starts, self._lows
        arguments |= dict.fromkeys(("start", "stop", "low", "high", "recency"), 0)
        predict = bind("predict_many", self._count * arguments["team"], arguments) if K > 1 else None
        change = self._bind_changes(arguments)
        add = bind(
            "add_many_changes" if K > 1 else "add_changes", starts[-1] * K // RUN // self.batches, arguments
        )
        update = bind("step_columns", lows[-1] * K // self.batches, arguments)

        def step(batch: int, recency: float) -> None:
            if predict:
                predict(first=batch * self._count)
            change(first=batch * self._count)
            add(first=batch * self._count, start=starts[batch], stop=starts[batch + 1])
            update(low=lows[batch], high=lows[batch + 1], recency=recency)

        return step


class DenseBatches(Batches):
    """It keeps no copy. With several outputs, a batch is gathered for two of cuBLAS's products."""

    def _add_bound(self, arguments: Arguments, bounds: DeviceArray, tally: ColumnTally) -> None:
        """The first batch's largest eigenvalue. The sparse rows' bound could be `width` times as great."""
        size, gpu = self._columns.size, self._gpu
        sums = gpu.upload(np.random.default_rng(0).standard_normal(size), np.float32)
        own = {"count": self._count, "K": 1, "h": None, "step": np.inf, "sums": sums}
        own |= {"c": gpu.empty((self._count,), np.float32), "ahead": gpu.empty((size,), np.float32)}
        change, add = self._bind_changes(arguments | own), self._bind_strips("add_changes", arguments | own)
        for _ in range(POWER_STEPS):
            own["ahead"][...] = sums / (np.linalg.norm(sums) + 1e-30) * self._columns.units
            sums.fill(0)
            change()
            add()
        tally.visits[...] += self.batches
        tally.load[...] += self.batches * np.linalg.norm(sums)

    def _add_powers(
        self, arguments: Arguments, factors: DeviceArray, power: int, totals: DeviceArray
    ) -> None:
        self._bind_strips("add_powers", arguments | {"factors": factors, "power": power, "totals": totals})()

    def _bind_strips(self, name: str, arguments: Arguments) -> Callable[..., None]:
        return self._program.bind(name, -(-arguments["count"] // STRIP) * self._columns.size, arguments)

    def _step(self, arguments: Arguments) -> Callable[[int, float], None]:
        K, size, c, sums = arguments["K"], self._columns.size, arguments["c"], arguments["sums"]
        change = self._bind_changes(arguments)
        update = self._program.bind(
            "step_columns", size * K, arguments | {"present": None, "low": 0, "high": size, "recency": 0}
        )
        if K == 1:
            add = self._bind_strips("add_changes", arguments)

            def step(batch: int, recency: float) -> None:
                change(first=batch * self._count)
                add(first=batch * self._count)
                update(recency=recency)

            return step

        T = self._gpu.empty((self._count, size), np.float32)
        unit = {"units": np.sign(self._columns.units), "T": T, "team": self._along}  # `ahead` has the units
        gather, units = (
            self._program.bind("gather_batch", self._count * self._along, arguments | unit),
            self._columns.units[:, None],
        )

        def step_by_products(batch: int, recency: float) -> None:
            gather(first=batch * self._count)
            np.dot(T, arguments["ahead"], out=c)
            change(first=batch * self._count)
            np.dot(T.T, c, out=sums)
            np.multiply(sums, units, out=sums)
            update(recency=recency)

        return step_by_products


def _sort(keys: DeviceArray, *others: DeviceArray) -> DeviceArray:
    """All by the keys, in place. Returns the distinct keys."""
    if len(keys) < 2:
        return keys.copy()
    by_key = np.argsort(keys)
    for array in keys, *others:
        array[...] = array[by_key]
    return np.concatenate([keys[:1], keys[1:][keys[1:] != keys[:-1]]])
