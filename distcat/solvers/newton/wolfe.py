"""A line search for Wolfe's conditions, which give L-BFGS a usable pair even where F is not convex."""

import math
from collections.abc import Callable
from typing import NamedTuple

from distcat.arrays import Array
from distcat.kernels.vectors import dot
from distcat.problems.problem import Evaluation
from distcat.problems.rounding import value_noise
from distcat.solvers.newton.line_search import ARMIJO, MAX_TRIALS
from distcat.solvers.newton.secant import Ray
from distcat.solvers.subproblem import Subproblem

FLATTER = 0.9  # a step must lose a tenth of its slope; the textbook's value for quasi-Newton methods
MARGIN = 0.1  # of a bracket, that a trial keeps from its ends
SHORTEST = 1e-3  # share of a trial to which the next is cut, while all have been too long
GROWTH = 2.0, 10.0  # the least and most that a trial grows, while all have been too short
NOISY_TRIALS = 4  # after values have ceased to tell the points apart


class _Trial(NamedTuple):
    t: float
    change: float  # of the value
    slope: float  # along the chord from the start


def wolfe(
    h: Subproblem, at: Evaluation, gradient: Array, ray: Ray, slope_at: Callable[[Evaluation], Array]
) -> tuple[Evaluation, float]:
    """A `ray(t)` that gains enough and has lost enough of its slope, and t. Each trial is a round.

    Failing that, the last whose value gained enough; or `at` and 0. The ray may bend at bounds, within which
    `slope_at` gives h's gradient, and `gradient` is that at `at`. Trials start at t = 1, and then minimise
    cubics (Nocedal and Wright 2006, section 3.5).
    """
    value, noise = h.value(at), value_noise(h.problem, at)
    found, t, trials = (at, 0.0), 1.0, MAX_TRIALS
    short: _Trial | None = None
    long: _Trial | None = None
    while (trials := trials - 1) >= 0:
        move = (x := ray(t)) - at.x
        if not (predicted := dot(gradient, move)) < 0:  # bent uphill, or lost in rounding
            if short is not None or not move.any():
                break
            t *= MARGIN
            continue
        new = h.problem.evaluate_near(x, at)
        change = h.value(new) - value
        slope = dot(slope_at(new), move) if change < math.inf else math.inf
        if is_noise := abs(change) <= noise:  # but gradients still tell (Hager and Zhang 2005)
            change, trials = (predicted + slope) / 2, min(trials, NOISY_TRIALS)
        before, trial = short or _Trial(0.0, 0.0, predicted / t), _Trial(t, change, slope / t)
        if not change <= ARMIJO * predicted:
            long = trial
        elif slope >= FLATTER * predicted or (short is not None and not change < short.change):
            return new, t
        else:
            found, short = found if is_noise else (new, t), trial
        if long is None:
            t = min(max(_cubic(before, trial), GROWTH[0] * t), GROWTH[1] * t)
        else:
            low, width = short or before, long.t - (short or before).t
            guess = _cubic(low, long) if long.change < math.inf else low.t + MARGIN * width
            t = min(max(guess, low.t + (MARGIN if short else SHORTEST) * width), long.t - MARGIN * width)
    return found


def _cubic(a: _Trial, b: _Trial) -> float:
    """The minimum beyond a of the cubic through both trials' values and slopes, or infinity."""
    width = b.t - a.t
    bend = a.slope + b.slope - 3 * (b.change - a.change) / width
    size = max(abs(bend), abs(a.slope), abs(b.slope))  # so that no square overflows
    if not (square := (bend / size) ** 2 - (a.slope / size) * (b.slope / size)) >= 0:
        return math.inf
    root = size * math.sqrt(square)
    if not (below := b.slope - a.slope + 2 * root) > 0:
        return math.inf
    return b.t - width * (b.slope + root - bend) / below
