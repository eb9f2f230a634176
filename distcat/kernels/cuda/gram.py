"""Weighted sums of outer products of rows."""

from collections.abc import Sequence

import numpy as np

from distcat.kernels.backend import Frame, Gram, GramPlan
from distcat.kernels.class_rows import class_rows, confusion, softmax_curvature
from distcat.kernels.cuda.chunks import Arguments, Piece
from distcat.kernels.cuda.program import BLOCK, TILE, WARP
from distcat.kernels.cuda.sampling import Sizes, draw, rounded


def gram(
    pieces: Sequence[Piece], frame: Frame, outputs: int, plan: GramPlan, sizes: Sequence[float] | None
) -> tuple[Gram, int]:
    """The sums, and the rows visited. For a sample, `sizes` has each piece's sum of s_i h_i |phi_i|^2."""
    if plan.each_class:
        return _class_blocks(pieces, frame, outputs, plan, sizes)
    gpu, (low, high) = pieces[0].gpu, plan.tail
    size = len(frame.scale) + 1 - (high - low)
    classes = np.column_stack(np.triu_indices(outputs)) if plan.by_class else None
    pairs = 1 if classes is None else len(classes)
    sums = {
        "head": gpu.zeros((pairs, size, size)),
        "cross": gpu.zeros((high - low, size)),
        "tail": gpu.zeros((high - low,)),
    }
    shared = sums | {"shift": gpu.upload(plan.shift), "low": low, "high": high}
    shared |= {"classes": gpu.upload(classes, np.int32), "pairs": pairs}

    rng, swept = np.random.default_rng(plan.seed), 0
    # Each unit of size is drawn 1 / spacing times on average, so a draw stands for spacing / size rows.
    spacing = 1.0 if sizes is None else sum(sizes) / (plan.share * sum(piece.rows for piece in pieces))
    if not 0 < spacing < np.inf:  # no curvature, or a point that overflowed
        pieces = ()
    for number, piece in enumerate(pieces):
        count = piece.rows if sizes is None else rounded(sizes[number] / spacing, rng)
        if count == 0:
            continue
        with piece.state() as state:
            terms: Arguments = {"samples": None, "inverse": None, "count": count}
            if sizes is not None:
                terms = draw(piece, state, Sizes(), count, rng)
            _add(piece, piece.chunk.matrix() | state | shared | terms | {"factor": spacing}, size)
        swept += count * pairs

    (head, cross, tail), xp = sums.values(), gpu.cupy
    head += xp.tril(head, -1).transpose(0, 2, 1)
    outer = xp.concatenate([frame.scale[:low], frame.scale[high:], xp.full(1, frame.intercept)])
    inner = frame.scale[low:high]
    head *= outer
    head *= outer[:, None]
    return Gram(head, cross * outer * inner[:, None], tail * inner**2), swept


def _class_blocks(
    pieces: Sequence[Piece], frame: Frame, K: int, plan: GramPlan, sizes: Sequence[float] | None
) -> tuple[Gram, int]:
    """The host draws each class's rows, and the kernel sums them as the pair of that class with itself."""
    gpu, size, swept = pieces[0].gpu, len(frame.scale) + 1, 0
    heads, confused, rate = [gpu.zeros((1, size, size)) for _ in range(K)], np.zeros((K, K)), None
    if sizes is not None and 0 < sum(sizes) < np.inf:
        rate = plan.share * K * sum(piece.rows for piece in pieces) / sum(sizes)
    elif sizes is not None:  # no curvature, or a point that overflowed
        pieces = ()
    shared = {"shift": gpu.upload(plan.shift), "low": 0, "high": 0, "cross": None, "tail": None}
    shared |= {"pairs": 1, "factor": plan.each_class}
    for number, piece in enumerate(pieces):
        with piece.state() as state:
            u, y, norms = (gpu.download(state[name]) for name in ("u", "y", "norm"))
            weights = np.ones(len(y)) if state["weight"] is None else gpu.download(state["weight"])
            confused += confusion(u, y, weights)
            arguments = piece.chunk.matrix() | state | shared
            for k, head in enumerate(heads):
                h = weights * softmax_curvature(u[:, k])
                rows, chance = class_rows(h, norms, rate, [plan.seed, number, k])
                if len(rows):
                    terms = {"samples": gpu.upload(rows, np.int32), "inverse": gpu.upload(1 / chance)}
                    own = {
                        "count": len(rows),
                        "classes": gpu.upload(np.array([k, k]), np.int32),
                        "head": head,
                    }
                    _add(piece, arguments | terms | own, size)
                swept += len(rows)

    lower, outer = np.tril_indices(size), np.append(gpu.download(frame.scale), frame.intercept)
    scale = np.outer(outer, outer)[lower]
    blocks = np.array([(gpu.download(head)[0][lower] * scale).astype(np.float32) for head in heads])
    return Gram(
        gpu.upload(blocks, np.float32), gpu.upload(confused * plan.each_class), gpu.empty((0,))
    ), swept


def _add(piece: Piece, arguments: Arguments, size: int) -> None:
    count, pairs = arguments["count"], arguments["pairs"]
    if piece.chunk.kind.sparse:
        piece.launch("gram", count * pairs * WARP, arguments)
        return
    # A small matrix has too few tiles to fill the device, so the rows are sliced as well.
    tiles = (-(-size // TILE)) ** 2 * pairs
    slices = min(-(-count // TILE), -(-4 * piece.gpu.threads // (BLOCK * tiles)))
    piece.launch("gram", tiles * slices * BLOCK, arguments | {"slices": slices})
