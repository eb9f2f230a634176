"""A full-gradient pass, against the rate at which the same threads can read the same bytes."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import meters
import numba
import numpy as np

from distcat.arrays import Array
from distcat.data.block import Block, Csr
from distcat.kernels.backend import Frame
from distcat.kernels.cpu.backend import CpuBackend
from distcat.kernels.view import View
from distcat.losses import as_loss

REPEATS = 7


class Shape(NamedTuple):
    columns: int
    nonzeros: int | None = None  # in each row; None if dense

    @property
    def kind(self) -> str:
        return "dense" if self.nonzeros is None else "CSR"

    def __str__(self) -> str:
        stored = "" if self.nonzeros is None else f", {self.nonzeros} a row"
        return f"{self.kind}, {self.columns:,} columns{stored}"


class Rates(NamedTuple):
    """Gigabytes a second."""

    gradient: float
    memory: float

    @property
    def percent(self) -> float:
        return 100 * self.gradient / self.memory


def random_block(shape: Shape, size: float) -> Block:
    """About `size` bytes of float64 rows. Sparse columns are uniform, the hardest case for a cache."""
    random, entries = np.random.default_rng(0), shape.nonzeros or shape.columns
    rows = int(size / entries / (8 if shape.nonzeros is None else 12))
    features: Array | Csr = random.random((rows, entries))
    features -= 0.5
    if shape.nonzeros is not None:
        stride = shape.columns // entries
        indices = random.integers(stride, size=(rows, entries), dtype=np.int32)
        indices += np.arange(entries, dtype=np.int32) * stride
        indptr = np.arange(rows + 1, dtype=np.int32) * entries
        features = Csr(features.ravel(), indices.ravel(), indptr, shape.columns)
    return Block(features, np.arange(rows), random.choice([-1.0, 1.0], rows))


def measure(shape: Shape, size: float, threads: int) -> Rates:
    """The pass and the plain reads take turns, so that both meet the same noise; the best of each counts."""
    block, width = random_block(shape, size), shape.columns
    view, frame = (
        View(as_loss("logistic"), np.array([-1.0, 1.0])),
        Frame(np.zeros(width), np.ones(width), 1.0),
    )
    rows = CpuBackend([block], width, threads).open(view, frame)
    model = np.random.default_rng(1).standard_normal((width + 1, 1)) / np.sqrt(shape.nonzeros or width)
    arrays = [*block.features[:3]] if isinstance(block.features, Csr) else [block.features]
    words = [array.ravel().view(np.uint32) for array in arrays]

    with ThreadPoolExecutor(threads) as pool:

        def read(streams: int) -> None:
            for array in words:
                list(pool.map(partial(_read, streams=streams), np.array_split(array, threads)))

        calls = [partial(rows.evaluate, model, True), partial(read, 1), partial(read, 4)]
        gradient, *reads = np.min([[meters.seconds(call) for call in calls] for _ in range(REPEATS)], axis=0)
    gigabytes = sum(array.nbytes for array in arrays) / 1e9
    return Rates(gigabytes / gradient, gigabytes / min(reads))


@numba.njit(nogil=True)
def _read(words: Array, streams: int) -> int:
    """Some processors reach their bandwidth only with several streams a thread."""
    total, part = np.uint32(0), len(words) // 4
    if streams == 1:
        for i in range(len(words)):
            total = np.uint32(total ^ words[i])
    else:
        a, b, c, d = words[:part], words[part:], words[2 * part :], words[3 * part :]
        for i in range(part):
            total = np.uint32(total ^ a[i] ^ b[i] ^ c[i] ^ d[i])
    return total
