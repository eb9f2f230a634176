"""One problem, solved at one penalty after another."""

from __future__ import annotations

import warnings
from dataclasses import replace

from distcat import driver
from distcat.errors import ConvergenceWarning
from distcat.objective import Objective
from distcat.outer.solver import Solver
from distcat.problem import Evaluation
from distcat.result import Result
from distcat.runtime.shards import Shards
from distcat.solve import Budget, Fitting


class Walk(Fitting):
    """Each fit starts from those before it. Its status is for the caller to report: nothing warns."""

    last: Evaluation

    def __init__(self, shards: Shards, objective: Objective, solver: Solver | None, seed: int) -> None:
        super().__init__(shards, objective, solver, seed)
        self._previous: Result | None = None

    def to(self, l1: float, l2: float, budget: Budget, start: Result | None = None) -> Result:
        self.penalise(replace(self.objective, l1=l1, l2=l2))
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            self._previous = self.solve(budget, start or self._previous, [self._watch])
        return self._previous

    def _watch(self, progress: driver.Progress) -> None:
        self.last = progress.best
