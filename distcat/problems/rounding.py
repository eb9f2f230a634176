"""What floating point cannot resolve at a point. None of it depends on where a fit started."""

import math

import numpy as np

from distcat.arrays import Array
from distcat.kernels.vectors import weighted_square
from distcat.problems.problem import ROUNDING, Evaluation, Problem

EPSILON = float(np.finfo(float).eps)
ROUNDINGS = 8  # that go into one prediction, about


def resolution(problem: Problem, x: Array) -> float:
    """How finely a prediction can be placed; without a design, a parameter."""
    if (design := problem.design) is None:
        return max(ROUNDINGS * EPSILON, problem.epsilon) * float(np.abs(x).max())
    square = weighted_square(design.resident.term_squares, x) + design.statistics.offset_square
    return ROUNDINGS * EPSILON * math.sqrt(square) if square < math.inf else 0.0


def typical_derivative(at: Evaluation) -> float:
    """Of a row's loss."""
    return math.sqrt(abs(at.loss)) * math.sqrt(at.curvature)


def value_noise(problem: Problem, at: Evaluation) -> float:
    """How far rounding may have moved the objective."""
    blur = resolution(problem, at.x)
    if at.epsilon > EPSILON:  # float32 leaves little room, so the slopes are the real ones, not typical ones
        return ROUNDINGS * at.epsilon * (abs(at.loss) + math.sqrt(weighted_square(at.gradient**2, at.x)))
    return ROUNDING * abs(at.objective) + blur * (typical_derivative(at) + blur * at.curvature)


def has_risen(problem: Problem, old: Evaluation, new: Evaluation) -> bool:
    """By more than rounding, which is large where a prediction's terms cancel."""
    return new.is_above(old.objective) and new.is_above(old.objective + value_noise(problem, old))


def slope_noise(problem: Problem, at: Evaluation) -> Array:
    """The rounding of the sums that gave each slope of a linear model."""
    design = problem.design
    assert design is not None
    derivative = typical_derivative(at) + at.curvature * resolution(problem, at.x)
    squares = design.resident.mean_squares
    sizes = np.sqrt(np.where(squares > 0, squares, 1.0))
    return ROUNDING * (derivative * np.repeat(sizes, design.shape[1]) + np.abs(at.gradient))
