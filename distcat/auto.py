"""The rule behind solver="auto"."""

from __future__ import annotations

from distcat.inner.newton import Newton
from distcat.outer.catalyst import Catalyst
from distcat.outer.solver import Solver
from distcat.problem import Problem


def choose(problem: Problem) -> Solver:
    return Catalyst(Newton(), momentum=None, kappa=0.0)
