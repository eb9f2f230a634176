"""An L-BFGS step under an elastic net and a box, for any smooth f."""

from collections.abc import Sequence

import numpy as np

from distcat.arrays import Array
from distcat.kernels.vectors import norm, restricted_pairs
from distcat.problems.penalty import Bounded
from distcat.problems.problem import Evaluation
from distcat.solvers.newton.secant import Pair, pair_between, straight, two_loop
from distcat.solvers.newton.wolfe import wolfe
from distcat.solvers.subproblem import Subproblem


def projected_step(
    h: Subproblem, at: Evaluation, pairs: Sequence[Pair], penalty: Bounded
) -> tuple[Evaluation, float, Pair]:
    """Within x's orthant L1 is linear, so a step has only bounds to keep: those of the orthant and the box.

    Entries that their slope holds against a bound stay there. The others follow L-BFGS, and are projected.
    """
    (net, lower, upper), x, tilt = penalty, at.x, None
    if not net.smooth:
        side = np.sign(np.where(x != 0, x, -net.subgradient(x, h.gradient(at))))
        lower = np.maximum(np.where((net.l1 > 0) & (side >= 0), 0.0, -np.inf), lower)
        upper = np.minimum(np.where((net.l1 > 0) & (side <= 0), 0.0, np.inf), upper)
        tilt = net.l1 * side

    def slope_at(point: Evaluation) -> Array:
        slope = h.gradient(point) + net.l2 * point.x
        return slope if tilt is None else slope + tilt

    slope = slope_at(at)
    if isinstance(lower, float):
        ray = straight(x, _direction(pairs, slope))[1]
    else:
        free = np.flatnonzero(((x > lower) | (slope < 0)) & ((x < upper) | (slope > 0)))
        direction = np.zeros_like(x)
        if len(free):
            direction[free] = _direction(restricted_pairs(free, pairs), slope[free])

        def ray(t: float) -> Array:
            return np.clip(x + t * direction, lower, upper)

    new, length = wolfe(h, at, slope, ray, slope_at)
    return new, length, pair_between(at, new, net.l2, h.kappa)


def _direction(pairs: Sequence[Pair], slope: Array) -> Array:
    """Without pairs it has unit length. A measured curvature would make the steps depend on the shards."""
    if any(product > 0 for _, _, product in pairs):
        return two_loop(pairs, lambda v: v, -slope, True)
    return slope / -(norm(slope) or 1.0)
