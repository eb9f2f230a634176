"""`check_prox`: test a user's penalty against what a prox is, and against what it declares."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from distcat.arrays import Array
from distcat.errors import InputError, check_number, is_number
from distcat.penalties import Penalty
from distcat.problems.composite import check_penalty, scalable_groups

_SIZES = 1e-3, 0.1, 1.0, 10.0, 1e3  # of the points tried: a kink or a bound of any usual size lies among them
_STEPS = 0.01, 0.3, 1.0, 5.0
_MOVES = 0.5, 0.05, 0.005  # from the prox to a rival, as shares of the way
_ENTRIES = 4  # that rivals move alone


def check_prox(penalty: Penalty, shape: int | tuple[int, ...], *, tol: float = 1e-6, seed: int = 0) -> float:
    """Raise `InputError` unless ``prox(w, step)`` minimises ``value(u) + |u - w|^2 / (2 step)``.

    It tries rivals to the prox at random points of many sizes, and tests the claims `convex`, `separable`
    and `conjugate`. Passing is evidence, not proof. A prox that is not convex need only beat near rivals.

    Parameters
    ----------
    penalty : Penalty
    shape : int or tuple of int
        Of the coefficients that it will see.
    tol : float
        Raise it for a prox that iterates.

    Returns
    -------
    float
        The largest relative error, which is at most `tol`.

    Examples
    --------
    >>> from distcat.penalties import Simplex
    >>> check_prox(Simplex(), 5) < 1e-6
    True
    """
    check_number("tol", tol)
    check_number("seed", seed, whole=True)
    check_penalty(penalty, 0.0, None)
    sides = tuple(shape) if isinstance(shape, tuple | list) else (shape,)
    if not sides or not all(is_number(side, whole=True) and side > 0 for side in sides):
        raise InputError(f"shape must be a positive whole number, or a tuple of them, not {shape!r}.")
    trial, worst = _Trial(penalty, sides, np.random.default_rng(int(seed))), 0.0
    for size, step in product(_SIZES, _STEPS):
        for error, fault in trial.errors(size, step):
            if not error <= tol:
                raise InputError(
                    f"{type(penalty).__name__} is off by {error:.2g}, for entries near {size:g} and "
                    f"step={step:g}: {fault}"
                )
            worst = max(worst, error)
    return worst


@dataclass
class _Trial:
    penalty: Any
    shape: tuple[int, ...]
    rng: np.random.Generator

    def errors(self, size: float, step: float) -> Iterator[tuple[float, str]]:
        w, other = size * self.rng.standard_normal((2, *self.shape))
        u, v, is_convex = self._prox(w, step), self._prox(other, step), getattr(self.penalty, "convex", False)
        if not math.isfinite(value := self._value(u)):
            yield math.inf, "its value is not finite at its own prox. Let a constraint allow for rounding."
        least = value + _square(u - w) / (2 * step)
        scale = abs(value) + _square(u - w) / step + 1e-6 * _square(w) / step
        for rival in self._rivals(w, u, v, step):
            if is_convex or _square(rival - u) <= _square(u - w) / 100:
                gain = least - self._value(rival) - _square(rival - w) / (2 * step)
                yield max(gain, 0) / scale, _NOT_LEAST
        if is_convex:
            yield (_square(u - v) - float(np.vdot(u - v, w - other))) / _square(w - other), _NOT_CONVEX
            ends = value, self._value(v)
            yield (self._value((u + v) / 2) - sum(ends) / 2) / (sum(map(abs, ends)) + scale), _NOT_CONVEX
        if np.ndim(declared := getattr(self.penalty, "separable", False)) or declared:
            is_kept = self._half_of_the_groups()
            mixed = self._prox(np.where(is_kept, w, other), np.where(is_kept, step, 3 * step))
            yield math.sqrt(_square((mixed - u) * is_kept) / (_square(w) + _square(u))), _NOT_SEPARABLE
        if is_convex and hasattr(self.penalty, "conjugate"):
            slope = (w - u) / step  # a subgradient at u, which rounding may leave just outside the domain
            shrunk = (
                float(self.penalty.conjugate(slope * (1 - margin))) for margin in (0, 1e-12, 1e-9, 1e-7)
            )
            found = next(filter(math.isfinite, shrunk), math.inf)
            wanted = float(np.vdot(slope, u)) - value
            yield abs(found - wanted) / (scale + abs(wanted)), _NOT_CONJUGATE

    def _rivals(self, w: Array, u: Array, v: Array, step: float) -> Iterator[Array]:
        """Where a constraint has few points near u, the prox itself finds some."""
        aims = [w, 2 * u - w, 0 * u, v, *(self._prox(w, factor * step) for factor in (0.25, 4.0))]
        for place in self.rng.integers(u.size, size=_ENTRIES):
            for sign in (1, -1):
                aims.append(u.copy())
                aims[-1].flat[place] += sign * np.abs(u - w).max()
        for aim, move in product(aims, _MOVES):
            yield (rival := u + move * (aim - u))
            if self._value(rival) == math.inf:
                yield self._prox(rival, 1e-30)

    def _half_of_the_groups(self) -> Array:
        if self.penalty.separable is True:
            return self.rng.random(self.shape) < 0.5
        groups = scalable_groups(self.penalty, self.shape[-1])
        return np.broadcast_to((self.rng.random(groups.max() + 1) < 0.5)[groups], self.shape)

    def _value(self, w: Array) -> float:
        if np.shape(value := self.penalty.value(w.copy())) != () or value is None:
            raise InputError(f"{type(self.penalty).__name__}.value must return one number. Sum its terms.")
        return float(value)

    def _prox(self, w: Array, step: Any) -> Array:
        name, declared = type(self.penalty).__name__, getattr(self.penalty, "separable", False)
        steps = np.broadcast_to(step, self.shape) if np.ndim(declared) or declared else step
        u = self.penalty.prox(w.copy(), steps)
        if np.shape(u) != self.shape or not np.isfinite(u).all():
            raise InputError(f"{name}.prox must return finite numbers in its argument's shape, {self.shape}.")
        return np.asarray(u, float)


def _square(v: Array) -> float:
    return float(np.vdot(v, v))


_NOT_LEAST = (
    "prox(w, step) must minimise value(u) + |u - w|^2 / (2 step), but another u does better. "
    "Give both one strength, and multiply a threshold by the step."
)
_NOT_CONVEX = (
    "it says that it is convex, but its value or prox is not that of a convex function. Remove the claim."
)
_NOT_SEPARABLE = (
    "it says that it is separable, but the prox of one group depends on others. Remove the claim."
)
_NOT_CONJUGATE = (
    "conjugate(v) must be the greatest v.w - value(w), but is not at a subgradient. Correct or remove it."
)
