"""Weighted sums of outer products of rows: by cuBLAS for dense rows, and entry by entry for sparse ones."""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np

from distcat.kernels.backend import Frame, Gram, GramPlan
from distcat.kernels.cuda.chunks import Arguments, Piece
from distcat.kernels.cuda.gpu import DeviceArray, Gpu
from distcat.kernels.cuda.program import BLOCK, lanes_for
from distcat.kernels.cuda.sampling import Sizes, draw, draw_by, rounded

_ROUGH_TERMS = 1 << 16  # in one float32 sum, whose rounding grows with their root: to about 5e-6
_COPIES_BYTES = 16 << 20  # of sparse rows' sums, which should stay in the L2 cache
_MOST_COPIES = 64


def gram(
    pieces: Sequence[Piece], frame: Frame, outputs: int, plan: GramPlan, sizes: Sequence[float] | None
) -> tuple[Gram, int]:
    """The sums, and the rows visited. For a sample, `sizes` has each piece's sum of s_i h_i |phi_i|^2."""
    # Each unit of size is drawn 1 / spacing times on average, so a draw stands for spacing / size rows.
    spacing = None if sizes is None else sum(sizes) / (plan.share * sum(piece.rows for piece in pieces))
    if plan.each_class:
        return _class_blocks(pieces, frame, outputs, plan, spacing and spacing / outputs)
    pairs = list(combinations_with_replacement(range(outputs), 2)) if plan.by_class else [(-1, -1)]
    sums, rng, swept = _Sums(pieces[0], frame, plan, len(pairs)), np.random.default_rng(plan.seed), 0
    for number, piece in enumerate(pieces if _has_curvature(spacing) else ()):
        count = rounded(sizes[number] / spacing, rng) if sizes and spacing else piece.rows
        if count == 0:
            continue
        with piece.state() as state:
            terms = draw(piece, state, Sizes(), count, rng) if spacing else _all_rows(piece)
            arguments = piece.chunk.matrix() | state | terms | {"factor": 1.0}
            for matrix, pair in enumerate(pairs):
                sums.add(piece, arguments, pair, matrix)
        swept += count * len(pairs)
    head, cross, tail = sums.scaled(spacing if spacing and swept else 1.0)
    head += sums.xp.tril(head, -1).transpose(0, 2, 1)
    return Gram(head, cross, tail), swept


def _class_blocks(
    pieces: Sequence[Piece], frame: Frame, K: int, plan: GramPlan, spacing: float | None
) -> tuple[Gram, int]:
    """Each class draws its own rows. One square matrix serves them in turn, and only triangles are kept."""
    gpu, size, rng, swept = pieces[0].gpu, len(frame.scale) + 1, np.random.default_rng(plan.seed), 0
    xp, sums = gpu.cupy, _Sums(pieces[0], frame, plan, 1)
    lower = xp.flatnonzero(xp.tri(size, dtype=bool))
    blocks, confusion = gpu.zeros((K, len(lower)), np.float32), gpu.zeros((K, K))
    for piece in pieces if _has_curvature(spacing) else ():
        with piece.state() as state:
            sizes = _confuse(gpu, state, confusion)
            counts = [rounded(s / spacing, rng) for s in sizes.sum(axis=1).tolist()] if spacing else None
            # Drawn terms have the length 1 as they are, and the plan's factor keeps others within range.
            arguments = piece.chunk.matrix() | state | {"factor": 1.0 if spacing else plan.each_class}
            for k in (k for k in range(K) if counts is None or counts[k]):
                terms = _all_rows(piece) if counts is None else draw_by(piece, sizes[k], counts[k], rng)
                sums.clear()
                sums.add(piece, arguments | terms, (k, k), 0)
                blocks[k] += sums.scaled(spacing * plan.each_class if spacing else 1.0).head.ravel()[lower]
                swept += terms["count"]
    return Gram(blocks, confusion * plan.each_class, gpu.empty((0,))), swept


def _confuse(gpu: Gpu, state: Arguments, confusion: DeviceArray) -> DeviceArray:
    """Add the sum of s_i m_i m_i'. Return s_i m_ik (1 - m_ik) |phi_i|^2, with a line for each class."""
    m = state["u"] + (state["y"][:, None] == gpu.cupy.arange(state["K"]))
    weighted = m if state["weight"] is None else m * state["weight"][:, None]
    gpu.add_product(weighted.T, m, confusion)
    weighted *= 1 - m
    weighted *= state["norm"][:, None]
    return weighted.T.copy(order="C")


def _has_curvature(spacing: float | None) -> bool:
    """A sample finds none at a point that overflowed, too."""
    return spacing is None or 0 < spacing < np.inf


def _all_rows(piece: Piece) -> Arguments:
    return {"samples": None, "inverse": None, "count": piece.rows}


class _Sums:
    """The lower triangles of some heads, and the tail's sums. Products that only steer are in float32."""

    def __init__(self, piece: Piece, frame: Frame, plan: GramPlan, matrices: int) -> None:
        self._gpu, self._frame, self._sparse = piece.gpu, frame, piece.chunk.kind.sparse
        gpu, (low, high), self.xp = piece.gpu, plan.tail, piece.gpu.cupy
        self._size = size = len(frame.scale) + 1 - (high - low)
        self._rough = plan.share < 1 or bool(plan.each_class)
        # cuBLAS is quickest on lines of a multiple of 16 bytes.
        self._pitch, copies = -(-size // 4) * 4, 1
        if self._sparse:
            room = _COPIES_BYTES // (8 * matrices * size * size)
            self._pitch, copies = size, max(1, min(room, _MOST_COPIES, gpu.threads // BLOCK))
        self._heads = gpu.zeros((matrices, copies, self._pitch, self._pitch))
        self._cross, self._tail = gpu.zeros((high - low, size)), gpu.zeros((high - low,))
        self._shared = frame._asdict() | {"shift": plan.shift, "low": low, "high": high, "copies": copies}

    def clear(self) -> None:
        self._heads.fill(0)

    def add(self, piece: Piece, arguments: Arguments, pair: tuple[int, int], matrix: int) -> None:
        """Add the terms, with the curvature between a pair of classes, to one of the heads."""
        lanes, count = lanes_for(piece.chunk.entries / piece.rows / 4), arguments["count"]
        arguments = arguments | self._shared | {"c": pair[0], "k": pair[1], "lanes": lanes}
        if self._sparse:
            sums = {"head": self._heads[matrix], "cross": self._cross, "tail": self._tail}
            piece.launch("gram", count * lanes, arguments | sums)
            return
        dtype, name = (np.float32, "rough") if self._rough else (np.float64, "exact")
        length = max(1, piece.chunk.work_bytes // (self._pitch * np.dtype(dtype).itemsize))
        length = min(length, _ROUGH_TERMS) if self._rough else length
        for first in range(0, count, length):
            roots = self._gpu.empty((min(length, count - first), self._pitch), dtype)
            own = {"first": first, "count": len(roots), "pitch": self._pitch, "rough": None, "exact": None}
            piece.launch("root_terms", len(roots) * lanes, arguments | own | {name: roots})
            # Between two different classes, every row's curvature is negative.
            self._gpu.add_square(roots, self._heads[matrix, 0], 1.0 if pair[0] == pair[1] else -1.0)

    def scaled(self, factor: float) -> Gram:
        """New arrays, times `factor` and in the frame's scale. Heads are 0 above the diagonal."""
        size, (_, scale, intercept), xp = self._size, self._frame, self.xp
        if not self._sparse:
            return Gram(xp.tril(self._heads[:, 0, :size, :size]) * factor, self._cross, self._tail)
        low, high = self._shared["low"], self._shared["high"]
        outer, inner = xp.concatenate([scale[:low], scale[high:], xp.full(1, intercept)]), scale[low:high]
        head = self._heads.sum(axis=1)
        head *= outer
        head *= factor * outer[:, None]
        return Gram(head, self._cross * outer * (factor * inner[:, None]), self._tail * (factor * inner**2))
