"""A shard on the GPU."""

import logging
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

import numpy as np

from distcat.arrays import Array
from distcat.data.block import Block
from distcat.errors import InputError
from distcat.kernels.backend import Frame, LaneSetup, Moments
from distcat.kernels.cuda.chunks import Chunk, split
from distcat.kernels.cuda.gpu import DeviceArray, Gpu
from distcat.kernels.cuda.program import WARP, totals
from distcat.kernels.cuda.rows import CudaRows
from distcat.kernels.cuda.take import take_rows
from distcat.kernels.view import View

log = logging.getLogger("distcat")

MAX_WIDTH = 2_000_000_000  # columns are numbered in 32 bits


class CudaBackend:
    def __init__(self, gpu: Gpu, blocks: Sequence[Block], width: int) -> None:
        if width > MAX_WIDTH:
            raise InputError(f"A GPU takes {MAX_WIDTH:,} features at most, not {width:,}. Use device='cpu'.")
        self.gpu, self.xp, self.blocks, self.width = gpu, gpu.cupy, blocks, width
        self.chunks = list(split(gpu, blocks))
        if streamed := sum(chunk.rows for chunk in self.chunks if not chunk.resident):
            log.info("%d of a shard's rows do not fit on %s, and will stream through it", streamed, gpu.name)

    def holding(self, blocks: Sequence[Block], width: int) -> "CudaBackend":
        return type(self)(self.gpu, blocks, width)

    def features(self, number: int, rows: slice | Array) -> Any:
        arrays = self.take(number, rows)
        return arrays[0] if len(arrays) == 1 else self.gpu.csr(arrays, (arrays[2].shape[0] - 1, self.width))

    def take(self, number: int, rows: slice | Array) -> tuple[DeviceArray, ...]:
        """Some rows of one block: a dense matrix, or values, indices and row pointers."""
        chunks = [chunk for chunk in self.chunks if chunk.number == number]
        return take_rows(self.gpu, chunks, lambda: self.blocks[number], rows)

    def moments(self, view: View) -> Moments:
        gpu, d = self.gpu, self.width
        sums = {
            "anchor": gpu.zeros((d,)),
            "previous": gpu.upload(np.full(d, -1), np.int32),
            "powers": gpu.zeros((4, d)),
            "totals": totals(gpu, 2),
        }
        for chunk in self.chunks:
            weights = {"weight": gpu.upload(view.weights(chunk.block()))}
            chunk.launch("moments", chunk.rows * WARP, chunk.matrix() | sums | weights)
        anchor, previous, (count, mass, linear, square), found = map(gpu.download, sums.values())
        weight, rows = found.sum(axis=0).tolist()
        with np.errstate(over="ignore", invalid="ignore"):  # the driver names a column that overflows
            mean = np.divide(linear, mass, out=np.zeros(d), where=mass > 0)
            spread = np.maximum(square - mean * linear, 0)
        return Moments(weight, mass, mean + anchor, spread, previous, count < rows)

    def scores(self, model: Array) -> Iterator[Array]:
        arguments = {"model": self.gpu.upload(model), "K": model.shape[1]}

        def score(chunk: Chunk) -> Array:
            z = self.gpu.empty((chunk.rows, model.shape[1]))
            chunk.launch("scores", chunk.rows * WARP, chunk.matrix() | arguments | {"z": z})
            return self.gpu.download(z)

        for _, chunks in groupby(self.chunks, lambda chunk: chunk.number):
            yield np.concatenate([score(chunk) for chunk in chunks])

    def open(self, view: View, frame: Frame) -> CudaRows:
        return CudaRows(self.gpu, self.chunks, view, frame)

    def lanes(self, view: View, setup: LaneSetup) -> None:
        return None
