"""The last solutions of a path, and where they point."""

import math
from collections import deque

import numpy as np

from distcat.arrays import Array
from distcat.kernels.vectors import add_scaled, norm
from distcat.problems.problem import Evaluation

MAX_POINTS = 4  # that a polynomial passes through


class Extrapolation:
    """Extrapolates by a polynomial in the penalty's logarithm, of the degree that last did best."""

    def __init__(self) -> None:
        self._times: deque[float] = deque(maxlen=MAX_POINTS)
        self._points: deque[Evaluation] = deque(maxlen=MAX_POINTS)
        self._count = 1  # of points to use

    def add(self, penalty: float, point: Evaluation) -> None:
        if penalty == 0 or math.log(penalty) in self._times:
            self._times.clear()
            self._points.clear()
            return
        time, counts = math.log(penalty), range(1, len(self._points) + 1)
        misses = [norm(self._mix(time, count, "x") - point.x) for count in counts]
        best = int(np.argmin(misses)) + 1 if misses else 1
        self._count = min(best + (best == len(misses)), MAX_POINTS)  # the next degree up is untried
        self._times.append(time)
        self._points.append(point)

    def at(self, penalty: float) -> tuple[Array, Array] | None:
        """A guess at the solution, and at the loss's gradient there.

        Both are the same mix of true evaluations. So they agree with each other, to the
        polynomial's order, even where the guess is off because a coefficient enters or leaves.
        """
        if not self._points:
            return None
        time = math.log(penalty) if penalty else -math.inf
        near = self._count > 1 and abs(time - self._times[-1]) <= 2 * abs(self._times[-1] - self._times[-2])
        count = self._count if near else 1
        return self._mix(time, count, "x"), self._mix(time, count, "gradient")

    def _mix(self, time: float, count: int, field: str) -> Array:
        times, points = list(self._times)[-count:], list(self._points)[-count:]
        shares = (
            math.prod((time - other) / (own - other) for other in times if other != own) for own in times
        )
        total = next(shares) * getattr(points[0], field)
        for share, point in zip(shares, points[1:], strict=True):
            add_scaled(total, share, getattr(point, field))
        return total
