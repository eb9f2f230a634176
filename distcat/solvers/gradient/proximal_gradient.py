"""The proximal gradient method."""

from dataclasses import dataclass

from distcat.arrays import Array
from distcat.errors import check_range
from distcat.problems.problem import Evaluation, Problem
from distcat.solvers.gradient.line_search import convexity, doublings, is_majorised
from distcat.solvers.gradient.smoothness import fixed_smoothness
from distcat.solvers.protocols import Traits
from distcat.solvers.subproblem import Subproblem


@dataclass(frozen=True)
class ProximalGradient:
    """x <- prox(x - grad f(x) / L), doubling L until f is below its quadratic model. A trial is a round.

    Parameters
    ----------
    L : float, optional
        Where the line search starts. Default: an estimate by power iteration.
    """

    L: float | None = None

    traits = Traits(name="proximal-gradient", convex=False, on_device=True)

    def __post_init__(self) -> None:
        check_range("L", self.L, above=0)

    def kappa(self, problem: Problem, at: Evaluation) -> float:
        return self.L or problem.smoothness()

    def theoretical_kappa(self, problem: Problem, at: Evaluation, mu: float) -> float:
        return self.kappa(problem, at) + convexity(problem, mu)[1] - 2 * mu

    def as_published(self) -> "ProximalGradient":
        return FixedGradient(self.L)

    def step(self, subproblem: Subproblem, at: Evaluation) -> Evaluation:
        if not at.is_finite:  # the outer method has diverged, and will report it
            return at
        problem = subproblem.problem
        for L in doublings(subproblem.memory.get("L") or self.kappa(problem, at)):
            # With the kappa term in the prox, this is the step 1 / (L + kappa) on the subproblem.
            [z] = problem.evaluate(subproblem.prox(at.x - at.gradient / L, 1 / L))
            if is_majorised(z, at, L):
                break
        subproblem.memory["L"] = L
        return z


class FixedGradient(ProximalGradient):
    """Without the line search."""

    def kappa(self, problem: Problem, at: Evaluation) -> float:
        return self.L or fixed_smoothness(problem)

    def step(self, subproblem: Subproblem, at: Evaluation) -> Array:  # type: ignore[override]
        L = self.kappa(subproblem.problem, at)
        subproblem.memory["figures"] = subproblem.memory.get("figures", {}) | {"L": L}
        return subproblem.prox(at.x - at.gradient / L, 1 / L)


def composite_start(h: Subproblem, at: Evaluation, inner: object) -> Evaluation:
    """The papers' warm start: `at`, or if F is not smooth a proximal gradient step from there."""
    if (net := h.problem.penalty.elastic_net) is not None and net.smooth:
        return at
    return h.evaluated_step(inner if isinstance(inner, FixedGradient) else FixedGradient(), at)
