"""When one of Catalyst's subproblems counts as solved (Lin, Mairal and Harchaoui 2018)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from distcat.errors import check_number
from distcat.problems.problem import Evaluation
from distcat.solvers.subproblem import InnerMethod, Solution, Subproblem

RULES = ("one-pass", "C1", "C2")


@dataclass(frozen=True)
class Relative:
    """A rule for `Catalyst`: end a subproblem at z once its gap is at most delta_k kappa |z - y_k|^2 / 2.

    `delta` is a number, or a function of k = 0, 1, ... The paper's C2 is such a rule.
    """

    delta: float | Callable[[int], float]

    def __post_init__(self) -> None:
        if not callable(self.delta):
            check_number("delta", self.delta)

    def at(self, k: int) -> float:
        check_number(f"delta({k})", delta := self.delta(k) if callable(self.delta) else self.delta)
        return delta


class Rule(NamedTuple):
    """For the subproblem that gives x_{k+1}."""

    name: str | Relative | Callable[[int], float]
    k: int
    q: float
    initial_error: float  # a bound on F(x_0) - F*
    max_inner: int
    ceiling: float  # give up on a point at which the subproblem is higher: the inner method diverges

    def solve(self, inner: InnerMethod, h: Subproblem, at: Evaluation) -> Solution:
        if self.name == "one-pass" or not h.kappa:
            return h.step(inner, at)
        error = math.inf
        for _ in range(self.max_inner):
            at, h = h.evaluated_step(inner, at), replace(h, number=h.number + 1)
            if not h.value(at) <= self.ceiling:
                break
            previous, error, noise = error, h.error(at), at.rounding * abs(at.objective)
            if (
                error <= at.rounding * noise
                or previous <= error <= noise
                or not error > self._tolerance(h, at)
            ):
                break
        return Solution(at.x, at, h.number)

    def _tolerance(self, h: Subproblem, at: Evaluation) -> float:
        if callable(self.name):
            return self.name(self.k)
        k, root = self.k + 1, math.sqrt(self.q)
        if self.name == "C1":  # absolute
            return 2 / 9 * self.initial_error * ((1 - 0.9 * root) ** k if self.q else (k + 2) ** -4.1)
        delta = root / (2 - root) if self.q else (k + 1) ** -2  # C2
        delta, offset = self.name.at(self.k) if isinstance(self.name, Relative) else delta, at.x - h.centre
        return delta * h.kappa * float(offset @ offset) / 2
