"""The driver's arithmetic on vectors of the model's size, wherever they are.

`cpu/vectors.py` defines each function, and `cuda/vectors.py` has its twin. The first argument decides
between them. Vectors may be float32, but sums are float64, and come back as Python's floats.
"""

import logging
import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from distcat.arrays import Array, is_on_device
from distcat.errors import ClusterError
from distcat.kernels.cpu import groups
from distcat.kernels.cpu import vectors as cpu

ROOM = 64  # vectors that a solver may hold at once: ten pairs, cuts, probes, the frame and temporaries
MATRIX_ROOM = 1 << 29  # bytes, at most, for the copies of a Hessian or of blocks

log = logging.getLogger("distcat")

_Function = TypeVar("_Function", bound=Callable[..., Any])


def room_for(size: int) -> int:
    """The bytes that a solver may need for a model of that size."""
    return 8 * ROOM * size + min(64 * size**2, MATRIX_ROOM)


def vector_module(device: str, size: int) -> Any:
    """CuPy, if the shards are on GPUs and this process has one with room for a solver's vectors."""
    if device != "cuda":
        return np
    from distcat.kernels.cuda.gpu import open_gpu

    try:
        gpu = open_gpu()
        has_room = gpu.memory()[0] >= room_for(size)
    except (ClusterError, RuntimeError):  # it has none, or a worker has sole use of it
        return np
    if not has_room:
        log.info("%s has no room for the solver's vectors, so they stay on the host.", gpu.name)
        return np
    on_gpu().verify(gpu)
    return gpu.cupy


def on_gpu() -> Any:
    """The module `cuda/vectors.py`, which is imported only once there is a vector on a GPU."""
    from distcat.kernels.cuda import vectors

    return vectors


def sent(xp: Any, array: Array) -> Array:
    """A long array that is on the host or in `xp`, in `xp`: through pinned memory."""
    return array if xp is np or is_on_device(array) else on_gpu().sent(array)


def fetched(array: Array) -> Array:
    """`on_host`, for a long array: through pinned memory."""
    return on_gpu().fetched(array) if is_on_device(array) else array


def norm(x: Array) -> float:
    return math.sqrt(dot(x, x)) if is_on_device(x) else float(np.linalg.norm(x))


def _either(on_cpu: _Function) -> _Function:
    def run(*arguments: Any) -> Any:
        if isinstance(arguments[0], np.ndarray):
            return on_cpu(*arguments)
        return getattr(on_gpu(), on_cpu.__name__)(*arguments)

    return cast(_Function, run)


on_threads = cpu.on_threads
dot = _either(cpu.dot)
largest_product = _either(cpu.largest_product)
add_scaled = _either(cpu.add_scaled)
weighted_size = _either(cpu.weighted_size)
weighted_square = _either(cpu.weighted_square)
excess_square = _either(cpu.excess_square)
first_order = _either(cpu.first_order)
scaled_slope = _either(cpu.scaled_slope)
scaled_pair = _either(cpu.scaled_pair)
moved = _either(cpu.moved)
subtract_outer = _either(cpu.subtract_outer)
first_loop = _either(cpu.first_loop)
second_loop = _either(cpu.second_loop)
restricted_pairs = _either(cpu.restricted_pairs)
shrink_groups = _either(groups.shrink_groups)
