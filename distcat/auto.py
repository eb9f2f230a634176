"""The rule behind solver="auto"."""

from __future__ import annotations

from distcat.inner.newton import Newton
from distcat.inner.variance_reduced import SVRG
from distcat.linear.problem import LinearProblem
from distcat.outer.catalyst import Catalyst
from distcat.outer.four_wheel import FourWheelCatalyst
from distcat.outer.solver import Solver
from distcat.problem import Problem
from distcat.prox import ElasticNet


def choose(problem: Problem) -> Solver:
    if not (
        isinstance(problem, LinearProblem) and isinstance(problem.penalty, ElasticNet) and problem.convex
    ):
        return _for_any_problem(problem)
    return Catalyst(Newton(), momentum=None, kappa=0.0)


def _for_any_problem(problem: Problem) -> Solver:
    """For a finite sum, a penalty other than L1 and L2, or a loss that is not convex."""
    if problem.convex and problem.penalty.convex:
        return Catalyst(SVRG())
    has_metric = isinstance(problem, LinearProblem) and isinstance(problem.penalty, ElasticNet)
    return FourWheelCatalyst(Newton() if has_metric else SVRG())
