"""The user's description of a finite sum."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import numpy as np

from distcat.arrays import Array
from distcat.errors import InputError, check_range
from distcat.problems.finite_sum.autodiff import Autodiff, needing
from distcat.problems.finite_sum.layout import Layout


@dataclass(frozen=True, eq=False)
class FiniteSum:
    """Any smooth model, as a `loss` for `fit`: f(parameters) = sum_i s_i f_i(parameters) / sum_i s_i.

    Parameters
    ----------
    function : callable
        ``function(parameters, X, y, weight, xp)`` returns the sum of ``weight[i] * f_i`` over a batch
        of rows, and its gradient in the form of `parameters`, any entry of which may be a
        `SparseGradient`. The arrays belong to the module `xp`: NumPy, or CuPy on a GPU. `X` is a CSR
        matrix if the data is sparse. `y` holds the targets, with text labels as their index in sorted
        order, or is None if the data has none.
    start : array-like, or dict of array-like
        The first iterate, which also gives the parameters their form.
    convex : bool
        Whether every f_i is convex. Only then can the fit get a duality gap.
    minimum : float
        A lower bound on f. A gap without an L2 penalty needs a finite one.
    dtype : float32 or float64, optional
        Of all the arrays that the function gets. Default: float64, but for `X`, which keeps the data's.
    max_rows : int, optional
        The most rows in one call, which bounds the function's memory. Default: 16,384.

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
    dtype: Any = None
    max_rows: int | None = None

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(f"A FiniteSum's first argument must be a function, not {self.function!r}.")
        if not isinstance(self.minimum, Real) or not self.minimum < math.inf:
            raise InputError(f"minimum is a lower bound on the sum, so it cannot be {self.minimum!r}.")
        if self.dtype is not None and not _is_float(self.dtype):
            raise InputError(f"dtype must be np.float32 or np.float64, not {self.dtype!r}.")
        check_range("max_rows", self.max_rows, at_least=1, whole=True)
        if not len(self.flatten(self.start, "start")):
            raise InputError("start is empty. Give at least one parameter.")

    @classmethod
    def from_torch(cls, module: Any, loss: Callable[..., Any], **options: Any) -> "FiniteSum":
        """The mean of ``loss(module(X), y)`` over the rows, with gradients by PyTorch on the worker's device.

        It copies the module as it is now, in evaluation mode. The parameters are those that require a
        gradient, under PyTorch's names. `restore` puts the fitted ones back.

        Parameters
        ----------
        module : torch.nn.Module
            Of float32 or float64.
        loss : callable
            One of PyTorch's, or any function of a batch's outputs and targets. Targets are floats, unless
            PyTorch's loss wants class indices. If the data has none, they are the rows themselves.
        **options
            `convex`, `minimum` and `max_rows`, as for `FiniteSum`.
        """
        with needing("torch"):
            from distcat.problems.finite_sum.torch_module import TorchModule
        function = TorchModule(module, loss)
        return cls(function, function.named(module), dtype=function.dtype, **options)

    @classmethod
    def from_jax(cls, function: Callable[..., Any], parameters: Any, **options: Any) -> "FiniteSum":
        """The mean of ``function(parameters, X, y)`` over the rows, compiled and differentiated by JAX.

        Parameters
        ----------
        function : callable
            Returns each row's loss, or their mean or sum. `y` holds floats, or is None.
        parameters : pytree of float arrays
            The first iterate. A leaf is named by its path, as in "layers.0.w". `restore` gives the fitted
            ones in this form.
        **options
            `convex`, `minimum` and `max_rows`, as for `FiniteSum`.
        """
        with needing("jax"):
            from distcat.problems.finite_sum.jax_function import JaxFunction
        compiled = JaxFunction(function, parameters)
        return cls(compiled, compiled.named(parameters), dtype=compiled.dtype, **options)

    def restore(self, fitted: Any) -> Any:
        """The parameters of a fitted or loaded sum, in the form that this one was made from.

        From PyTorch, they are written into the module, which is returned. From JAX, they are a new pytree.
        """
        given = getattr(fitted, "parameters", fitted) if hasattr(fitted, "objective") else fitted
        parameters = self.layout.unflatten(self.flatten(given, "The fitted sum"))
        return self.function.restore(parameters) if isinstance(self.function, Autodiff) else parameters

    @property
    def layout(self) -> Layout:
        return Layout.of(self.start, "start")

    def flatten(self, parameters: Any, what: str) -> Array:
        """Finite parameters in the start's form, or their module or pytree, end to end on the host."""
        named = self.function.named(parameters) if isinstance(self.function, Autodiff) else parameters
        if not np.isfinite(x := self.layout.flatten(named, what)).all():
            raise InputError(f"{what} holds NaN or infinity. Give finite parameters.")
        return x

    @property
    def name(self) -> str:
        """Shown in results."""
        return getattr(self.function, "__name__", type(self.function).__name__)


def _is_float(dtype: Any) -> bool:
    try:
        return np.dtype(dtype) in (np.float32, np.float64)
    except TypeError:
        return False
