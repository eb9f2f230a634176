"""Some of a block's rows on the device, for a user's own function."""

from collections.abc import Callable, Sequence

import numpy as np

from distcat.arrays import Array, on_host
from distcat.data.block import Block, Csr
from distcat.data.rows import cut, take
from distcat.kernels.cuda.chunks import Arguments, Chunk, upload
from distcat.kernels.cuda.gpu import DeviceArray, Gpu
from distcat.kernels.cuda.program import WARP

Taken = tuple[DeviceArray, ...]
"""A dense matrix, or values, indices and row pointers."""


def take_rows(gpu: Gpu, chunks: Sequence[Chunk], block: Callable[[], Block], rows: slice | Array) -> Taken:
    """A view for a slice within a chunk that stays on the device, and otherwise a copy."""
    if isinstance(rows, slice):
        run = range(*rows.indices(chunks[-1].span[1]))
        if run.step == 1 and run:
            return _run(gpu, chunks, block, run.start, run.stop)
        rows = np.array(run, np.int64)
    if all(chunk.resident for chunk in chunks):
        return _copy(gpu, chunks, gpu.upload(rows, np.int64))
    return _whole(upload(gpu, take(block(), on_host(rows))))


def _run(gpu: Gpu, chunks: Sequence[Chunk], block: Callable[[], Block], start: int, stop: int) -> Taken:
    chunks = [chunk for chunk in chunks if chunk.span[0] < stop and start < chunk.span[1]]
    if not all(chunk.resident for chunk in chunks):
        return _whole(upload(gpu, cut(block(), start, stop)))
    if len(chunks) > 1:
        return _copy(gpu, chunks, gpu.cupy.arange(start, stop, dtype=np.int64))
    matrix, first = chunks[0].matrix(), chunks[0].span[0]
    if not chunks[0].kind.sparse:
        return (_whole(matrix)[0][start - first : stop - first],)
    X = block().features
    assert isinstance(X, Csr)
    low, high = (X.indptr[[start, stop]] - X.indptr[first]).tolist()
    indptr = matrix["indptr"][start - first : stop - first + 1] - low
    return _sparse(matrix["values"][low:high], matrix["indices"][low:high], indptr)


def _copy(gpu: Gpu, chunks: Sequence[Chunk], chosen: DeviceArray) -> Taken:
    """The host learns only how many entries there are, and that only of sparse rows."""
    (dtype, sparse), count = chunks[0].kind, len(chosen)
    each = [(c, c.matrix() | {"first": c.span[0], "chosen": chosen, "count": count}) for c in chunks]
    if sparse:
        lengths = gpu.zeros((count + 1,), np.int64)
        for chunk, arguments in each:
            chunk.launch("row_lengths", count, arguments | {"lengths": lengths[1:]})
        indptr = lengths.cumsum()
        stored = (int(indptr[-1]),)
        new = gpu.empty(stored, dtype), gpu.empty(stored, np.int32), indptr[1:]
    else:
        new = gpu.empty((count, each[0][1]["width"]), dtype), None, None
    copy = dict(zip(("new_values", "new_indices", "ends"), new, strict=True))
    for chunk, arguments in each:
        chunk.launch("take_rows", count * WARP, arguments | copy)
    return _sparse(*new[:2], indptr) if sparse else new[:1]


def _whole(matrix: Arguments) -> Taken:
    if matrix["indptr"] is None:
        return (matrix["values"].reshape(matrix["rows"], matrix["width"]),)
    return _sparse(matrix["values"], matrix["indices"], matrix["indptr"])


def _sparse(values: DeviceArray, indices: DeviceArray, indptr: DeviceArray) -> Taken:
    """With pointers of 64 bits, CuPy would copy the indices to match."""
    return values, indices, indptr.astype(np.int32) if len(values) < 2**31 else indptr
