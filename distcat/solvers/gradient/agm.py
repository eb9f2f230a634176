"""Nesterov's accelerated gradient method, as an approximate proximal point method (Ahn and Sra 2022)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from distcat.arrays import Array
from distcat.errors import InputError, check_choice, check_positive, check_range, has_methods
from distcat.problems.penalty import feasible
from distcat.problems.problem import Evaluation, Problem
from distcat.solvers.gradient.line_search import doublings, is_majorised
from distcat.solvers.gradient.smoothness import fixed_smoothness
from distcat.solvers.monitoring import monitor
from distcat.solvers.protocols import Traits

PARENTS = "lower-model", "upper-model"
VARIANTS = ("gradient", "similar-triangles", "entropy", *PARENTS)


class AGMState(NamedTuple):
    point: Evaluation  # x_k
    y: Evaluation
    v: Array
    k: int
    L: float

    @property
    def figures(self) -> dict[str, Any]:
        return {"L": self.L}


class Bregman(Protocol):
    """A function phi, whose divergence is D(u, v) = phi(u) - phi(v) - <grad phi(v), u - v>.

    It must be 1-strongly convex in the Euclidean norm, or in that of a further method `squared_norm(move)`.
    """

    def gradient(self, x: Array) -> Array:
        """Of phi."""

    def inverse(self, p: Array, step: float) -> Array:
        """argmin_u phi(u) - <p, u> + step g(u), where g is the whole penalty."""


@dataclass(frozen=True)
class AGM:
    """A proximal point step of length h on f's lower model moves v; one on its upper model moves x.

        y = w v + (1 - w) x,    w = 1 / (1 + L h_k),    h_0 = 0
        v <- argmin_u <grad f(y), u> + g(u) + D(u, v) / h_{k+1}

    Parameters
    ----------
    variant : {"gradient", "similar-triangles", "entropy", "lower-model", "upper-model"} or Bregman
        "gradient": D is half the squared distance, and x is a proximal gradient step from y.
        "similar-triangles": x <- w v + (1 - w) x instead, which takes no second prox (Tseng 2008).
        "entropy": similar triangles with the Kullback-Leibler divergence, on the simplex. L is then
        measured in the l1 norm, where it may be smaller by a factor of the dimension. A `Bregman`
        function of your own takes the entropy's place, and gets the columns as they are.
        "lower-model" and "upper-model" are AGM's parents, which use one model alone. They are
        proximal gradient steps of length h and 1 / (L + 1 / h).
    L : float, optional
        Where the line search starts. Default: from a power iteration.
    step_size : float or callable, optional
        h_k, as a number or a function of k = 1, 2, ... Default: k / (2 L); or for "lower-model", 1 / L.
    """

    variant: str | Bregman = "gradient"
    L: float | None = None
    step_size: float | Callable[[int], float] | None = None
    _exact: bool = field(default=False, kw_only=True, repr=False)  # as published

    def __post_init__(self) -> None:
        if not has_methods(self.variant, "gradient", "inverse"):
            check_choice("variant, unless an object with `gradient` and `inverse`,", self.variant, VARIANTS)
        check_range("L", self.L, above=0)
        if not callable(self.step_size):
            check_range("step_size", self.step_size, above=0)

    @property
    def traits(self) -> Traits:
        is_named = isinstance(self.variant, str)
        return Traits(name="agm", convex=False, centred=is_named, scaled=is_named, on_device=is_named)

    def as_published(self) -> "AGM":
        return replace(self, _exact=True)

    def start(self, problem: Problem, x: Array) -> AGMState:
        if not (problem.penalty.convex or self.variant in PARENTS):
            raise InputError("AGM's ever longer proximal steps need a convex penalty. Use rwapg or napg.")
        L = self.L or (fixed_smoothness(problem) if self._exact else problem.smoothness())
        if self.variant == "entropy":
            x = _Entropy(problem).interior(x)
            L = L if self.L or self._exact else L / problem.size  # the least that it can be in the l1 norm
        [point] = problem.evaluate(x)
        return AGMState(point, point, x, 0, L)

    def steps(self, problem: Problem, state: AGMState) -> Iterator[AGMState]:
        geometry = _Euclidean(problem) if isinstance(self.variant, str) else _Mirror(problem, self.variant)
        geometry = _Entropy(problem) if self.variant == "entropy" else geometry
        step = self._parent_step if self.variant in PARENTS else self._step
        while True:
            yield (state := step(problem, geometry, state))

    def _step(self, problem: Problem, geometry: "_Euclidean", state: AGMState) -> AGMState:
        x, y, k, added = state.point.x, state.y, state.k, geometry.added_smoothness
        for L in doublings(state.L):
            v = geometry.step(state.v, y, self._h(k + 1, L + added))
            if self.variant == "gradient":
                z = geometry.step(y.x, y, 1 / L)
            else:  # z is feasible, but for rounding
                z = feasible(problem.penalty, x + self._w(k, state.L + added) * (v - x))
            ahead = z + self._w(k + 1, L + added) * (v - z)
            if self._exact:
                return AGMState(monitor(problem, z), problem.evaluate(ahead)[0], v, k + 1, L)
            x_next, y_next = problem.evaluate(z, ahead)
            if y_next.is_finite and is_majorised(x_next, y, L, geometry.squared_norm(z - y.x)):
                break
            if self.step_size is not None and not y_next.is_finite:  # which a larger L need not mend
                return AGMState(y_next, y_next, v, k + 1, L)
        return AGMState(x_next, y_next, v, k + 1, L)

    def _parent_step(self, problem: Problem, geometry: "_Euclidean", state: AGMState) -> AGMState:
        x, is_lower = state.point, self.variant == "lower-model"
        for L in doublings(state.L):
            h = self._h(state.k + 1, L)
            [z] = problem.evaluate(geometry.step(x.x, x, h if is_lower else 1 / (L + 1 / h)))
            if self._exact or (is_lower and self.step_size is not None) or is_majorised(z, x, L):
                break
        return AGMState(z, z, z.x, state.k + 1, L)

    def _h(self, k: int, L: float) -> float:
        if not callable(self.step_size):
            return self.step_size or (1 / L if self.variant == "lower-model" else k / (2 * L))
        check_positive(f"step_size({k})", h := self.step_size(k))
        return h

    def _w(self, k: int, L: float) -> float:
        return 1 / (1 + L * self._h(k, L)) if k else 1.0


class _Euclidean:
    added_smoothness = 0.0

    def __init__(self, problem: Problem) -> None:
        self.penalty = problem.penalty

    def step(self, v: Array, y: Evaluation, h: float) -> Array:
        return self.penalty.prox(v - h * y.gradient, h)

    def squared_norm(self, move: Array) -> float:
        return float(move @ move)


class _Mirror(_Euclidean):
    def __init__(self, problem: Problem, function: Bregman) -> None:
        self.penalty, self._function = problem.penalty, function

    def step(self, v: Array, y: Evaluation, h: float) -> Array:
        u = np.asarray(self._function.inverse(self._function.gradient(v.copy()) - h * y.gradient, h), float)
        if u.shape != v.shape:
            raise InputError(
                f"The Bregman function's inverse gave shape {u.shape}. Return that of x, {v.shape}."
            )
        return u

    def squared_norm(self, move: Array) -> float:
        return float(getattr(self._function, "squared_norm", super().squared_norm)(move))


class _Entropy(_Euclidean):
    """The entropy on each simplex, and half the square of any intercept. An L2 penalty is counted in f."""

    def __init__(self, problem: Problem) -> None:
        if problem.penalty.simplices is None:
            raise InputError("The entropy needs the simplex. Give penalty=Simplex(), or use another variant.")
        self.shape, self.order, self.total = problem.penalty.simplices
        self.size, self.added_smoothness = int(np.prod(self.shape)), problem.penalty.mu

    def interior(self, x: Array) -> Array:
        """x, or a point near it with no zero, since the steps multiply."""
        w, rest = self._split(x)
        return x if float(w.min()) > 0 else self._join(np.maximum(w, 1e-3 * self.total / w.shape[-1]), rest)

    def step(self, v: Array, y: Evaluation, h: float) -> Array:
        (w, rest), (slope, rest_slope) = self._split(v), self._split(y.gradient)
        exponent = np.log(w) - h / self.total * (slope + self.added_smoothness * self._split(y.x)[0])
        # An entry that underflowed to 0 could never return.
        odds = np.exp(np.maximum(exponent - exponent.max(axis=-1, keepdims=True), -600))
        return self._join(odds, rest - h * rest_slope)

    def squared_norm(self, move: Array) -> float:
        w, rest = self._split(move)
        return float((np.abs(w).sum(axis=-1) ** 2).sum() + rest @ rest)

    def _split(self, x: Array) -> tuple[Array, Array]:
        return x[: self.size].reshape(self.shape, order=self.order), x[self.size :]

    def _join(self, odds: Array, rest: Array) -> Array:
        w = odds * (self.total / odds.sum(axis=-1, keepdims=True))
        return np.concatenate([w.ravel(self.order), rest])
