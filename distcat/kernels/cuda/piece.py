"""One chunk, with what a fit keeps for its rows."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from distcat.kernels.cuda.chunks import Arguments, Chunk, spare_bytes
from distcat.kernels.cuda.gpu import Gpu
from distcat.kernels.cuda.program import Formulas, program
from distcat.kernels.view import View


class Piece:
    """Targets, weights, u_i, s_i h_i and |phi_i|^2: on the device if there is room, or else on the host."""

    def __init__(self, gpu: Gpu, chunk: Chunk, view: View) -> None:
        self.gpu, self.chunk, self.rows = gpu, chunk, chunk.rows
        formulas, block, K = Formulas.of(view.loss), chunk.block(), view.outputs
        self.launch = program(gpu, chunk.kind, formulas.snippets).launch
        self._numbers = {"K": K, "rows": self.rows, "loss": formulas.chosen, "parameter": view.loss.parameter}
        self.resident = gpu.memory()[0] - 8 * (K + 4) * self.rows >= spare_bytes(gpu) // 2
        # Copies on the host too, since a view would keep a mapped block in memory.
        keep, zeros = (gpu.upload, gpu.zeros) if self.resident else (np.array, np.zeros)
        weight = view.weights(block)
        self._arrays: Arguments = {
            "y": keep(view.targets(block)),
            "weight": None if weight is None else keep(weight),
            "u": zeros((self.rows, K)),
            "h": zeros((self.rows,)),
            "norm": zeros((self.rows,)),
        }

    @contextmanager
    def state(self, *written: str) -> Iterator[Arguments]:
        """The arrays on the device. Name those that kernels will change."""
        if self.resident:
            yield self._arrays | self._numbers
            return
        arrays = {name: self.gpu.upload(array) for name, array in self._arrays.items()}
        yield arrays | self._numbers
        self._arrays |= {name: self.gpu.download(arrays[name]) for name in written}
