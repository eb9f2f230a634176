"""L, the smoothness of f, and the line search that corrects an estimate of it."""

from collections.abc import Iterator

from distcat.errors import InputError
from distcat.problems.problem import Evaluation, Problem

MAX_DOUBLINGS = 100


class LineSearchError(InputError):
    """No step was short enough."""


def doublings(L: float) -> Iterator[float]:
    """The trials of a line search: L, 2 L, 4 L, ..."""
    for count in range(MAX_DOUBLINGS):
        yield L * 2.0**count
    raise LineSearchError(
        f"No step down to {2.0**-MAX_DOUBLINGS / L:.1g} lowered the loss as its gradient promised. "
        "Check that the loss is finite and smooth, and that the gradient is right."
    )


def bregman(u: Evaluation, y: Evaluation) -> float | None:
    """f(u) - f(y) - <grad f(y), u - y>, or None if that is only rounding noise."""
    move = u.x - y.x
    divergence = u.loss - y.loss - float(y.gradient @ move)
    # With small residuals f is far below the terms that it was summed from, so the second test is needed.
    if abs(divergence) <= _rounding(u, y) or float(move @ move - y.epsilon * (y.x @ y.x)) <= 0:
        return None
    return divergence


def is_majorised(u: Evaluation, y: Evaluation, L: float, squared_distance: float | None = None) -> bool:
    """The line search's test: f(u) <= f(y) + <grad f(y), u - y> + L |u - y|^2 / 2, up to noise."""
    if not u.is_finite:
        return False
    if squared_distance is None:
        squared_distance = float((u.x - y.x) @ (u.x - y.x))
    divergence = bregman(u, y)
    return divergence is None or divergence <= L * squared_distance / 2 + _rounding(u, y)


def _rounding(u: Evaluation, y: Evaluation) -> float:
    return 16 * y.epsilon * (abs(u.loss) + abs(y.loss))


def convexity(problem: Problem, mu: float | None) -> tuple[float, float]:
    """The strong convexity of F, by default the penalty's, and the part of it that the penalty gives.

    Moving that part into f leaves a proximal gradient step as it was, with L larger by as much.
    """
    mu = problem.penalty.mu if mu is None else mu
    return mu, min(mu, problem.penalty.mu)


def inverse_condition(problem: Problem, mu: float | None, L: float) -> float:
    """q = mu / L, with the penalty's convexity counted in f."""
    mu, moved = convexity(problem, mu)
    return min(mu / (L + moved), 1 - 1e-9)
