"""Backtracking on a subproblem. Each trial is a round."""

from __future__ import annotations

import math
from collections.abc import Callable

from distcat.arrays import Array
from distcat.inner.subproblem import Subproblem
from distcat.problem import ROUNDING, Evaluation


def backtrack(
    subproblem: Subproblem,
    at: Evaluation,
    path: Callable[[float], Array],
    evaluate: Callable[[Array], Evaluation],
) -> tuple[Evaluation, float]:
    """The first `path(t)`, from t = 1 down, that meets Armijo's rule, and that t; or `at` and 0."""
    penalty = subproblem.problem.penalty
    value, gradient = subproblem.value(at), subproblem.gradient(at)
    noise, t = ROUNDING * abs(value), 1.0
    for _ in range(25):
        x = path(t)
        predicted = min(float(gradient @ (x - at.x)) + penalty.value(x) - (at.objective - at.loss), 0.0)
        trial = evaluate(x)
        change = subproblem.value(trial) - value
        if change <= 1e-4 * predicted + noise:
            return trial, t
        if change <= 100 * noise:
            break
        parabola = -predicted / (2 * (change - predicted)) if change < math.inf else 0.0
        t *= min(max(parabola, 0.03), 0.5)
    return at, 0.0
