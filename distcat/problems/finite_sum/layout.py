"""The form of a finite sum's parameters and gradients, beside the flat vector that solvers see."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from distcat.arrays import Array, beside, is_on_device, module_of, on_host
from distcat.data.scans import frozen
from distcat.errors import InputError
from distcat.kernels.cpu.primitives import lean_kernel

_GRADIENT = "The function's gradient"


@dataclass(frozen=True, eq=False)
class SparseGradient:
    """A gradient that is zero outside some rows of its parameter, as that of an embedding is.

    It stands for ``g = zeros_like(parameter); np.add.at(g, rows, values)``. List every row that the
    batch reads, even where its gradient is zero: an epoch keeps only those up to date.

    Parameters
    ----------
    rows : array of integers, shape (count,)
        Along the parameter's first axis. They may repeat.
    values : array, shape (count, *parameter.shape[1:])
    """

    rows: Any
    values: Any


Gradient = list[Any]
"""A checked array or `SparseGradient` for each entry of the parameters."""


@dataclass(frozen=True)
class Layout:
    names: tuple[str, ...] | None  # None for a bare array
    shapes: tuple[tuple[int, ...], ...]

    @staticmethod
    def of(parameters: Any, what: str) -> "Layout":
        if not isinstance(parameters, Mapping):
            return Layout(None, (_numbers(parameters, what).shape,))
        if not all(isinstance(name, str) for name in parameters):
            raise InputError(f"{what} has the keys {list(parameters)}. Name every entry with a string.")
        return Layout(tuple(parameters), tuple(_numbers(entry, what).shape for entry in parameters.values()))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @cached_property
    def spans(self) -> list[slice]:
        """Where each entry lies in the flat vector."""
        end = 0
        return [slice(end, end := end + math.prod(shape)) for shape in self.shapes]

    def unflatten(self, x: Any) -> Any:
        """Views of x, which may be on a device."""
        entries = [x[span].reshape(shape) for span, shape in zip(self.spans, self.shapes, strict=True)]
        return entries[0] if self.names is None else dict(zip(self.names, entries, strict=True))

    def flatten(self, parameters: Any, what: str) -> Array:
        """A new host vector. `what` names the argument, should it have another layout."""
        x = np.empty(self.size)
        for span, (name, entry, shape) in zip(self.spans, self._entries(parameters, what), strict=True):
            x[span] = on_host(_shaped(entry, shape, what, name)).ravel()
        return x

    def gradient(self, given: Any) -> Gradient:
        """What a user's function has returned, checked."""
        return [
            (_sparse if isinstance(entry, SparseGradient) else _shaped)(entry, shape, _GRADIENT, name)
            for name, entry, shape in self._entries(given, _GRADIENT)
        ]

    def add(self, total: Array, gradient: Gradient) -> None:
        """total += gradient, at the cost of the entries that it lists."""
        for span, entry in zip(self.spans, gradient, strict=True):
            if isinstance(entry, SparseGradient):
                _add_rows(total[span], beside(total, entry.rows), beside(total, entry.values))
            else:
                view = total[span]
                view += beside(total, entry).ravel()

    def support(self, gradient: Gradient, like: Array) -> Array:
        """The indices that it lists, once each, in the module of `like`."""
        return np.concatenate(
            [
                span.start + _places(np.unique(beside(like, entry.rows)), shape)
                if isinstance(entry, SparseGradient)
                else module_of(like).arange(span.start, span.stop)
                for span, shape, entry in zip(self.spans, self.shapes, gradient, strict=True)
            ]
        )

    def _entries(self, given: Any, what: str) -> Iterator[tuple[str | None, Any, tuple[int, ...]]]:
        if self.names is None:
            if isinstance(given, Mapping):
                raise InputError(f"{what} is a dict, but the start is an array. Give both the same form.")
            yield None, given, self.shapes[0]
        elif not isinstance(given, Mapping) or given.keys() != set(self.names):
            raise InputError(f"{what} must be a dict with the start's keys, {list(self.names)}.")
        else:
            yield from zip(self.names, (given[name] for name in self.names), self.shapes, strict=True)


def numbers_in(gradient: Gradient) -> list[Array]:
    return [entry.values if isinstance(entry, SparseGradient) else entry for entry in gradient]


def _add_rows(total: Array, rows: Array, values: Array) -> None:
    if is_on_device(total):
        np.add.at(total, _places(rows, values.shape), values.astype(total.dtype, copy=False).ravel())
    elif values.size:
        _add_rows_on_host(
            total, frozen(np.ascontiguousarray(rows)), frozen(values.astype(float, copy=False).ravel())
        )


@lean_kernel
def _add_rows_on_host(total: Array, rows: Array, values: Array) -> None:
    width = len(values) // len(rows)
    for i in range(len(rows)):
        for k in range(width):
            total[rows[i] * width + k] += values[i * width + k]


def _places(rows: Array, shape: tuple[int, ...]) -> Array:
    """The flat indices of these rows' entries."""
    width = math.prod(shape[1:])
    return rows if width == 1 else (rows[:, None] * width + module_of(rows).arange(width)).ravel()


def _numbers(entry: Any, what: str) -> Array:
    """CuPy's arrays stay on their device, and all others come to the host."""
    if not (isinstance(entry, np.ndarray) or is_on_device(entry)):
        try:
            entry = np.asarray(entry.detach().cpu() if hasattr(entry, "detach") else entry)  # PyTorch's
        except (TypeError, ValueError):
            entry = np.asarray(None)
    if entry.dtype.kind not in "biuf":
        raise InputError(f"{what} must be an array of real numbers, or a dict of such arrays.")
    return entry if is_on_device(entry) else np.asarray(entry)  # not a subclass, such as np.matrix


def _where(what: str, name: str | None) -> str:
    return what if name is None else f"{what}[{name!r}]"


def _shaped(entry: Any, shape: tuple[int, ...], what: str, name: str | None) -> Array:
    if (array := _numbers(entry, what)).shape != shape:
        raise InputError(f"{_where(what, name)} has shape {array.shape}. Give it the start's shape, {shape}.")
    return array


def _sparse(entry: SparseGradient, shape: tuple[int, ...], what: str, name: str | None) -> SparseGradient:
    rows, values = _numbers(entry.rows, what), _numbers(entry.values, what)
    if not shape or rows.ndim != 1 or rows.dtype.kind not in "iu" or values.shape != rows.shape + shape[1:]:
        raise InputError(
            f"{_where(what, name)} has {rows.dtype} rows of shape {rows.shape}, and values of shape "
            f"{values.shape}. Give a vector of integers, and for each a row of the start's {shape}."
        )
    if rows.size and ((rows < 0) | (rows >= shape[0])).any():
        wrong = int(rows.min() if rows.min() < 0 else rows.max())
        raise InputError(f"{_where(what, name)} names row {wrong}. Number them from 0 to {shape[0] - 1}.")
    return SparseGradient(rows.astype(np.int64, copy=False), values)
