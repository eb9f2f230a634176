"""The back end that workers use: it checks its kernels before they touch the data."""

from collections.abc import Sequence
from functools import lru_cache

from distcat.data.block import Block
from distcat.errors import ClusterError, InputError
from distcat.kernels.backend import Frame
from distcat.kernels.cuda.backend import CudaBackend
from distcat.kernels.cuda.check import first_mismatch
from distcat.kernels.cuda.gpu import Gpu
from distcat.kernels.cuda.program import WARP, WIDE, Kind
from distcat.kernels.cuda.rows import CudaRows
from distcat.kernels.cuda.trial import make_trial
from distcat.kernels.view import View
from distcat.losses import LOSSES, Loss


class CheckedBackend(CudaBackend):
    def __init__(self, gpu: Gpu, blocks: Sequence[Block], width: int) -> None:
        super().__init__(gpu, blocks, width)
        self._verify(LOSSES["squared"], 1)

    def open(self, view: View, frame: Frame) -> CudaRows:
        self._verify(view.loss, view.outputs)
        return super().open(view, frame)

    def _verify(self, loss: Loss, outputs: int) -> None:
        # More classes than a warp has lanes, or more columns than a block holds, take no other path.
        outputs = min(outputs, WARP + 1)
        for kind in {chunk.kind for chunk in self.chunks}:
            verify(self.gpu, kind, loss, outputs)
            if not kind.sparse and self.width:
                verify(self.gpu, kind, loss, outputs, min(self.width, 16 * WIDE + 4 + self.width % 4))


@lru_cache(maxsize=256)
def verify(gpu: Gpu, kind: Kind, loss: Loss, outputs: int, width: int | None = None) -> None:
    """Raise unless the kernels agree with the CPU. Once they have, it costs nothing.

    Given a `width` of dense rows, it checks only the passes that depend on that.
    """
    if (mismatch := first_mismatch(gpu, make_trial(kind, loss, outputs, width), width is not None)) is None:
        return
    if (loss.cuda, loss.formula) not in [(known.cuda, known.formula) for known in LOSSES.values()]:
        raise InputError(
            f"The loss {loss.name!r} differs between devices: on the GPU, {mismatch}. "
            "Make `cuda` set the same value, derivative and curvature as `formula`, for all its `targets`."
        )
    raise ClusterError(
        f"The kernels failed their check on {gpu.name}: for the {loss.name} loss on {kind} rows, {mismatch}. "
        "Use device='cpu', and report this with the output of `distcat doctor`."
    )
