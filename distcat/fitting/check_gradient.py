"""`check_gradient`: compare a user's derivatives with finite differences."""

import math
from contextlib import closing
from typing import Any

import numpy as np

from distcat.errors import InputError, check_number
from distcat.losses import Loss
from distcat.problems.finite_sum.definition import FiniteSum
from distcat.problems.kinds import objective_for
from distcat.problems.problem import EPSILON, Evaluation, Problem
from distcat.runtime.cluster import loaded

# Each function has its own best step, between its curvature and its rounding.
_STEPS = 10.0 ** -np.arange(2, 9)
_STEPS_IN_FLOAT32 = 0.1 * 3.0 ** -np.arange(7)  # it has a narrower range, so they are closer
_FLOAT32_TOL = 1000  # times `tol`: central differences keep two thirds of the digits


def check_gradient(data: Any, loss: Loss | FiniteSum, *, tol: float = 1e-5, seed: int = 0) -> float:
    """Raise `InputError` unless the loss's gradient agrees with central differences of its value.

    It tests random directions, each entry of a dict of parameters apart, at a point near the start:
    a start such as 0 hides many mistakes. Each direction takes 14 passes, so use few rows.
    For a function that computes in float32, the limit is 1,000 times `tol`.

    Returns
    -------
    float
        The largest relative error, which is within the limit.

    Examples
    --------
    >>> import distcat
    >>> loss = distcat.Loss("quartic", lambda z, y, a: ((z - y) ** 4, 4 * (z - y) ** 3, 12 * (z - y) ** 2))
    >>> distcat.check_gradient(distcat.Dataset([[0.0], [1.0]], [1.0, 3.0]), loss) < 1e-8
    True
    """
    check_number("tol", tol)
    check_number("seed", seed, whole=True)
    rng = np.random.default_rng(int(seed))
    with loaded(data) as shards:
        objective = objective_for(loss)
        problem = objective.problem(shards, objective.survey(shards), 0, centre=True, scale=True)
        with closing(problem):
            at = _near_start(problem, rng)
            errors = {
                name: max(_error(problem, at, span, rng) for _ in range(2))
                for name, span in _entries(loss).items()
            }
    limit = tol * (_FLOAT32_TOL if problem.epsilon > EPSILON else 1)
    if wrong := [f"{name} by {error:.2g}" for name, error in errors.items() if not error <= limit]:
        raise InputError(
            f"Relative to finite differences, {' and '.join(wrong)}. Correct it, or raise tol={tol:g}."
        )
    return max(errors.values())


def _entries(loss: Loss | FiniteSum) -> dict[str, slice]:
    if isinstance(loss, FiniteSum) and loss.layout.names:
        names = (f"the gradient of {name!r} is off" for name in loss.layout.names)
        return dict(zip(names, loss.layout.spans, strict=True))
    return {"the gradient is off": slice(None)}


def _near_start(problem: Problem, rng: np.random.Generator) -> Evaluation:
    noise = rng.standard_normal(problem.size) * (np.abs(problem.start) + problem.size**-0.5)
    for spread in (0.3, 1e-2, 1e-4, 1e-6, 0.0):
        [at] = problem.evaluate(problem.start + spread * noise, keep=False)
        if at.objective < math.inf:
            return at
    raise InputError("The value or gradient is not finite at the start. Choose another start.")


def _error(problem: Problem, at: Evaluation, span: slice, rng: np.random.Generator) -> float:
    """Of the slope along a random direction within `span`, at the step that suits it best."""
    direction = np.zeros(problem.size)
    direction[span] = rng.standard_normal(len(direction[span]))
    claimed, typical = at.gradient @ direction, float(np.linalg.norm(at.gradient[span]))
    steps = (_STEPS_IN_FLOAT32 if at.epsilon > EPSILON else _STEPS) * (
        np.abs(at.x[span]).max(initial=0) or 1.0
    )
    points = [at.x + sign * step * direction for step in steps for sign in (1, -1)]
    values = np.reshape([point.loss for point in problem.evaluate(*points, keep=False)], (-1, 2))
    with np.errstate(invalid="ignore"):
        slopes = (values[:, 0] - values[:, 1]) / (2 * steps)
    slopes = slopes[np.isfinite(slopes)]
    # A slope of exactly 0 may be a step lost in rounding, and would excuse a missing gradient.
    slopes = slopes[slopes != 0] if slopes.any() else slopes
    errors = np.abs(slopes - claimed) / np.maximum(np.abs(slopes), max(typical, 1e-300))
    return float(errors.min(initial=math.inf))
