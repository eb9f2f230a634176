"""What the user asks to minimise, and its translation into a solver's problem."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from distcat.arrays import Array
from distcat.composite import Composite, check_penalty, feasible, is_separable
from distcat.errors import InputError
from distcat.kernels.backend import Frame
from distcat.kernels.view import Fold, View
from distcat.linear.coordinates import choose_frame, per_column
from distcat.linear.problem import LinearProblem, elastic_net
from distcat.linear.survey import Statistics, survey
from distcat.losses import Loss
from distcat.penalties import Penalty
from distcat.prox import FlatPenalty
from distcat.runtime.task import Reducer


def check_number(name: str, value: Any, whole: bool = False) -> None:
    """Refuse all but a finite number that is at least 0."""
    valid = isinstance(value, Real) and not isinstance(value, bool) and 0 <= float(value) < math.inf
    if not valid or (whole and value != int(value)):
        raise InputError(
            f"{name} must be a {'whole' if whole else 'finite'} number, at least 0, not {value!r}."
        )


@dataclass(frozen=True)
class Objective:
    """The arguments of `fit` that decide the answer."""

    loss: Loss
    l1: float = 0.0
    l2: float = 0.0
    fit_intercept: bool = True
    penalty_factor: Any = None
    standardize: bool = False
    class_weight: Any = None
    held_out: Fold | None = None
    penalty: Penalty | None = None

    def __post_init__(self) -> None:
        check_number("l1", self.l1)
        check_number("l2", self.l2)
        if self.penalty is not None:
            check_penalty(self.penalty, self.l1, self.penalty_factor)

    def survey(self, shards: Reducer) -> Statistics:
        return survey(shards, View(self.loss, held_out=self.held_out), self.class_weight)

    def problem(
        self, shards: Reducer, statistics: Statistics, seed: int, centre: Any = True, scale: Any = True
    ) -> LinearProblem:
        ridge = self.l2 * self.factors(statistics)[1]
        frame = choose_frame(statistics, shards.schema.rows, ridge, bool(self.fit_intercept), centre, scale)
        if self.penalty is not None:
            frame = frame._replace(scale=self._supported_scale(self.penalty, statistics, frame.scale))
        if self.standardize:  # which leaves constant columns out
            frame = frame._replace(scale=frame.scale * (statistics.variance > 0))
        penalty = self.flat_penalty(statistics, frame)
        problem = LinearProblem(shards, statistics, frame, penalty, seed)
        if isinstance(penalty, Composite):
            penalty.check(problem.start)
            problem.start = feasible(penalty, problem.start)
        return problem

    def flat_penalty(self, statistics: Statistics, frame: Frame) -> FlatPenalty:
        width, outputs = len(frame.scale), statistics.view.outputs
        if self.penalty is None:
            for_l1, for_l2 = self.factors(statistics)
            return elastic_net(frame, outputs, self.l1 * for_l1, self.l2 * for_l2)
        unit: Array | float = frame.scale if is_separable(self.penalty) else float(frame.scale[0])
        shape = (outputs, width) if self.loss.multiclass else (width,)
        size = (width + 1) * outputs
        return Composite(self.penalty, self.l1, self.l2, size, shape, "F", 1.0 if self.standardize else unit)

    def _supported_scale(self, penalty: Penalty, statistics: Statistics, wanted: Array) -> Array:
        """The nearest scaling in which the penalty still has its prox; see `Composite`."""
        if self.standardize:
            return 1 / np.sqrt(np.where(statistics.variance > 0, statistics.variance, 1.0))
        varying = wanted > 0
        typical = np.mean(wanted[varying] ** -2.0) ** -0.5 if varying.any() else 1.0
        # A constant column keeps its coefficient, since a constraint may not allow 0 there.
        scale = np.where(varying & is_separable(penalty), wanted, typical)
        return np.exp2(np.round(np.log2(scale)))

    def factors(self, statistics: Statistics) -> tuple[Array, Array]:
        """What multiplies l1 and l2, for each column."""
        width = len(statistics.mean)
        factor = np.ones(width)
        if self.penalty_factor is not None:
            factor = per_column("penalty_factor", self.penalty_factor, width, lowest=0.0)
        if self.standardize:
            return factor * np.sqrt(statistics.variance), factor * statistics.variance
        return factor, factor

    def describe(self) -> dict[str, Any]:
        numbers = {"l1": float(self.l1), "l2": float(self.l2)}
        switches = {"fit_intercept": bool(self.fit_intercept), "standardize": bool(self.standardize)}
        own = {} if self.penalty is None else {"penalty": type(self.penalty).__name__}
        return {"loss": self.loss.name, **numbers, **switches, **own}
