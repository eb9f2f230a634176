"""The array type used in annotations, and what every layer needs of arrays on the host or a GPU."""

import sys
from typing import Any

import numpy as np
import numpy.typing as npt

Array = npt.NDArray[Any]


def module_of(array: object) -> Any:
    """CuPy for an array on a GPU, and NumPy for anything else. It imports nothing."""
    cupy = sys.modules.get("cupy")
    return cupy if isinstance(array, getattr(cupy, "ndarray", ())) else np


def on_host(array: Array) -> Array:
    """The array itself, or a copy of it from the GPU."""
    xp = module_of(array)
    return array if xp is np else xp.asnumpy(array)


def beside(other: object, array: Array) -> Array:
    """`array` where `other` is: itself, or a copy from across the bus."""
    xp = module_of(other)
    return on_host(array) if xp is np else xp.asarray(array)


def soft(x: Array, threshold: Array | float) -> Array:
    """Move x towards 0 by `threshold`: the prox of an L1 penalty."""
    return x - np.clip(x, -threshold, threshold)
