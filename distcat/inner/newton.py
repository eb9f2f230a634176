"""A proximal quasi-Newton step: the inner method that takes one round."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from distcat.arrays import Array
from distcat.errors import InputError
from distcat.inner.line_search import backtrack
from distcat.inner.subproblem import Subproblem, linear_elastic_net
from distcat.linear.problem import LinearProblem
from distcat.metrics import hessian
from distcat.metrics.hessian import Dense, Layout, Metric
from distcat.metrics.secant import Pair, two_loop
from distcat.problem import Evaluation, Problem
from distcat.prox import ElasticNet

METRICS = ("auto", "hessian", "diagonal", "identity")
T = dict(
    first=30,
    rent=3,
    budget=3,
    rows=8,
    grow=1.3,
    noise=0.02,
    fresh=1e-3,
    slow=0.2,
    keep=0,
    dfresh=0.3,
    acc=0.1,
)


class _Curvature(NamedTuple):
    """What the method has learnt of the Hessian."""

    metric: Metric
    kind: str
    share: float  # of the rows that it was summed over
    objective: float  # where it was measured
    age: int  # steps since then
    builds: int


@dataclass(frozen=True)
class Newton:
    """Minimise a quadratic model of the subproblem, and backtrack until the subproblem agrees.

    Parameters
    ----------
    metric : {"auto", "hessian", "diagonal", "identity"}
        The model's matrix. The workers sum it in the round that evaluates a step. "auto" takes
        the Hessian once that costs less than the passes that it is likely to save.
    pairs : int
        L-BFGS pairs that correct the metric. With the identity this is L-BFGS, and with an L1
        penalty as well it is OWL-QN (Andrew and Gao 2007).
    sample : bool
        Estimate a costly Hessian from rows drawn by curvature.
    """

    metric: str = "auto"
    pairs: int = 10
    sample: bool = True

    def __post_init__(self) -> None:
        if self.metric not in METRICS:
            raise InputError(f"metric must be one of {', '.join(METRICS)}, not {self.metric!r}.")
        if not isinstance(self.pairs, int) or self.pairs < 0:
            raise InputError(f"pairs must be a whole number, at least 0, not {self.pairs!r}.")

    def kappa(self, problem: Problem, at: Evaluation) -> float:
        linear, penalty = linear_elastic_net(problem, "Newton")
        if self.metric == "hessian" and Layout.of(linear, penalty.smooth) is None:
            raise InputError(
                f"This problem's Hessian would pass the limit of {hessian.MAX_BYTES // 10**6} MB. "
                'Use metric="diagonal".'
            )
        return 1e-4 * max(at.curvature, 1e-12)

    def step(self, subproblem: Subproblem, at: Evaluation) -> Evaluation:
        problem, penalty = linear_elastic_net(subproblem.problem, "Newton")
        memory = subproblem.memory
        if "curvature" not in memory:
            memory["pairs"] = ()
            self._measure(subproblem, problem, penalty, at.x, at)
        known: _Curvature = memory["curvature"]
        pairs: tuple[Pair, ...] = memory["pairs"]

        path, promise = self._path(subproblem, penalty, at, known, pairs)
        stale = self._is_stale(subproblem, problem, penalty, at, promise)
        memory["promise"], memory["curvature"] = promise, known._replace(age=known.age + 1)
        trials = 0

        def evaluate(x: Array) -> Evaluation:
            nonlocal trials
            trials += 1
            return self._measure(subproblem, problem, penalty, x) if stale else problem.evaluate(x)[0]

        new, length = backtrack(subproblem, at, path, evaluate)
        if length == 0:
            memory["pairs"], memory["curvature"] = (), known._replace(objective=np.inf)
        elif (
            stale
            and memory["curvature"].kind == "hessian"
            and memory["curvature"].share == 1
            and not problem.shape[1] > 1
        ):
            memory["pairs"] = ()
        elif self.pairs and (penalty.smooth or known.kind != "hessian"):
            move = new.x - at.x
            change = new.gradient - at.gradient + (penalty.l2 + subproblem.kappa) * move
            if stale and known.kind == "hessian" and problem.shape[1] == 1:
                pairs = pairs[len(pairs) - T["keep"] :] if T["keep"] else ()
            memory["pairs"] = (*pairs, Pair.of(move, change))[-self.pairs :]
        memory["figures"] = {
            "metric": known.kind,
            "metric_rows": known.share,
            "step": length,
            "b": known.builds,
        }
        return new

    def _path(
        self,
        subproblem: Subproblem,
        penalty: ElasticNet,
        at: Evaluation,
        known: _Curvature,
        pairs: tuple[Pair, ...],
    ) -> tuple[Callable[[float], Array], float]:
        """The points to try, and about what the full step should gain."""
        x, metric = at.x, known.metric
        rescale = (
            known.kind != "hessian"
            or subproblem.problem.size > 0
            and getattr(subproblem.problem, "shape")[1] > 1
        )
        slope = penalty.subgradient(x, subproblem.gradient(at))
        if penalty.smooth:
            direction = -two_loop(pairs, metric.solve, slope, rescale)
        elif isinstance(metric, Dense):
            exact = known.share == 1 and known.age == 0
            accuracy = (
                1e-6 if exact and subproblem.problem.loss.quadratic else T["acc"] / (10 if exact else 1)
            )
            direction = metric.lasso(x, subproblem.gradient(at) + penalty.l2 * x, penalty.l1, accuracy)
        else:
            return _orthant_path(x, slope, penalty.l1, metric, pairs)
        return (lambda t: x + t * direction), -float(slope @ direction) / 2

    def _kind(self, subproblem: Subproblem, layout: Layout | None, rows: int) -> str:
        if self.metric != "auto":
            return self.metric
        if layout is None:
            return "diagonal"
        cost = (self._share(layout, rows, 0) * layout.gram_cost + layout.factor_cost) / layout.pass_cost
        return "hessian" if cost <= T["first"] + subproblem.number / T["rent"] else "diagonal"

    def _share(self, layout: Layout, rows: int, builds: int) -> float:
        if not self.sample:
            return 1.0
        affordable = (T["budget"] * layout.pass_cost + layout.factor_cost) / layout.gram_cost
        share = max(affordable, T["rows"] * layout.head / rows) * T["grow"] ** min(builds, 50)
        return share if share < 0.4 and layout.tail == (0, 0) else 1.0

    def _is_stale(
        self,
        subproblem: Subproblem,
        problem: LinearProblem,
        penalty: ElasticNet,
        at: Evaluation,
        promise: float,
    ) -> bool:
        """Whether to measure the metric again, at the end of a step that should gain `promise`."""
        known: _Curvature = subproblem.memory["curvature"]
        if known.kind != self._kind(subproblem, Layout.of(problem, penalty.smooth), problem.rows):
            return True
        if known.kind == "identity" or (problem.loss.quadratic and known.share == 1):
            return False
        drift = (known.objective - at.objective + promise) / max(abs(at.objective), 1e-300)
        if known.kind == "diagonal":
            return drift > T["dfresh"] or known.age >= 50
        slow = promise > T["slow"] * subproblem.memory.get("promise", np.inf)
        return (drift > T["fresh"] and not problem.loss.quadratic) or (
            slow and known.age >= (1 if known.share == 1 else 4)
        )

    def _measure(
        self,
        subproblem: Subproblem,
        problem: LinearProblem,
        penalty: ElasticNet,
        x: Array,
        at: Evaluation | None = None,
    ) -> Evaluation:
        """Put the metric at x in the memory, and evaluate x unless that is `at`. One round at most."""
        memory, layout = subproblem.memory, Layout.of(problem, penalty.smooth)
        kind, share = self._kind(subproblem, layout, problem.rows), 1.0
        builds = (
            memory["curvature"].builds + 1
            if "curvature" in memory and memory["curvature"].kind == kind
            else 0
        )
        ridge = penalty.l2 + subproblem.kappa
        if kind == "identity":
            at = at or problem.evaluate(x)[0]
            metric = hessian.identity(problem, ridge, at.curvature)
        else:
            operation, build = hessian.diagonal_sums, partial(hessian.diagonal, problem, ridge)
            if kind == "hessian":
                share = self._share(layout, problem.rows, builds)
                noise = T["noise"] * layout.head / (share * problem.rows) if share < 1 else 0.0
                operation = layout.sums(share, subproblem.seed())
                build = lambda curvature, *sums: layout.metric(problem, ridge, curvature, noise, *sums)
            if at is None:
                at, sums = problem.evaluate_and(x, operation)
            else:
                sums = problem.gather(partial(_at_snapshot, x, operation))
            if at.objective == np.inf:
                return at
            metric = build(at.curvature, *sums)
        memory["curvature"] = _Curvature(metric, kind, share, at.objective, 0, builds)
        return at


def _at_snapshot(x, operation, part):
    part.snapshot(x)
    return operation(part)


def _orthant_path(
    x: Array, slope: Array, l1: Array, metric: Metric, pairs: tuple[Pair, ...]
) -> tuple[Callable[[float], Array], float]:
    """L-BFGS on the coefficients that are free to move, projected onto their orthant."""
    keep = (x != 0) | (slope != 0) | (l1 == 0)
    free = np.flatnonzero(keep)

    def spread(v: Array) -> Array:
        full = np.zeros_like(x)
        full[free] = v
        return full

    pairs = tuple(Pair.of(pair.move[free], pair.change[free]) for pair in pairs)
    direction = -two_loop(pairs, lambda v: metric.solve(spread(v), keep)[free], slope[free], True)
    start, penalised = x[free], l1[free] > 0
    orthant = np.where(start != 0, start, -slope[free])

    def path(t: float) -> Array:
        point = start + t * direction
        return spread(np.where(penalised & (point * orthant < 0), 0.0, point))

    return path, -float(slope[free] @ direction) / 2
