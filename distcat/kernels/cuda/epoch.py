"""One run of SVRG or SAGA steps over a shard's pieces. The iterate stays on the device throughout."""

from collections.abc import Sequence

import numpy as np

from distcat.arrays import Array
from distcat.kernels.backend import CURVATURE_STEP, Epoch
from distcat.kernels.cuda.chunks import Arguments, Piece
from distcat.kernels.cuda.gpu import Gpu
from distcat.kernels.cuda.program import STEPPERS, WARP, lanes_for
from distcat.kernels.cuda.sampling import Sizes, Summary, draw, rounded
from distcat.kernels.cuda.width import Width


def on_device(gpu: Gpu, epoch: Epoch) -> Epoch:
    vectors = ("start", "gradient", "centre", "l1", "l2")
    return epoch._replace(**{name: gpu.upload(getattr(epoch, name)) for name in vectors})


class Steps:
    """An epoch `on_device`, in progress. `shared` has the kernel arguments that last for the whole fit."""

    def __init__(
        self, pieces: Sequence[Piece], summaries: Sequence[Summary], shared: Arguments, epoch: Epoch
    ) -> None:
        self._pieces, self._epoch, self._gpu = pieces, epoch, pieces[0].gpu
        self._rng = np.random.default_rng(epoch.seed)
        self.swept = 0
        weight = sum(summary.s for summary in summaries)
        mean_h = max(sum(summary.h for summary in summaries) / weight, 1e-12)
        self._sizes = sizes = Sizes(mean_h, 1e-12) if epoch.by_curvature else None
        totals = np.array([sizes.total(s) for s in summaries] if sizes else [piece.rows for piece in pieces])
        self._expected = epoch.passes * sum(piece.rows for piece in pieces) * totals / totals.sum()
        factor = float(totals.sum()) / weight
        self.arguments = shared | {"anchor": epoch.centre, "l1": epoch.l1, "l2": epoch.l2}
        self.arguments |= {"t": epoch.start.copy(), "pull": epoch.gradient.copy()}
        self.arguments |= {
            "eta": CURVATURE_STEP / factor if epoch.step is None else epoch.step,
            "kappa": epoch.kappa,
            "factor": factor,
            "memory": 1 / weight if epoch.remember else 0.0,
        }

    def run(self, width: Width) -> Array:
        """The last iterate. Pieces come in random order, and each draws from its own rows."""
        for number in self._rng.permutation(len(self._pieces)):
            piece, count = self._pieces[number], rounded(self._expected[number], self._rng)
            if count == 0:
                continue
            with piece.state(*["u"] * self._epoch.remember) as state:
                arguments = piece.chunk.matrix() | state | self.arguments | self.draw(piece, state, count)
                if self.swept == 0:
                    self.swept += width.measure(piece, arguments, self._rng)
                self.take(piece, arguments, width.choose(piece, arguments["eta"], count))
        return self.iterate()

    def draw(self, piece: Piece, state: Arguments, count: int) -> Arguments:
        return draw(piece, state, self._sizes, count, self._rng)

    def take(self, piece: Piece, arguments: Arguments, width: int) -> None:
        """Step through the drawn rows, `width` at a time."""
        arguments = arguments | {"steps": arguments["count"]}
        (self._in_warps if piece.chunk.kind.sparse else self._in_batches)(piece, arguments, width)
        self.swept += arguments["steps"]

    def _in_batches(self, piece: Piece, arguments: Arguments, together: int) -> None:
        K, threads = arguments["K"], min(STEPPERS, self._gpu.threads // self._gpu.processors)
        lanes = min(lanes_for(threads / (together * K)), lanes_for(piece.chunk.width / 4))
        own = {"together": together, "lanes": lanes, "changes": self._gpu.empty((K + 1, together))}
        piece.launch("run_batches", threads, arguments | own, block=threads)

    def _in_warps(self, piece: Piece, arguments: Arguments, warps: int) -> None:
        steps, t, K = arguments["steps"], arguments["t"], arguments["K"]
        visits, carry = self._gpu.zeros((len(t),), np.uint64), self._gpu.zeros((3 * K + 1,))
        arguments = arguments | {"visits": visits, "carry": carry, "zeroed": (t == 0).astype(np.int32)}
        arguments["scratch"] = self._gpu.empty((warps, K)) if K > WARP else None
        piece.launch("count_visits", steps * WARP, arguments)
        a = arguments["centre"] * arguments["scale"] * (visits[:-1] != steps)
        carry[K : 2 * K], carry[3 * K] = a @ t[:-1], a @ a
        # A warp to a block, so that even a narrow epoch spreads over the multiprocessors.
        piece.launch("run_steps", warps * WARP, arguments, block=WARP)
        piece.launch("end_steps", t.size, arguments)

    def iterate(self) -> Array:
        return self.arguments["t"]
