"""Catalyst (Lin, Mairal and Harchaoui 2018) with R-WAPG momentum."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from distcat.arrays import Array
from distcat.errors import InputError
from distcat.inner.subproblem import InnerMethod, Subproblem
from distcat.outer.momentum import Relaxed, Schedule, theta
from distcat.problem import ROUNDING, Evaluation, Problem

RULES = ("one-pass", "C1", "C2")


class CatalystState(NamedTuple):
    point: Evaluation  # x_k
    centre: Array  # y_k
    warm: Evaluation  # where the inner method starts
    k: int  # steps since the momentum started
    alpha: float
    kappa: float  # of the last subproblem
    caution: float  # added to kappa after failures, in units of the inner method's own kappa
    initial_error: float  # a bound on F - F* when the momentum started
    restarts: int
    inner_steps: int
    memory: dict[str, Any]  # the inner method's

    @property
    def figures(self) -> dict[str, Any]:
        own = {"kappa": self.kappa, "alpha": self.alpha, "restarts": self.restarts}
        return own | self.memory.get("figures", {})


@dataclass(frozen=True)
class Catalyst:
    """Accelerate an inner method, by having it solve proximal subproblems inexactly.

        x_{k+1} ~ argmin F(x) + kappa |x - y_k|^2 / 2
        y_{k+1} = x_{k+1} + theta_k (x_{k+1} - x_k)

    Parameters
    ----------
    inner : InnerMethod
    momentum : Schedule or None
        Gives theta_k, for q = mu / (mu + kappa). None is the proximal point method.
    kappa : float, optional
        Default: what the inner method asks for, at each iterate. With 0 and no momentum, the inner
        method runs alone.
    mu : float, optional
        The strong convexity. Default: the penalty's.
    rule : {"one-pass", "C1", "C2"}
        When a subproblem is solved: after one step of the inner method, or once its duality gap
        meets the paper's absolute or relative criterion, which carry its guarantees.
    warm_start : {"centre", "extrapolated"}, optional
        y_k, or x_k + (1 - q)(y_k - y_{k-1}). Default: the latter for C1 only.
    restart : bool
        If F rises, keep x_k and drop the momentum; if it rises without momentum, raise kappa.
    max_inner : int
        The most inner steps for one subproblem.
    """

    inner: InnerMethod
    momentum: Schedule | None = field(default_factory=Relaxed)
    kappa: float | None = None
    mu: float | None = None
    rule: str = "one-pass"
    warm_start: str | None = None
    restart: bool = True
    max_inner: int = 100

    def __post_init__(self) -> None:
        if self.rule not in RULES:
            raise InputError(f"rule must be one of {', '.join(RULES)}, not {self.rule!r}.")
        if self.warm_start not in (None, "centre", "extrapolated"):
            raise InputError(f'warm_start must be "centre" or "extrapolated", not {self.warm_start!r}.')
        for name in ("kappa", "mu"):
            if (value := getattr(self, name)) is not None and not 0 <= value < math.inf:
                raise InputError(f"{name} must be finite and at least 0, not {value}.")
        if self.kappa == 0 and (self.momentum is not None or self.rule != "one-pass"):
            raise InputError(
                "Momentum and the rules C1 and C2 need kappa > 0. Raise it, or set momentum=None."
            )

    @property
    def centred(self) -> bool:
        return getattr(self.inner, "centred", True)

    def start(self, problem: Problem, x: Array) -> CatalystState:
        if not (problem.convex and problem.penalty.convex):
            raise InputError("Catalyst needs a convex loss and penalty. Use 4wd-catalyst instead.")
        [point] = problem.evaluate(x)
        self.inner.kappa(problem, point)
        return CatalystState(point, x, point, 0, 1.0, 0.0, 0.0, math.inf, 0, 0, {})

    def steps(self, problem: Problem, state: CatalystState) -> Iterator[CatalystState]:
        while True:
            yield (state := self._step(problem, state))

    def _step(self, problem: Problem, state: CatalystState) -> CatalystState:
        x, y, k = state.point, state.centre, state.k
        own = self.inner.kappa(problem, x)
        kappa = (own if self.kappa is None else self.kappa) + state.caution * own
        mu = problem.penalty.mu if self.mu is None else self.mu
        q = min(mu / (mu + kappa), 1 - 1e-9) if mu else 0.0
        subproblem = Subproblem(problem, y, kappa, state.inner_steps, dict(state.memory))
        if k == 0:
            alpha = 1.0 if self.momentum is None else self.momentum.first(q)
            state = state._replace(alpha=alpha, initial_error=self._initial_error(problem, x))

        solution, inner_steps = self._solve(subproblem, state, q)
        z = solution.x if isinstance(solution, Evaluation) else solution

        alpha, y_next = 1.0, z
        if self.momentum is not None:
            # Since kappa follows the iterate, q may have overtaken the last alpha.
            alpha = self.momentum.next(k, max(state.alpha, q), q)
            if coefficient := theta(max(state.alpha, q), alpha, q):
                y_next = z + coefficient * (z - x.x)
        extrapolate = self.warm_start == "extrapolated" or (self.warm_start is None and self.rule == "C1")
        start = z + (1 - q) * (y_next - y) if extrapolate else y_next
        x_next, warm = _evaluate(problem, solution, start)

        state = state._replace(kappa=kappa, inner_steps=inner_steps, memory=subproblem.memory)
        if self.restart and not x_next.objective <= x.objective + ROUNDING * abs(x.objective):
            caution = max(3.0, 4 * state.caution) if state.warm is x else state.caution
            return state._replace(centre=x.x, warm=x, k=0, caution=caution, restarts=state.restarts + 1)
        state = state._replace(point=x_next, caution=RELAX * state.caution)
        if self.restart and warm is not x_next and (warm.objective == math.inf or (y - z) @ (z - x.x) > 0):
            return state._replace(centre=z, warm=x_next, k=0, restarts=state.restarts + 1)
        return state._replace(centre=y_next, warm=warm, k=k + 1, alpha=alpha)

    def _solve(
        self, subproblem: Subproblem, state: CatalystState, q: float
    ) -> tuple[Array | Evaluation, int]:
        """Run the inner method until the rule is met. Returns its point, and its steps in the fit so far."""
        if self.rule == "one-pass":
            return self.inner.step(subproblem, state.warm), subproblem.number + 1
        at = state.warm
        for _ in range(self.max_inner):
            z = self.inner.step(subproblem, at)
            trial = z if isinstance(z, Evaluation) else subproblem.problem.evaluate(z)[0]
            subproblem = replace(subproblem, number=subproblem.number + 1)
            if self.restart and not subproblem.value(trial) <= 2 * abs(subproblem.value(state.warm)):
                return trial, subproblem.number  # it diverges, and the restart will deal with that
            at = trial
            tolerance = self._tolerance(subproblem, at, state, q)
            if not subproblem.error(at) > max(tolerance, ROUNDING**2 * abs(at.objective)):
                break
        return at, subproblem.number

    def _tolerance(self, subproblem: Subproblem, at: Evaluation, state: CatalystState, q: float) -> float:
        k, root = state.k + 1, math.sqrt(q)
        if self.rule == "C1":
            return 2 / 9 * state.initial_error * ((1 - 0.9 * root) ** k if q else (k + 2) ** -4.1)
        offset = at.x - subproblem.centre
        return (root / (2 - root) if q else (k + 1) ** -2) * subproblem.kappa * float(offset @ offset) / 2

    @staticmethod
    def _initial_error(problem: Problem, x: Evaluation) -> float:
        return x.objective - problem.minimum if problem.minimum > -math.inf else abs(x.objective)


def _evaluate(problem: Problem, x: Array | Evaluation, start: Array) -> tuple[Evaluation, Evaluation]:
    """Evaluate the iterate and the next warm start, in one round at most."""
    if isinstance(x, Evaluation):
        return x, x if start is x.x else problem.evaluate(start)[0]
    points = problem.evaluate(x) if start is x else problem.evaluate(x, start)
    return points[0], points[-1]


RELAX = 0.8
