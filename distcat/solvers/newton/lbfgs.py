"""L-BFGS, for any problem."""

from dataclasses import dataclass

import numpy as np

from distcat.arrays import Array
from distcat.errors import check_range
from distcat.problems.penalty import ElasticNet
from distcat.problems.problem import FLAT, Evaluation, Problem
from distcat.solvers.gradient.proximal_gradient import ProximalGradient
from distcat.solvers.newton.line_search import KAPPA, backtrack
from distcat.solvers.newton.metric import Curvature, Identity
from distcat.solvers.newton.projected import projected_step
from distcat.solvers.newton.secant import Pair, pair, pair_between, remember, secant_step, two_loop
from distcat.solvers.protocols import Traits
from distcat.solvers.subproblem import Subproblem


@dataclass(frozen=True)
class LBFGS:
    """Limited-memory BFGS (Liu and Nocedal 1989), on any problem, convex or not. F never rises.

    With an L1 penalty it is a form of OWL-QN (Andrew and Gao 2007), and it projects onto a box in the same
    way. With any other `penalty`, it seeks a fixed point of the proximal gradient step, as ZeroFPR does
    (Themelis, Stella and Patrinos 2018).

    Parameters
    ----------
    pairs : int
        Of moves and changes of gradient that it remembers; fewer if they would pass 1 GiB.
    """

    pairs: int = 10

    traits = Traits(name="lbfgs", convex=False, on_device=True)

    def __post_init__(self) -> None:
        check_range("pairs", self.pairs, at_least=1, whole=True)

    def kappa(self, problem: Problem, at: Evaluation) -> float:
        return KAPPA * max(at.curvature, FLAT)

    def step(self, subproblem: Subproblem, at: Evaluation) -> Evaluation:
        problem, pairs = subproblem.problem, subproblem.memory.get("pairs", ())
        problem.split_if_scattered()
        if problem.design and (net := problem.penalty.elastic_net):
            new, length, newest = _linear_step(subproblem, at, pairs, net)
        elif not (bounded := problem.penalty.bounded):
            new, length, newest = _fixed_point_step(subproblem, at, pairs)
        elif subproblem.memory.get("failed") == (place := (subproblem.value(at), subproblem.kappa)):
            return at  # the same search would fail again
        else:
            new, length, newest = projected_step(subproblem, at, pairs, bounded)
            subproblem.memory["failed"] = None if length or pairs else place
        subproblem.memory["pairs"] = remember(pairs, newest, self.pairs) if length else ()
        subproblem.memory["figures"] = {"metric": "identity", "metric_rows": 1.0, "step": length}
        return new

    def learn(self, subproblem: Subproblem, old: Evaluation, new: Evaluation) -> None:
        """Remember another method's step, under an elastic net and a box."""
        bounded = subproblem.problem.penalty.bounded
        assert bounded is not None
        newest = pair_between(old, new, bounded.net.l2, subproblem.kappa)
        subproblem.memory["pairs"] = remember(subproblem.memory.get("pairs", ()), newest, self.pairs)


def _linear_step(
    h: Subproblem, at: Evaluation, pairs: tuple[Pair, ...], net: ElasticNet
) -> tuple[Evaluation, float, Pair]:
    """A linear model's curvature is known, so its first step has the right size and backtracking will do."""
    curvature = Curvature("identity", 1.0, max(at.curvature, FLAT), ())
    metric = Identity(h.problem.design, net.smooth, curvature, net.l2 + h.kappa)
    slope = net.subgradient(at.x, h.gradient(at))
    new, length = backtrack(h, at, secant_step(at.x, slope, net, metric, pairs)[1])
    return new, length, pair_between(at, new, net.l2, h.kappa)


def _fixed_point_step(
    h: Subproblem, at: Evaluation, pairs: tuple[Pair, ...]
) -> tuple[Evaluation, float, Pair]:
    """The best of z = T(x) and T(z - t H (z - T(z))), where T is the proximal gradient step."""
    before, z = h.memory.get("L"), ProximalGradient().step(h, at)
    step = 1 / h.memory.get("L", 1.0)

    def T(point: Evaluation) -> Array:
        return h.prox(point.x - step * point.gradient, step)

    residual = z.x - T(z)
    direction = two_loop(pairs if before == h.memory.get("L") else (), np.copy, -residual, True)
    for length in (1.0, 0.25):  # each trial is two rounds, so a failure soon starts afresh
        [trial] = h.problem.evaluate(z.x + length * direction)
        if trial.is_finite and h.value(new := h.problem.evaluate(T(trial))[0]) <= h.value(z):
            return new, length, pair(length * direction, trial.x - new.x - residual)
    return z, 0.0, pair(direction, direction)
