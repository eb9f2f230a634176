"""Losses on a linear prediction. They see predictions and targets, never the matrix."""

from __future__ import annotations

import dis
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from distcat.arrays import Array
from distcat.errors import InputError

Formula = Callable[[float, float, float], tuple[float, float, float]]


@dataclass(frozen=True)
class Loss:
    """A differentiable loss of one prediction `z` and one target `y`.

    Parameters
    ----------
    name : str
        Shown in results and stored in models.
    formula : callable
        `formula(z, y, a)` returns the loss and its first and second derivatives in `z`, where `a`
        is `parameter`. Numba compiles it, so it may use `math` and plain arithmetic, and cannot
        raise. The second derivative only steers the steps: a positive estimate is enough.
    smoothness : float, optional
        A bound on the second derivative, if there is one.
    parameter : float
        Passed to `formula` as `a`.
    binary : bool
        The targets are two classes, and `formula` sees them as -1 and +1.
    convex : bool
        Whether the loss is convex in `z`. Only a convex loss gets a duality gap; its conjugate
        follows from `formula` by the Fenchel-Young equality.
    minimum : float
        A lower bound on the loss. A gap without an L2 penalty needs a finite one.
    cuda : str, optional
        CUDA C++ statements that set the doubles `value`, `derivative` and `curvature` from
        `z`, `y` and `a`.

    Examples
    --------
    >>> def pseudo_huber(z, y, a):
    ...     root = math.sqrt(1 + (z - y) ** 2)
    ...     return root - 1, (z - y) / root, root**-3
    >>> loss = Loss("pseudo-huber", pseudo_huber, smoothness=1.0, convex=True, minimum=0.0)
    """

    name: str
    formula: Formula | None  # None for the multinomial loss, which the kernels hold themselves
    smoothness: float | None = None
    parameter: float = 0.0
    binary: bool = False
    convex: bool = False
    minimum: float = -math.inf
    cuda: str | None = None

    # What follows is for the built-in losses to override.
    multiclass = False
    quadratic = False  # its curvature is the same everywhere
    lowest_target = -math.inf
    separable = False  # without a penalty, separable classes leave it with no minimiser

    def __post_init__(self) -> None:
        if not isinstance(self.name, str):
            raise InputError(f"A loss's first argument is its name, a string, not {self.name!r}.")
        if self.smoothness is not None:
            _check_positive("A loss's smoothness", self.smoothness)
        if not (isinstance(self.parameter, Real) and isinstance(self.minimum, Real)):
            raise InputError("A loss's parameter and minimum must each be one number.")
        if not self.minimum < math.inf:
            raise InputError(f"A loss's minimum is a lower bound, so it cannot be {self.minimum}.")
        if self.formula is not None:
            _check_formula(self.formula)

    @property
    def classifies(self) -> bool:
        return self.binary or self.multiclass

    def link(self, mean: Array) -> Array:
        """A good constant prediction, from the mean target or the shares of the classes."""
        return np.zeros_like(mean)

    def response(self, scores: Array) -> Array:
        """The expected target, or the probabilities of the classes, for given predictions."""
        return scores


def _check_positive(name: str, value: float) -> None:
    if not isinstance(value, Real) or not 0 < value < math.inf:
        raise InputError(f"{name} must be positive and finite, not {value}.")


def _check_formula(formula: Formula) -> None:
    code = getattr(getattr(formula, "py_func", formula), "__code__", None)
    if code is None or code.co_argcount != 3:
        raise InputError(f"A loss's formula must be a plain function of (z, y, a), not {formula!r}.")
    # Compiled code would print the exception and go on with zeros.
    if any(instruction.opname == "RAISE_VARARGS" for instruction in dis.get_instructions(code)):
        raise InputError("A loss's formula cannot raise or assert. Return math.inf where it is undefined.")


def _squared(z: float, y: float, a: float) -> tuple[float, float, float]:
    return (z - y) ** 2 / 2, z - y, 1.0


def _huber(z: float, y: float, a: float) -> tuple[float, float, float]:
    r = z - y
    if abs(r) <= a:
        return r * r / 2, r, 1.0
    # The true curvature, zero, would leave a metric singular when few residuals are small.
    return a * (abs(r) - a / 2), math.copysign(a, r), 0.25 * a / abs(r)


def _logistic(z: float, y: float, a: float) -> tuple[float, float, float]:
    e = math.exp(-abs(z))
    p = 1 / (1 + e)
    wrong = p if y * z < 0 else e * p
    return math.log1p(e) + max(-y * z, 0.0), -y * wrong, e * p * p


def _squared_hinge(z: float, y: float, a: float) -> tuple[float, float, float]:
    shortfall = max(1 - y * z, 0.0)
    return shortfall * shortfall, -2 * y * shortfall, 2.0 if shortfall > 0 else 0.0


def _poisson(z: float, y: float, a: float) -> tuple[float, float, float]:
    if y == 0:
        mean = math.exp(z)
        return mean, mean, mean
    # Half the deviance, in a form that does not cancel near its minimum.
    t = z - math.log(y)
    excess = math.expm1(t)
    return y * (excess - t), y * excess, y * (excess + 1)


def _cauchy(z: float, y: float, a: float) -> tuple[float, float, float]:
    t = (z - y) / a
    # The true curvature turns negative. This is that of the parabola which touches the loss from above.
    curvature = 2 / (1 + t * t)
    return a * a * math.log1p(t * t), curvature * (z - y), curvature


class _Residual(Loss):
    def link(self, mean: Array) -> Array:
        return mean


class _Squared(_Residual):
    quadratic = True


class _Logistic(Loss):
    separable = True

    def link(self, mean: Array) -> Array:
        return np.log(mean[1:] / mean[:1])

    def response(self, scores: Array) -> Array:
        return np.exp(-np.logaddexp(0, np.stack([scores, -scores], axis=-1)))


class _Multinomial(Loss):
    multiclass = True
    separable = True

    def link(self, mean: Array) -> Array:
        return np.log(mean) - np.log(mean).mean()

    def response(self, scores: Array) -> Array:
        odds = np.exp(scores - scores.max(axis=-1, keepdims=True))
        return odds / odds.sum(axis=-1, keepdims=True)


class _Poisson(Loss):
    lowest_target = 0.0

    def link(self, mean: Array) -> Array:
        return np.log(np.where(mean > 0, mean, 1.0))

    def response(self, scores: Array) -> Array:
        return np.exp(scores)


_CONVEX = (
    _Squared(
        "squared",
        _squared,
        smoothness=1.0,
        cuda="derivative = z - y; value = derivative * derivative / 2; curvature = 1;",
    ),
    _Logistic(
        "logistic",
        _logistic,
        smoothness=0.25,
        binary=True,
        cuda="""double e = exp(-fabs(z)), p = 1 / (1 + e);
            value = log1p(e) + fmax(-y * z, 0.0);
            derivative = -y * (y * z < 0 ? p : e * p);
            curvature = e * p * p;""",
    ),
    _Multinomial("multinomial", None, smoothness=0.5),
    _Poisson(
        "poisson",
        _poisson,
        cuda="""if (y == 0) { value = derivative = curvature = exp(z); } else {
            double t = z - log(y), excess = expm1(t);
            value = y * (excess - t); derivative = y * excess; curvature = y * (excess + 1); }""",
    ),
    _Residual(
        "huber",
        _huber,
        smoothness=1.0,
        parameter=1.35,
        cuda="""double r = z - y;
            if (fabs(r) <= a) { value = r * r / 2; derivative = r; curvature = 1; } else {
            value = a * (fabs(r) - a / 2); derivative = copysign(a, r); curvature = 0.25 * a / fabs(r); }""",
    ),
    Loss(
        "squared_hinge",
        _squared_hinge,
        smoothness=2.0,
        binary=True,
        cuda="""double shortfall = fmax(1 - y * z, 0.0);
            value = shortfall * shortfall; derivative = -2 * y * shortfall;
            curvature = shortfall > 0 ? 2 : 0;""",
    ),
)

LOSSES: dict[str, Loss] = {loss.name: replace(loss, convex=True, minimum=0.0) for loss in _CONVEX}
LOSSES["cauchy"] = _Residual(
    "cauchy",
    _cauchy,
    smoothness=2.0,
    parameter=1.0,
    minimum=0.0,
    cuda="""double t = (z - y) / a;
        curvature = 2 / (1 + t * t); value = a * a * log1p(t * t); derivative = curvature * (z - y);""",
)


def huber(threshold: float) -> Loss:
    """Huber's loss: r^2/2 for a residual r within `threshold`, and linear beyond it."""
    _check_positive("Huber's threshold", threshold)
    return replace(LOSSES["huber"], parameter=float(threshold))


def cauchy(scale: float) -> Loss:
    """scale^2 log(1 + (r / scale)^2) for a residual r: it all but ignores outliers, and is not convex."""
    _check_positive("The Cauchy loss's scale", scale)
    return replace(LOSSES["cauchy"], parameter=float(scale))


def as_loss(loss: str | Loss) -> Loss:
    if isinstance(loss, Loss):
        if loss.formula is None and not loss.multiclass:
            raise InputError(f"The loss {loss.name!r} has no formula; files hold none. Pass the original.")
        return loss
    if hasattr(loss, "__array__") and not isinstance(loss, str):
        raise InputError('The loss is an array. Write fit(distcat.Dataset(X, y), loss="squared").')
    if not isinstance(loss, str) or loss not in LOSSES:
        raise InputError(f"Unknown loss {loss!r}. Choose one of {', '.join(LOSSES)}, or pass a Loss.")
    return LOSSES[loss]
