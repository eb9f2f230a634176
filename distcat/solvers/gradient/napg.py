"""Nesterov's accelerated proximal gradient method with a line search that may lower L (Li 2025)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from distcat.arrays import Array
from distcat.errors import check_range
from distcat.problems.problem import Evaluation, Problem
from distcat.solvers.gradient.line_search import (
    bregman,
    convexity,
    doublings,
    inverse_condition,
    is_majorised,
)
from distcat.solvers.momentum import next_alpha
from distcat.solvers.protocols import Traits


class NAPGState(NamedTuple):
    point: Evaluation  # x_k
    v: Array
    k: int  # steps since the momentum started
    alpha: float  # of the last step
    L: float  # of the last step
    trial: float  # where the next line search starts

    @property
    def figures(self) -> dict[str, Any]:
        return {"alpha": self.alpha, "L": self.L}


@dataclass(frozen=True)
class NAPG:
    """R-WAPG's similar triangles, with alpha_k and y_k worked out again for each trial of L_k.

    That keeps the rate however L moves, so L can follow the local curvature down. A trial is two rounds.

    Parameters
    ----------
    L : float, optional
        Where the first line search starts. Default: an estimate by power iteration.
    mu : float, optional
        The strong convexity of F. Default: the penalty's.
    shrink : float
        Each later search starts at this times the last L.
    """

    L: float | None = None
    mu: float | None = None
    shrink: float = 0.9

    traits = Traits(name="napg", convex=False, on_device=True)

    def __post_init__(self) -> None:
        check_range("L", self.L, above=0)
        check_range("mu", self.mu, at_least=0)
        check_range("shrink", self.shrink, above=0, at_most=1)

    def as_published(self) -> "NAPG":
        return self  # the line search is the paper's own

    def start(self, problem: Problem, x: Array) -> NAPGState:
        L = self.L or problem.smoothness()
        return NAPGState(problem.evaluate(x)[0], x, 0, 1.0, L, L)

    def steps(self, problem: Problem, state: NAPGState) -> Iterator[NAPGState]:
        while True:
            yield (state := napg_step(self, problem, state, lambda x: problem.evaluate(x)[0]))


def napg_step(
    settings: NAPG,
    problem: Problem,
    state: NAPGState,
    evaluate: Callable[[Array], Evaluation],
    own_mu: float | None = None,
) -> NAPGState:
    """One step on the function that `evaluate` gives: f, or a sample of its terms that has `own_mu`."""
    x, v = state.point.x, state.v
    mu, moved = convexity(problem, settings.mu)
    own_mu = mu if own_mu is None else own_mu
    for L in doublings(max(state.trial, 1.01 * (max(mu, own_mu) - moved))):
        q, own_q = inverse_condition(problem, mu, L), min(own_mu / (L + moved), 1 - 1e-9)
        alpha = next_alpha(state.alpha**2 * (state.L + moved) / (L + moved), q) if state.k else 1.0
        y = evaluate(((alpha - own_q) * v + (1 - alpha) * x) / (1 - own_q) if state.k else x)
        if not y.is_finite:
            continue  # a larger L brings y nearer to x
        z = evaluate(problem.penalty.prox(y.x - y.gradient / L, 1 / L))
        if is_majorised(z, y, L):
            break
    # A step that passed as noise is no evidence for a lower L, which would otherwise fall without end.
    trial = L if bregman(z, y) is None else settings.shrink * L
    return NAPGState(z, x + (z.x - x) / alpha, state.k + 1, alpha, L, trial)
