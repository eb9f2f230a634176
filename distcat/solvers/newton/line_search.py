"""Backtracking on a subproblem with an elastic net. Each trial is a round."""

import math
from collections.abc import Callable

import numpy as np

from distcat.arrays import Array
from distcat.kernels.vectors import first_order
from distcat.problems.problem import ROUNDING, Evaluation
from distcat.problems.rounding import value_noise
from distcat.solvers.subproblem import Subproblem

KAPPA = 1e-4  # of the mean curvature: a method with a line search needs next to no proximal term
ARMIJO = 1e-4  # the share of the predicted gain that a step must make; the textbook's value
MAX_TRIALS = 25
SHORTEST, LONGEST = 0.03, 0.5  # the next trial, as a share of the last


def backtrack(
    subproblem: Subproblem,
    at: Evaluation,
    ray: Callable[[float], Array],
    evaluate: Callable[[Array], Evaluation] | None = None,
    slack: float = 0.0,
) -> tuple[Evaluation, float]:
    """The first `ray(t)` from t = 1 down that meets Armijo's rule within `slack`, and t; or `at` and 0."""
    penalty = subproblem.problem.penalty.elastic_net
    assert penalty is not None
    value, gradient = subproblem.value(at), subproblem.gradient(at)
    t, trials = 1.0, MAX_TRIALS
    while trials > 0:
        x = ray(t)
        predicted = first_order(gradient, penalty.l2, at.x, x)
        if not penalty.smooth:
            predicted += float(penalty.l1 @ (np.abs(x) - np.abs(at.x)))
        trial = evaluate(x) if evaluate else subproblem.problem.evaluate(x)[0]
        change, trials = subproblem.value(trial) - value, trials - 1
        is_rise_noise = change > 0 and change <= value_noise(subproblem.problem, at)
        if is_rise_noise or abs(change) <= 10 * ROUNDING * abs(value):
            # Values no longer tell the points apart, but a gap may still need gradients to shrink.
            move = x - at.x
            change = predicted + float((subproblem.gradient(trial) - gradient + penalty.l2 * move) @ move) / 2
            trials = min(trials, 2)
        if change <= ARMIJO * min(predicted, 0.0) + slack:
            return trial, t
        parabola = -predicted / (2 * (change - predicted)) if predicted < change < math.inf else 0.0
        t *= min(max(parabola, SHORTEST), LONGEST)
    return at, 0.0
