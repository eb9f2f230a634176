"""The twins of `cpu/vectors.py`, for vectors on the GPU. Only a function that returns a number waits."""

import re
from collections.abc import Sequence
from functools import lru_cache
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np

from distcat.arrays import Array, group_sums, quotient, soft
from distcat.errors import ClusterError
from distcat.kernels.cpu.groups import MOST_STEPS
from distcat.kernels.cpu.vectors import Pair
from distcat.kernels.cuda.gpu import CompileError, DeviceArray, Gpu, open_gpu

WARP, BLOCK = 32, 256  # threads
ENTRIES = 4  # for each thread, before more threads are started
MOST_BLOCKS = 1024  # each block of a secant step reads a term from every block of the last

_NULL = np.uint64(0)


def source() -> str:
    return (files("distcat.kernels.cuda") / "vectors.cu").read_text()


@lru_cache(maxsize=4)
def kernels(gpu: Gpu) -> dict[str, Any]:
    text = source()
    try:
        return gpu.compile(text, re.findall(r"^KERNEL (\w+)", text, re.M))
    except CompileError as error:
        raise ClusterError(
            f"The solver's kernels do not compile for {gpu.name} ({error}). Install the distcat extra, "
            "cuda12 or cuda13, that supports this GPU."
        ) from error


class _Plain(NamedTuple):
    """An argument that is neither a VECTOR nor a double."""

    value: Any


class _Launcher:
    """For vectors of one size. CuPy checks no argument, so this does."""

    def __init__(self, size: int, one_block: bool = False) -> None:
        self.gpu, self.size = open_gpu(), size
        self.block = min(BLOCK, WARP * max(1, -(-size // (WARP * ENTRIES))))
        most = 1 if one_block else min(self.gpu.threads // BLOCK, MOST_BLOCKS)
        self.blocks = max(1, min(-(-size // (BLOCK * ENTRIES)), most))

    def __call__(self, name: str, *arguments: Any, written: Sequence[DeviceArray] = ()) -> None:
        """The vectors that are `written` come last."""
        if not all(vector.flags.c_contiguous for vector in written):
            raise TypeError(f"{name} writes only to contiguous vectors.")
        values: list[Any] = [np.int64(self.size)]
        for argument in (*arguments, *written):
            if isinstance(argument, _Plain):
                values.append(argument.value)
            elif isinstance(argument, float | int | np.generic):
                values.append(np.float64(argument))
            else:
                values += self._vector(name, argument)
        kernels(self.gpu)[name]((self.blocks,), (self.block,), tuple(values))

    def _vector(self, name: str, vector: DeviceArray) -> tuple[Any, Any]:
        if vector is None:
            return _NULL, np.int32(0)
        if not (self.gpu.holds(vector) and vector.dtype.char in "fd" and vector.size >= self.size):
            raise TypeError(f"{name} needs vectors of {self.size} floats on the device.")
        whole = vector if vector.flags.c_contiguous else self.gpu.cupy.ascontiguousarray(vector)
        return whole, np.int32(vector.dtype.char == "f")

    def terms(self, name: str, *arguments: Any, written: Sequence[DeviceArray] = ()) -> DeviceArray:
        """Of a sum, one from each block."""
        sums = self.gpu.cupy.empty(self.blocks)
        self(name, _Plain(sums), *arguments, written=written)
        return sums


def _total(name: str, *arguments: Any) -> float:
    terms = _Launcher(len(arguments[0])).terms(name, *arguments)
    return float(terms[0] if len(terms) == 1 else terms.sum())


def dot(x: DeviceArray, y: DeviceArray) -> float:
    return _total("dot", x, y)


@lru_cache(maxsize=4)
def verify(gpu: Gpu) -> None:
    """Certificates rest on these sums, so try one that has several blocks and an exact answer."""
    size = 3 * BLOCK * ENTRIES + 1
    found = dot(gpu.upload(np.arange(size)), gpu.upload(np.ones(size), np.float32))
    if found != size * (size - 1) / 2:
        raise ClusterError(
            f"The solver's kernels failed their check on {gpu.name}. "
            "Use device='cpu', and report this with the output of `distcat doctor`."
        )


def largest_product(weights: DeviceArray, x: DeviceArray) -> float:
    return float(np.abs(weights * x).max())


def weighted_size(weights: DeviceArray, x: DeviceArray) -> float:
    return _total("weighted_size", weights, x)


def weighted_square(weights: DeviceArray, x: DeviceArray) -> float:
    return _total("weighted_square", weights, x)


def excess_square(weights: DeviceArray, factor: float, x: DeviceArray, threshold: DeviceArray) -> float:
    return _total("excess_square", weights, factor, x, threshold)


def first_order(gradient: DeviceArray, l2: DeviceArray, x: DeviceArray, z: DeviceArray) -> float:
    return _total("first_order", gradient, l2, x, z)


def moved(x: DeviceArray, factor: float, step: DeviceArray, out: DeviceArray) -> None:
    _Launcher(len(x))("moved", x, factor, step, written=[out])


def add_scaled(out: DeviceArray, factor: float, x: DeviceArray) -> None:
    moved(out, factor, x, out)


def scaled_slope(gradient: DeviceArray, l2: DeviceArray, x: DeviceArray, factor: float, out: Any) -> None:
    _Launcher(len(x))("scaled_slope", gradient, l2, x, factor, written=[out])


def scaled_pair(old: DeviceArray, new: DeviceArray, l2: Any, factor: float, step: Any, out: Any) -> None:
    _Launcher(len(old))("scaled_pair", old, new, l2, factor, step, written=[out])


def subtract_outer(matrix: DeviceArray, column: DeviceArray, row: DeviceArray) -> None:
    matrix -= column[:, None] * row


def first_loop(v: DeviceArray, pairs: Sequence[Pair]) -> list[Any]:
    """Its weights stay on the device, as the terms of their sums."""
    if not pairs:
        return []
    launch, null = _Launcher(len(v)), _Plain(_NULL)
    sums, later = [launch.terms("dot", pairs[-1][0], v)], [move for move, _, _ in pairs[-2::-1]]
    for (_, change, product), move in zip(reversed(pairs), [*later, None], strict=True):
        sums.append(launch.terms("secant_step", null, _Plain(sums[-1]), product, change, move, written=[v]))
    return sums[:-1]


def second_loop(v: DeviceArray, pairs: Sequence[Pair], weights: list[Any]) -> None:
    if not pairs:
        return
    launch = _Launcher(len(v))
    sums, later = launch.terms("dot", pairs[0][1], v), [change for _, change, _ in pairs[1:]]
    for (move, _, product), change in zip(pairs, [*later, None], strict=True):
        known = _Plain(weights.pop()), _Plain(sums)
        sums = launch.terms("secant_step", *known, product, move, change, written=[v])


def restricted_pairs(chosen: DeviceArray, pairs: Sequence[Pair]) -> list[Pair]:
    """All their products come in one copy."""
    if not pairs:
        return []
    launch = _Launcher(len(chosen))
    xp, indices = launch.gpu.cupy, _Plain(launch.gpu.cupy.ascontiguousarray(chosen, np.int64))
    own = [[xp.empty(len(chosen), vector.dtype) for vector in pair[:2]] for pair in pairs]
    sums = xp.empty((len(pairs), launch.blocks))
    for terms, pair, written in zip(sums, pairs, own, strict=True):
        launch("restrict_pair", _Plain(terms), indices, *pair[:2], written=written)
    return [(*vectors, product) for vectors, product in zip(own, sums.sum(axis=1).tolist(), strict=True)]


def sweep(head: Any, cross: Any, tail: Any, l1: Any, sweeps: int, z: DeviceArray, slope: DeviceArray) -> None:
    """As in `solvers/newton/lasso.py`. No coordinate of the tail affects another, so they move at once."""
    split, launch = len(head), _Launcher(len(head), one_block=True)
    if not (z.flags.c_contiguous and slope.flags.c_contiguous and z.dtype == slope.dtype == np.float64):
        raise TypeError("sweep writes only to contiguous vectors of float64.")
    given = (launch.gpu.cupy.ascontiguousarray(array, np.float64) for array in (head, l1))
    arguments = [*map(_Plain, (*given, z, slope))]
    if not len(tail):
        launch("sweep", _Plain(np.int32(sweeps)), *arguments)
        return
    top, bottom, threshold = z[:split], z[split:], l1[split:] / tail
    for _ in range(sweeps):
        before = top.copy()
        launch("sweep", _Plain(np.int32(1)), *arguments)
        total = slope[split:] + cross @ (top - before)
        fresh = soft(bottom - total / tail, threshold)
        change = fresh - bottom
        bottom[...], slope[split:] = fresh, total + change * tail
        slope[:split] += change @ cross


def shrink_groups(x: DeviceArray, pull: DeviceArray, group: DeviceArray) -> DeviceArray:
    """As in `cpu/groups.py`, on all groups at once."""
    r, is_pulled = np.zeros_like(x), pull > 0  # there are no more groups than entries
    np.maximum.at(r, group, np.abs(x) - pull)
    for _ in range(MOST_STEPS):
        inverse = quotient(1.0, r[group] + pull, is_pulled)
        squares = (x * inverse) ** 2
        total, slope = group_sums(group, squares, len(r)), group_sums(group, squares * inverse, len(r))
        step = quotient((np.sqrt(total) - 1) * total, slope, total > 1)
        has_moved = ((step > 1e-14 * r) & (total > 1 + 1e-15)).any()
        r += step
        if not has_moved:
            break
    return np.where(is_pulled, x * r[group] / (r[group] + pull), x)


def sent(array: Array) -> DeviceArray:
    return open_gpu().upload(array, array.dtype)


def fetched(array: DeviceArray) -> Array:
    return open_gpu().download(array, pinned=True)
