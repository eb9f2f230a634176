"""A constant L for methods that have no line search to correct it."""

from dataclasses import replace
from functools import partial

import numpy as np

from distcat.arrays import Array
from distcat.losses import LOSSES
from distcat.problems.linear.coordinates import to_model
from distcat.problems.linear.part import LinearPart
from distcat.problems.problem import Problem
from distcat.problems.smoothness import power_method

POWER = 100, 1.001  # the power method's most steps, and the least growth for which it goes on
MARGIN = 1.05  # on its estimate, which is from below


def fixed_smoothness(problem: Problem) -> float:
    """Of f everywhere, if it is a linear model whose loss has a bound; and else at the default start."""
    if "fixed L" not in problem.measured:
        design, x = problem.design, problem.start
        bound = design.loss.smoothness if design else None
        if design and bound:
            x = x[: design.shape[0]]  # of one output

        def gradient(z: Array) -> Array:
            if bound:
                return bound * problem.gather(partial(_gradient_of_squares, z))[0]
            return problem.evaluate(z, keep=False)[0].gradient

        slope, rng = gradient(x), np.random.default_rng(problem.seed)
        problem.measured["fixed L"] = (
            MARGIN * power_method(lambda z: gradient(z) - slope, x, rng, *POWER) or 1.0
        )
    return problem.measured["fixed L"]


def _gradient_of_squares(x: Array, part: LinearPart) -> tuple[Array]:
    """That of the squared loss, whose Hessian is the rows' second moment."""
    if "squares" not in part.memory:
        part.memory["squares"] = part.backend.open(replace(part.view, loss=LOSSES["squared"]), part.frame)
    part.kernels.swept += part.rows
    return (part.mean_gradient(part.memory["squares"].evaluate(to_model(part.frame, x), False).gradient),)
