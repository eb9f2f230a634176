"""The array type used in annotations, and what every layer needs of arrays on the host or a GPU."""

import sys
from typing import Any

import numpy as np
import numpy.typing as npt

Array = npt.NDArray[Any]


def is_on_device(array: object) -> bool:
    """Whether it is CuPy's. It imports nothing."""
    return type(array) is not np.ndarray and isinstance(
        array, getattr(sys.modules.get("cupy"), "ndarray", ())
    )


def module_of(array: object) -> Any:
    """CuPy for an array on a GPU, and NumPy for anything else."""
    return sys.modules["cupy"] if is_on_device(array) else np


def on_host(array: Array) -> Array:
    """The array itself, or a copy of it from the GPU."""
    return module_of(array).asnumpy(array) if is_on_device(array) else array


def beside(other: object, array: Array) -> Array:
    """`array` where `other` is: itself, or a copy from across the bus."""
    return module_of(other).asarray(array) if is_on_device(other) else on_host(array)


def placed(xp: Any, thing: Any) -> Any:
    """`thing` with its arrays in the module `xp`, through containers and whatever has a method `on`."""
    if isinstance(thing, np.ndarray) or is_on_device(thing):
        return on_host(thing) if xp is np else xp.asarray(thing)
    if isinstance(thing, tuple | list):
        return getattr(thing, "_make", type(thing))(placed(xp, item) for item in thing)
    if isinstance(thing, dict):
        return {key: placed(xp, item) for key, item in thing.items()}
    return thing.on(xp) if hasattr(thing, "on") else thing


def entries(indices: Array, *vectors: Array) -> list[Array]:
    """A few entries of each vector, on the host. From a GPU they come in one copy."""
    if not is_on_device(vectors[0]):
        return [vector[indices] for vector in vectors]
    if len(indices) and (np.diff(indices) == 1).all():  # as intercepts are, and then no index need be sent
        chosen: Any = slice(indices[0], indices[-1] + 1)
    else:
        chosen = beside(vectors[0], indices) if len(indices) else slice(0)
    found = [vector[chosen] for vector in vectors]
    return list(on_host(np.stack(found))) if len(found) > 1 else [on_host(found[0])]


def same(a: Array, b: Array) -> bool:
    """Whether they are equal. A GPU need not be asked if they are one array."""
    return a is b or bool(np.array_equal(a, b))


def quotient(a: Array | float, b: Array, where: Array) -> Array:
    """a / b where that is true, and 0 elsewhere."""
    if is_on_device(where):
        return np.where(where, a / b, 0.0)
    return np.divide(a, b, out=np.zeros(np.broadcast(a, b).shape), where=where)


def group_sums(group: Array, values: Array, count: int) -> Array:
    """Of the values in each group, numbered below `count`."""
    if not is_on_device(values):
        return np.bincount(group, values, count)
    sums = module_of(values).zeros(count)
    np.add.at(sums, group, values)  # CuPy's bincount would wait twice, to check the groups
    return sums


def add_to_diagonal(matrix: Array, added: Array) -> None:
    if is_on_device(matrix):
        diagonal = matrix.diagonal()  # a view, which only CuPy lets one write to
        diagonal += added
    else:
        matrix.flat[:: len(matrix) + 1] += added


def soft(x: Array, threshold: Array | float) -> Array:
    """Move x towards 0 by `threshold`: the prox of an L1 penalty."""
    return x - np.clip(x, -threshold, threshold)
