"""The distribution whose deviance a loss halves. A row of weight w is the mean of w draws from it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit, gammaln, log_wright_bessel, xlogy

from distcat.arrays import Array
from distcat.losses import STORED, Loss


class Family(NamedTuple):
    """`a` is the loss's parameter, and `shape` a row's weight over the dispersion."""

    information: Callable[[Array, float], Array]  # of z and a: the loss's expected second derivative
    saturated: Callable[[Array, Array, float], Array]  # of y, shape and a: the log density if the mean is y
    has_dispersion: bool = False  # one that is estimated, and not 1


def _normal(y: Array, shape: Array, a: float) -> Array:
    return np.log(shape / (2 * np.pi)) / 2


def _certain(y: Array, shape: Array, a: float) -> Array:
    return np.zeros(len(y))


def _binomial(y: Array, shape: Array, a: float) -> Array:
    won, lost = shape * y, shape * (1 - y)
    return gammaln(shape + 1) - gammaln(won + 1) - gammaln(lost + 1) + xlogy(won, y) + xlogy(lost, 1 - y)


def _poisson(y: Array, shape: Array, a: float) -> Array:
    count = shape * y
    return xlogy(count, count) - count - gammaln(count + 1)


def _negative_binomial(y: Array, shape: Array, a: float) -> Array:
    count, size = shape * y, shape / a
    ways = gammaln(count + size) - gammaln(size) - gammaln(count + 1)
    return ways + xlogy(count, a * y) - (count + size) * np.log1p(a * y)


def _gamma(y: Array, shape: Array, a: float) -> Array:
    return shape * (np.log(shape) - 1) - gammaln(shape) - np.log(y)


def _tweedie(y: Array, shape: Array, a: float) -> Array:
    """A Poisson sum of gammas, whose series is Wright's function (Dunn and Smyth 2005)."""
    density, paid, index = np.zeros(len(y)), y > 0, (2 - a) / (a - 1)
    y, claims = y[paid], shape[paid] * y[paid] ** (2 - a) / (2 - a)
    series = log_wright_bessel(index, 0.0, claims * (index * claims) ** index)
    density[paid] = series - np.log(y) - claims * (1 + index)
    return density


def _share(z: Array, a: float) -> Array:
    return expit(z) * expit(-z)


def _one(z: Array, a: float) -> Array:
    return np.ones(len(z))


_FAMILIES = {
    "squared": Family(_one, _normal, True),
    "logistic": Family(_share, _certain),
    "multinomial": Family(_share, _certain),  # of a class's log odds
    "binomial": Family(_share, _binomial),
    "poisson": Family(lambda z, a: np.exp(z), _poisson),
    "gamma": Family(_one, _gamma, True),
    "tweedie": Family(lambda z, a: np.exp((2 - a) * z), _tweedie, True),
    "negative_binomial": Family(lambda z, a: expit(z + np.log(a)) / a, _negative_binomial),
}


def family_of(loss: Loss) -> Family | None:
    """None for a loss that is no likelihood, and for a user's own, whatever its name."""
    is_built_in = loss.name in _FAMILIES and loss.formula is STORED[loss.name].formula
    return _FAMILIES[loss.name] if is_built_in else None
