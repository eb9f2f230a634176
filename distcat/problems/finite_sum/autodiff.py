"""What the adapters for libraries of automatic differentiation share."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from distcat.errors import InputError


class Autodiff(ABC):
    """A `FiniteSum`'s function, made from a model that keeps its parameters in a form of its own."""

    dtype: Any

    @abstractmethod
    def __call__(self, parameters: Any, X: Any, y: Any, weight: Any, xp: Any) -> tuple[Any, Any]: ...

    @abstractmethod
    def named(self, model: Any) -> Any:
        """Parameters in the library's form, as new host arrays by name. All else is left as it is."""

    @abstractmethod
    def restore(self, parameters: Any) -> Any:
        """The inverse of `named`."""


@contextmanager
def needing(library: str) -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        if error.name != library:
            raise
        raise InputError(f"from_{library} needs the package {library}. Install distcat[{library}].") from None


def check_losses(shape: tuple[int, ...], rows: int, outputs: tuple[int, ...]) -> None:
    """A row may have several losses. `outputs` is a shape that would explain a square of them."""
    if shape[:1] != (rows,):
        raise InputError(
            f"For {rows} rows, the loss has shape {tuple(shape)}. Return one for each row, or their mean."
        )
    if rows > 1 and shape == (rows, rows) != outputs:
        raise InputError(
            f"For {rows} rows, the loss has shape {tuple(shape)}, as when a column meets a vector. "
            "Give the outputs and the targets one shape."
        )


def check_total(whole: float, total: float, size: float, rows: int) -> None:
    """`whole` is a batch's loss. Its rows' losses, each found alone, add up to `total`."""
    if min(abs(whole - total), abs(whole * rows - total)) > 1e-3 * size + 1e-6 * rows:
        raise InputError(
            "The loss of a batch is neither the mean nor the sum of its rows' losses. Return one loss "
            "for each row, and give any penalty to fit."
        )
