"""The proximal Newton method, for a linear model with any convex penalty (Lee, Sun and Saunders 2014)."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distcat.arrays import Array
from distcat.errors import InputError
from distcat.kernels.backend import Gram
from distcat.problems.linear.design import Design
from distcat.problems.linear.level import is_too_high, levelled
from distcat.problems.problem import FLAT, ROUNDING, Evaluation, Problem
from distcat.problems.rounding import slope_noise, value_noise
from distcat.solvers.newton import semismooth
from distcat.solvers.newton.bracket import Bracket
from distcat.solvers.newton.cost import MAX_BYTES, exact_cost
from distcat.solvers.newton.line_search import ARMIJO, KAPPA
from distcat.solvers.newton.quadratic import QuadraticModel, hessian_at
from distcat.solvers.protocols import Traits
from distcat.solvers.subproblem import Subproblem

# Set on random problems with outliers, separable classes and penalties down to 1e-12.
ACCURACY = 1e-2  # the share of the model's gain that its solver may leave
DAMPING_DECAY, WALL_DECAY = 4, 3  # after each step
LEAST_WALL = 0.01  # of the curvature that was needed: a Hessian with less has not seen what stopped the step
SHORTEST = 0.01  # what a step that failed outright counts as
DOUBT_DECAY, LEAST_DOUBT = 4, 1e-12  # after a full step
WOLFE = 0.5  # a shortened step must flatten the slope to this share, and so pass the kink that stopped it
MAX_TRIALS = 30

Sums = tuple[Array, ...]  # the fields of a `Gram`, or none


class _Memory(NamedTuple):
    sums: Sums = ()  # the Hessian at the iterate, if the round that evaluated it was a full step's
    walls: Sums = ()
    damping: float = 0.0
    doubt: float = 1.0


@dataclass(frozen=True)
class ProximalNewton:
    """Minimise the exact quadratic model plus the penalty, and search along that step.

    It spends more on a step than `Newton` does, and takes far fewer where the problem is ill-conditioned.
    Where a loss's formula overstates its curvature, the share `doubt` of the excess is kept.

    A step that overshoots has met rows with more curvature than the model gave them. The Hessian at its end
    then joins the model as `walls`, which slows only the directions that move those rows. Levenberg's
    `damping`, which slows all, is the fallback.
    """

    traits = Traits(name="proximal-newton", on_device=True)

    def kappa(self, problem: Problem, at: Evaluation) -> float:
        return KAPPA * max(at.curvature, FLAT)

    def step(self, subproblem: Subproblem, at: Evaluation) -> Evaluation:
        h, problem, design = subproblem, subproblem.problem, subproblem.problem.design
        if design is None or exact_cost(problem) == math.inf:
            raise InputError(
                "The proximal Newton method needs a convex linear model whose Hessian fits in "
                f"{MAX_BYTES / 1e6:g} MB. Use catalyst-svrg instead."
            )
        sums, walls, damping, doubt = _Memory(*h.memory.get("proximal", ()))
        if is_too_high(problem, at) and h.value(lower := levelled(problem, at.x)) < h.value(at):
            at, (sums, walls, damping, doubt) = lower, _Memory()
        sums = sums or problem.gather(hessian_at(design, at.x, doubt))
        squares = np.repeat(design.resident.mean_squares, design.shape[1])
        here = at._replace(gradient=h.gradient(at))
        model = QuadraticModel(design, here, Gram(*_plus(sums, walls)), h.kappa + damping * squares)
        z = semismooth.minimise(model, problem.penalty, slope_noise(problem, at), ACCURACY).z
        z = np.append(z[: -design.shape[1]], (at.x + model.move(z - at.x))[-design.shape[1] :])

        doubt = max(doubt / DOUBT_DECAY, LEAST_DOUBT)
        if design.loss.quadratic:
            [full] = problem.evaluate(z)
        else:
            full, sums = problem.evaluate_and(z, hessian_at(design, z, doubt))
        new, length, predicted = _search(h, at, full)

        walls, damping = _times(walls, 1 / WALL_DECAY), damping / DAMPING_DECAY
        if length < 1:
            needed = abs(predicted) * (1 / (length or SHORTEST) - 1)  # curvature, to shorten the step as much
            if LEAST_WALL * needed < (met := _curvature(design, full, sums, model.unmove(z - at.x))):
                walls = _plus(_times(sums, needed / met), walls)
            elif (size := float(squares @ (z - at.x) ** 2)) > 0:
                damping += needed / size
            sums, doubt = sums if design.loss.quadratic else (), min(doubt * DOUBT_DECAY**2, 1.0)
        h.memory["proximal"] = tuple(sums), walls, damping, doubt
        h.memory["figures"] = {"metric": "hessian", "metric_rows": 1.0, "step": length, "inner": "newton"}
        return new


def _plus(sums: Sums, more: Sums) -> Sums:
    return tuple(map(np.add, sums, more)) if more else sums


def _times(sums: Sums, factor: float) -> Sums:
    return tuple(factor * one for one in sums)


def _curvature(design: Design, at: Evaluation, sums: Sums, d: Array) -> float:
    """d' H d, or 0 if that overflows."""
    if at.objective == math.inf:
        return 0.0
    with np.errstate(over="ignore", invalid="ignore"):
        curvature = float(d @ QuadraticModel(design, at, Gram(*sums)).times(d))
    return curvature if math.isfinite(curvature) else 0.0


def _search(h: Subproblem, at: Evaluation, full: Evaluation) -> tuple[Evaluation, float, float]:
    """A point on the way to `full`, its share of the way, and the change that the first slope predicts.

    Slopes count the penalty by its chord, which lies above it.
    """
    penalty, value, move = h.problem.penalty, h.value(at), full.x - at.x
    chord = penalty.value(full.x) - penalty.value(at.x)

    def slope(point: Evaluation) -> float:
        return float(h.gradient(point) @ move) + chord if point.objective < math.inf else math.inf

    def between(t: float) -> Array:
        x = at.x + t * move  # rounding must not carry it over a bound that both ends keep
        return np.clip(x, np.minimum(at.x, full.x), np.maximum(at.x, full.x))

    predicted = slope(at)
    if slope(full) < 0 or h.value(full) <= value + ARMIJO * min(predicted, 0.0) + ROUNDING * abs(value):
        return full, 1.0, predicted
    best, bracket, t, trial = (at, 0.0), Bracket(), 1.0, full
    for _ in range(MAX_TRIALS):
        t = bracket.after(t, slope(trial))
        if t >= 1 or -t * predicted <= value_noise(h.problem, at) / 100:  # values cannot show such a gain
            break
        [trial] = h.problem.evaluate(between(t))
        if h.value(trial) <= min(value + ARMIJO * t * predicted, h.value(best[0])):
            best = trial, t
            if slope(trial) >= WOLFE * predicted:
                break
    return *best, predicted
