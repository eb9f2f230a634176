"""Copying rows out of a block's chunks, for a user's own function."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from distcat.arrays import Array
from distcat.data.block import Block, Csr
from distcat.kernels.cuda.chunks import Chunk
from distcat.kernels.cuda.gpu import DeviceArray, Gpu
from distcat.kernels.cuda.program import WARP


def take_rows(
    gpu: Gpu, chunks: Sequence[Chunk], block: Block, rows: slice | Array
) -> tuple[DeviceArray, ...]:
    """For chunks that are on the device, only the rows' numbers cross the bus."""
    numbers = np.arange(*rows.indices(block.rows)) if isinstance(rows, slice) else np.asarray(rows)
    X, dtype = block.features, block.values.dtype
    if isinstance(X, Csr):
        indptr = np.append(0, np.cumsum(X.indptr[numbers + 1] - X.indptr[numbers], dtype=np.int64))
        stored = (int(indptr[-1]),)
        new = gpu.empty(stored, dtype), gpu.empty(stored, np.int32), gpu.upload(indptr, np.int64)
    else:
        new = gpu.empty((len(numbers), X.shape[1]), dtype), None, None
    copy = dict(zip(("new_values", "new_indices", "new_indptr"), new, strict=True))
    for chunk in chunks:
        places = np.flatnonzero((chunk.span[0] <= numbers) & (numbers < chunk.span[1]))
        if count := len(places):
            batch = numbers[places] - chunk.span[0]
            chosen = {
                "batch": gpu.upload(batch, np.int32),
                "places": gpu.upload(places, np.int64),
                "count": count,
            }
            chunk.launch("take_rows", count * WARP, chunk.matrix_for(batch) | chosen | copy)
    return new if isinstance(X, Csr) else new[:1]
