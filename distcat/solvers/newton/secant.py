"""L-BFGS's correction of a metric by the last steps and the changes of gradient that they caused."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from distcat.arrays import Array
from distcat.kernels.cpu.vectors import Pair
from distcat.kernels.vectors import dot, first_loop, restricted_pairs, scaled_pair, second_loop
from distcat.problems.penalty import ElasticNet
from distcat.problems.problem import Evaluation
from distcat.solvers.newton.metric import Metric

Ray = Callable[[float], Array]  # the point that a step of a given length leads to

PAIR_BYTES = 1 << 30  # for all pairs. It is fixed, so that a fit takes the same steps on any driver
FEWEST_PAIRS = 2
LARGE = 1 << 16  # entries, at which ten pairs leave the processor's cache, so their bytes set the time
RANGE = 1e20  # of curvatures, within which float32 has room for the entries too


def pair(move: Array, change: Array) -> Pair:
    return move, change, dot(move, change)


def remember(pairs: Sequence[Pair], newest: Pair, most: int) -> tuple[Pair, ...]:
    """The latest `most` pairs, or as many as the driver's budget allows."""
    affordable = max(PAIR_BYTES // (newest[0].nbytes + newest[1].nbytes), FEWEST_PAIRS)
    return (*pairs, newest)[-min(most, affordable) :]


def pair_between(old: Evaluation, new: Evaluation, l2: Array, kappa: float) -> Pair:
    """For a large model it is float32, over the move's length so as to stay in range. L-BFGS ignores that."""
    move, ridge = new.x - old.x, l2 + kappa if kappa else l2
    if len(move) >= LARGE and (length := math.sqrt(dot(move, move))) > 0:
        unit, change = np.empty_like(move, np.float32), np.empty_like(move, np.float32)
        np.multiply(move, 1 / length, out=unit)
        scaled_pair(old.gradient, new.gradient, ridge, 1 / length, unit, change)
        if 1 / RANGE < (product := dot(unit, change)) < RANGE:
            return unit, change, product
    return pair(move, new.gradient - old.gradient + ridge * move)


def two_loop(pairs: Sequence[Pair], solve: Callable[[Array], Array], v: Array, rescale: bool) -> Array:
    """Apply the corrected inverse to v, which is overwritten (Nocedal 1980).

    `rescale` first fits the metric's size to the last pair.
    """
    pairs = [pair for pair in pairs if pair[2] > 0]
    weights = first_loop(v, pairs)
    v = solve(v)
    if rescale and pairs:
        _, change, product = pairs[-1]
        v *= product / dot(change, solve(change))
    second_loop(v, pairs, weights)
    return v


def straight(x: Array, direction: Array) -> tuple[Array, Ray]:
    return direction, lambda t: x + (direction if t == 1 else t * direction)


def secant_step(
    x: Array, slope: Array, penalty: ElasticNet, metric: Metric, pairs: Sequence[Pair]
) -> tuple[Array, Ray]:
    """The step against the shortest subgradient `slope`, and the points to try along it.

    With L1, it moves only the coefficients that are free to, and projects them onto their orthant.
    """
    if penalty.smooth:
        return straight(x, two_loop(pairs, metric.solve, -slope, not metric.is_whole))
    is_free = (x != 0) | (slope != 0) | (penalty.l1 == 0)
    free = np.flatnonzero(is_free)

    def spread(v: Array) -> Array:
        full = np.zeros_like(x)
        full[free] = v
        return full

    pairs = restricted_pairs(free, pairs)
    direction = two_loop(pairs, lambda v: metric.solve(spread(v), is_free)[free], -slope[free], True)
    start, penalised = x[free], penalty.l1[free] > 0
    orthant = np.where(start != 0, start, -slope[free])

    def ray(t: float) -> Array:
        point = start + t * direction
        return spread(np.where(penalised & (point * orthant < 0), 0.0, point))

    return spread(direction), ray
