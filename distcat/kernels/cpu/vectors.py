"""The driver's arithmetic on vectors of the model's size, fused so that each is read once."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from itertools import chain
from typing import Any

import numpy as np

from distcat.arrays import Array
from distcat.kernels.cpu.primitives import lean_kernel
from distcat.kernels.cpu.threads import in_lanes

CHUNK = 1 << 18  # entries, which take about ten times as long as waking a thread

Pair = tuple[Array, Array, float]  # a move, the change of gradient, and their product

_threads = ContextVar("threads", default=1)


@contextmanager
def on_threads(count: int) -> Iterator[None]:
    token = _threads.set(count)
    try:
        yield
    finally:
        _threads.reset(token)


def _chunked(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel over equal vectors, whose results add up. Chunks are fixed, so the threads change no bit."""
    compiled = lean_kernel(function)

    @wraps(function)
    def run(*arguments: Any) -> Any:
        if (size := len(arguments[0])) <= CHUNK:
            return compiled(*arguments)

        def one(number: int) -> float:
            chunk = slice(number * CHUNK, (number + 1) * CHUNK)
            return compiled(*(a[chunk] if isinstance(a, np.ndarray) else a for a in arguments)) or 0.0

        chunks = -(-size // CHUNK)
        return sum(chain(*in_lanes(_threads.get(), chunks, size, lambda _, a, b: [*map(one, range(a, b))])))

    return run


@lean_kernel
def subtract_outer(matrix: Array, column: Array, row: Array) -> None:
    """matrix -= outer(column, row)."""
    if len(row) == 1:
        factor = row[0]
        for j in range(len(column)):
            matrix[j, 0] -= column[j] * factor
        return
    for j in range(len(column)):
        for k in range(len(row)):
            matrix[j, k] -= column[j] * row[k]


@lean_kernel
def largest_product(weights: Array, x: Array) -> float:
    """max |weights x|, or NaN if any entry's is."""
    largest = 0.0
    for j in range(len(x)):
        size = abs(weights[j] * x[j])
        if not size <= largest:
            if np.isnan(size):
                return size
            largest = size
    return largest


@_chunked
def dot(x: Array, y: Array) -> float:
    total = 0.0
    for j in range(len(x)):
        total += np.float64(x[j]) * y[j]
    return total


@_chunked
def add_scaled(out: Array, factor: float, x: Array) -> None:
    """out += factor x."""
    for j in range(len(x)):
        out[j] += factor * x[j]


@_chunked
def weighted_size(weights: Array, x: Array) -> float:
    """weights . |x|."""
    total = 0.0
    for j in range(len(x)):
        total += weights[j] * abs(x[j])
    return total


@_chunked
def excess_square(weights: Array, factor: float, x: Array, threshold: Array) -> float:
    """weights . soft(factor x, threshold)^2."""
    total = 0.0
    for j in range(len(x)):
        excess = abs(factor * x[j]) - threshold[j]
        total += 0.0 if excess < 0 else weights[j] * excess * excess
    return total


@_chunked
def weighted_square(weights: Array, x: Array) -> float:
    """weights . x^2."""
    total = 0.0
    for j in range(len(x)):
        total += weights[j] * x[j] * x[j]
    return total


@_chunked
def first_order(gradient: Array, l2: Array, x: Array, z: Array) -> float:
    """(gradient + l2 x) . (z - x)."""
    total = 0.0
    for j in range(len(x)):
        total += (gradient[j] + l2[j] * x[j]) * (z[j] - x[j])
    return total


@_chunked
def scaled_slope(gradient: Array, l2: Array, x: Array, factor: float, out: Array) -> None:
    """out = factor (gradient + l2 x)."""
    for j in range(len(x)):
        out[j] = factor * (gradient[j] + l2[j] * x[j])


@_chunked
def moved(x: Array, factor: float, step: Array, out: Array) -> None:
    """out = x + factor step."""
    for j in range(len(x)):
        out[j] = x[j] + factor * np.float64(step[j])


@_chunked
def scaled_pair(old: Array, new: Array, l2: Array, factor: float, step: Array, out: Array) -> None:
    """out = factor (new - old) + l2 step, for gradients `old` and `new`."""
    for j in range(len(out)):
        out[j] = factor * (new[j] - old[j]) + l2[j] * step[j]


def first_loop(v: Array, pairs: Sequence[Pair]) -> list[Any]:
    """Of L-BFGS's two, in place. Returns the weights that the second needs."""
    weights = []
    for move, change, product in reversed(pairs):
        weights.append(dot(move, v) / product)
        add_scaled(v, -weights[-1], change)
    return weights


def second_loop(v: Array, pairs: Sequence[Pair], weights: list[Any]) -> None:
    for move, change, product in pairs:
        add_scaled(v, weights.pop() - dot(change, v) / product, move)


def restricted_pairs(chosen: Array, pairs: Sequence[Pair]) -> list[Pair]:
    """With only the entries `chosen`."""
    own = ((move[chosen], change[chosen]) for move, change, _ in pairs)
    return [(move, change, dot(move, change)) for move, change in own]
