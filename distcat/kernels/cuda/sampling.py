"""Drawing a piece's rows, on the device."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from distcat.kernels.cuda.chunks import Arguments, Piece
from distcat.kernels.cuda.gpu import DeviceArray
from distcat.kernels.cuda.program import BLOCK, WARP


class Summary(NamedTuple):
    """Over a piece's rows, at the snapshot."""

    s: float  # the sum of s_i
    h: float  # of s_i h_i
    s_norm: float  # of s_i |phi_i|^2
    h_norm: float  # of s_i h_i |phi_i|^2
    largest_s_norm: float
    largest_h_norm: float


def summarise(pieces: Sequence[Piece]) -> list[Summary]:
    gpu = pieces[0].gpu
    found = gpu.zeros((len(pieces), gpu.threads // BLOCK, 6))
    for piece, totals in zip(pieces, found, strict=True):
        with piece.state() as state:
            piece.launch("summarise", piece.rows, state | {"totals": totals})
    lines = gpu.cupy.hstack([found[..., :4].sum(axis=1), found[..., 4:].max(axis=1)])
    return [Summary(*line) for line in lines.tolist()]


class Sizes(NamedTuple):
    """Row i has the size s_i (h_i + added_h) (|phi_i|^2 + added_norm)."""

    added_h: float = 0.0
    added_norm: float = 0.0

    def total(self, of: Summary) -> float:
        return of.h_norm + self.added_h * of.s_norm + self.added_norm * (of.h + self.added_h * of.s)


def rounded(expected: float, rng: np.random.Generator) -> int:
    """Up or down at random, so that the mean is `expected`."""
    return int(expected + rng.random())


def draw(
    piece: Piece, state: Arguments, sizes: Sizes | None, count: int, rng: np.random.Generator
) -> Arguments:
    """`samples`, and for each the `inverse` of its size. Without `sizes`, all rows have the size 1."""
    if sizes is not None:
        each = piece.gpu.empty((piece.rows,))
        piece.launch("row_sizes", piece.rows, state | sizes._asdict() | {"sizes": each})
        return draw_by(piece, each, count, rng)
    drawn = {"samples": piece.gpu.empty((count,), np.int32), "inverse": None, "count": count}
    piece.launch("draw_uniformly", count, drawn | {"rows": piece.rows, "seed": rng.integers(2**63)})
    return drawn


def draw_by(piece: Piece, each: DeviceArray, count: int, rng: np.random.Generator) -> Arguments:
    """The same, given each row's size."""
    gpu, rows = piece.gpu, piece.rows
    drawn = {"samples": gpu.empty((count,), np.int32), "inverse": gpu.empty((count,)), "count": count}
    chance = {"rows": rows, "seed": rng.integers(2**63), "phase": rng.random()}
    length = WARP * math.ceil(math.sqrt(rows) / WARP)  # both levels of sums are then equally long
    segments = -(-rows // length)
    running, ends, joined = (gpu.empty((n,)) for n in (rows, segments, segments))
    within = {"terms": each, "count": rows, "length": length, "running": running, "ends": ends}
    piece.launch("running_sums", segments * WARP, within)
    between = {"terms": ends, "count": segments, "length": segments, "running": joined, "ends": None}
    piece.launch("running_sums", WARP, between)
    piece.launch("draw_by_size", count, within | drawn | chance | {"sizes": each, "joined": joined})
    return drawn
