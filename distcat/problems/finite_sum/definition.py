"""The user's description of a finite sum, and the form of its parameters."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import numpy as np

from distcat.arrays import Array
from distcat.errors import InputError


@dataclass(frozen=True)
class Layout:
    names: tuple[str, ...] | None  # None for a bare array
    shapes: tuple[tuple[int, ...], ...]

    @staticmethod
    def of(parameters: Any, what: str) -> "Layout":
        if not isinstance(parameters, Mapping):
            return Layout(None, (_on_host(parameters, what).shape,))
        if not all(isinstance(name, str) for name in parameters):
            raise InputError(f"{what} has the keys {list(parameters)}. Name every entry with a string.")
        return Layout(tuple(parameters), tuple(_on_host(entry, what).shape for entry in parameters.values()))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def spans(self) -> Iterator[slice]:
        """Where each entry lies in the flat vector."""
        end = 0
        for shape in self.shapes:
            yield slice(end, end := end + math.prod(shape))

    def unflatten(self, x: Any) -> Any:
        """Views of x, which may be on a device."""
        entries = [x[span].reshape(shape) for span, shape in zip(self.spans(), self.shapes, strict=True)]
        return entries[0] if self.names is None else dict(zip(self.names, entries, strict=True))

    def flatten(self, parameters: Any, what: str) -> Array:
        """A new host vector. `what` names the argument, should it have another layout."""
        given = list(parameters) if isinstance(parameters, Mapping) else None
        if self.names is None and given is not None:
            raise InputError(f"{what} is a dict, but the start is an array. Give both the same form.")
        if self.names is not None and set(given or ()) != set(self.names):
            raise InputError(f"{what} must be a dict with the start's keys, {list(self.names)}.")
        x = np.empty(self.size)
        for name, span, shape in zip(self.names or [None], self.spans(), self.shapes, strict=True):
            entry = _on_host(parameters if name is None else parameters[name], what)
            if entry.shape != shape:
                where = what if name is None else f"{what}[{name!r}]"
                raise InputError(f"{where} has shape {entry.shape}. Give it the start's shape, {shape}.")
            x[span] = entry.ravel()
        return x


def _on_host(entry: Any, what: str) -> Array:
    if hasattr(entry, "__cuda_array_interface__"):
        entry = entry.get()
    try:
        array = np.asarray(entry)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "biuf":
        raise InputError(f"{what} must be an array of real numbers, or a dict of such arrays.")
    return array


@dataclass(frozen=True, eq=False)
class FiniteSum:
    """Any smooth model, as a `loss` for `fit`: f(parameters) = sum_i s_i f_i(parameters) / sum_i s_i.

    Parameters
    ----------
    function : callable
        ``function(parameters, X, y, weight, xp)`` returns the sum of ``weight[i] * f_i`` over a batch
        of rows, and its gradient in the form of `parameters`. The arrays belong to the module `xp`:
        NumPy, or CuPy on a GPU. `X` is a CSR matrix if the data is sparse. `y` holds the targets,
        with text labels as their index in sorted order, or is None if the data has none.
    start : array-like, or dict of array-like
        The first iterate, which also gives the parameters their form.
    convex : bool
        Whether every f_i is convex. Only then can the fit get a duality gap.
    minimum : float
        A lower bound on f. A gap without an L2 penalty needs a finite one.

    Examples
    --------
    >>> import distcat
    >>> def squares(w, X, y, weight, xp):
    ...     residual = X @ w - y
    ...     return weight @ residual**2 / 2, X.T @ (weight * residual)
    >>> loss = distcat.FiniteSum(squares, start=[0.0], convex=True)
    >>> data = distcat.Dataset([[1.0], [-1.0]], [2.0, -2.0])
    >>> distcat.fit(data, loss, l2=1.0).parameters.round(2)
    array([1.])
    """

    function: Callable[..., tuple[Any, Any]]
    start: Any
    _: KW_ONLY
    convex: bool = False
    minimum: float = -math.inf

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(f"A FiniteSum's first argument must be a function, not {self.function!r}.")
        if not isinstance(self.minimum, Real) or not self.minimum < math.inf:
            raise InputError(f"minimum is a lower bound on the sum, so it cannot be {self.minimum!r}.")
        if not self.layout.size or not np.isfinite(self.layout.flatten(self.start, "start")).all():
            raise InputError("start is empty, or holds NaN or infinity. Give finite parameters.")

    @property
    def layout(self) -> Layout:
        return Layout.of(self.start, "start")

    def flatten(self, parameters: Any, what: str) -> Array:
        """Finite parameters in the start's form, end to end. `what` names them in an error."""
        if not np.isfinite(x := self.layout.flatten(parameters, what)).all():
            raise InputError(f"{what} holds NaN or infinity. Give finite parameters.")
        return x

    @property
    def name(self) -> str:
        """Shown in results."""
        return getattr(self.function, "__name__", type(self.function).__name__)
