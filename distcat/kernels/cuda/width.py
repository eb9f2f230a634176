"""How many rows an epoch steps on at once.

W steps that read the same iterate move it as one step of W times the length would. That is stable
while W * step * lambda stays below about 1, for the Hessian's largest eigenvalue lambda.
"""

import numpy as np

from distcat.arrays import Array
from distcat.kernels.backend import Frame
from distcat.kernels.cuda.chunks import Arguments, Piece
from distcat.kernels.cuda.products import operands
from distcat.kernels.cuda.program import WARP

STABLE = 1.0  # the most that W * step * lambda may be
_PROBED_ROWS = 16_384
_LEAST_STEPS = 8  # of that width; with fewer, an epoch would be little more than one gradient step


class Width:
    """One fit's width on one shard."""

    def __init__(self, frame: Frame) -> None:
        self._frame = frame
        self._direction: Array | None = None  # the power method goes on from epoch to epoch
        self._eigenvalue = 0.0
        self._trust = 1.0  # the share of the stable width that is used
        self._safe = 1.0  # half the trust at which the last run of failures began
        self._failing = False
        self.last = 1  # the widest launch of the last epoch

    def measure(self, piece: Piece, arguments: Arguments, rng: np.random.Generator) -> int:
        """Estimate lambda from the first of the drawn rows, and return how many rows that visited."""
        (centre, scale, intercept), gpu = self._frame, piece.gpu
        count, turns = min(arguments["count"], _PROBED_ROWS), 6 if self._direction is None else 1
        v = self._direction
        if v is None:
            v = gpu.empty((len(scale) + 1,))
            piece.launch("draw_noise", len(v), {"count": len(v), "seed": rng.integers(2**63), "noise": v})
        samples, inverse = arguments["samples"][:count], arguments["inverse"]
        [drawn] = operands(piece.chunk, arguments | {"offset": None}, 1, samples)
        weights = arguments["h"][samples] * (1.0 if inverse is None else inverse[:count])
        for _ in range(turns):
            model, product = v / gpu.cupy.linalg.norm(v), gpu.zeros(v.shape)
            model[:-1] *= scale
            model[-1] = intercept * model[-1] - centre @ model[:-1]
            drawn.add(drawn.scores(model) * weights[:, None], product[:, None])
            v = product * (arguments["factor"] / count)
            v[:-1] = (v[:-1] - centre * v[-1]) * scale
            v[-1] *= intercept
        eigenvalue = float(gpu.cupy.linalg.norm(v))
        self._eigenvalue, self._direction = (eigenvalue, v) if 0 < eigenvalue < np.inf else (0.0, None)
        self.last = 1
        return count * turns

    def choose(self, piece: Piece, step: float, steps: int) -> int:
        most = min(piece.gpu.threads / WARP, steps / _LEAST_STEPS)
        if step * self._eigenvalue * most > STABLE:
            most = STABLE / (step * self._eigenvalue)
        width = max(1, int(self._trust * most))
        self.last = max(self.last, width)
        return width

    def back_off(self) -> None:
        if not self._failing:
            self._safe, self._failing = self._trust / 2, True
        self._trust /= 4

    def recover(self) -> None:
        """Quickly at first, since repeated rises may have been the step's fault, or chance."""
        self._trust = min(1.0, max(min(2 * self._trust, self._safe), 1.25 * self._trust))
        self._failing = False
