"""Checks of a method's settings, and of the problem that it is given."""

from __future__ import annotations

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

from distcat.errors import InputError
from distcat.problem import Problem


def check_range(
    name: str,
    value: Any,
    *,
    above: float = -math.inf,
    at_least: float = -math.inf,
    below: float = math.inf,
    at_most: float = math.inf,
    whole: bool = False,
) -> None:
    """Refuse all but None, which asks for the default, and a finite number within the limits."""
    if value is None:
        return
    is_number = isinstance(value, Integral if whole else Real) and not isinstance(value, bool)
    if not (is_number and above < value < below and at_least <= value <= at_most):
        limits = {"above": above, "at least": at_least, "below": below, "at most": at_most}
        words = " and ".join(f"{word} {limit:g}" for word, limit in limits.items() if math.isfinite(limit))
        raise InputError(f"{name} must be a {'whole' if whole else 'finite'} number, {words}, not {value!r}.")


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")


def check_methods(name: str, value: Any, *methods: str) -> None:
    if not has_methods(value, *methods):
        wanted = " and ".join(f"`{method}`" for method in methods)
        raise InputError(f"{name} must be an object with the methods {wanted}, not {value!r}.")


def has_methods(value: Any, *methods: str) -> bool:
    return not isinstance(value, type) and all(callable(getattr(value, name, None)) for name in methods)


def check_convex(problem: Problem, method: str) -> None:
    if not (problem.convex and problem.penalty.convex):
        raise InputError(f"{method} needs a convex loss and penalty. Use 4wd-catalyst instead.")
