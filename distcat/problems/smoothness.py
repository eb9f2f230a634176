"""Measure smoothness where no formula gives it."""

import math
from collections.abc import Callable

import numpy as np

from distcat.arrays import Array, is_on_device, module_of
from distcat.kernels.vectors import norm

PROBE = 1e-5  # the length of a finite difference, relative to x: about the cube root of float64's epsilon


def power_method(
    change: Callable[[Array], Array], x: Array, rng: np.random.Generator, steps: int = 5, growth: float = 0.0
) -> float:
    """About the Hessian's norm at x, from below. `change(z)` is the gradient at z less that at x.

    It stops early once a step multiplies the estimate by `growth` or less. It is 0 if the function is
    flat there, or overflows.
    """
    distance = PROBE * (1 + norm(x))
    direction, length = _any_direction(x, rng), 0.0
    for _ in range(steps):
        direction = change(x + distance / (length or norm(direction)) * direction)
        previous, length = length, norm(direction)
        if not growth * previous < length < math.inf:
            break
    return length / distance if length < math.inf else 0.0


def _any_direction(x: Array, rng: np.random.Generator) -> Array:
    """On a GPU it is a chirp, which is as good a start as noise, and takes no draws from the host."""
    if is_on_device(x):
        return np.sin((module_of(x).arange(len(x)) + rng.uniform(1, 100)) ** 2)
    return rng.standard_normal(len(x))
