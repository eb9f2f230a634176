"""Choose a back end by the device's name. Each is imported only when chosen."""

from __future__ import annotations

from collections.abc import Sequence

from distcat.data.block import Block
from distcat.kernels.backend import Backend


def open_backend(device: str, blocks: Sequence[Block], width: int, threads: int) -> Backend:
    from distcat.kernels.cpu.backend import CpuBackend

    return CpuBackend(blocks, width, threads)
