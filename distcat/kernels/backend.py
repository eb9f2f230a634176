"""The interface that the CPU and CUDA back ends meet."""

from typing import Protocol


class Backend(Protocol):
    """One shard's arrays and the kernels over them."""
