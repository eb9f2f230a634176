"""The relaxed weak accelerated proximal gradient method, R-WAPG (Li and Wang 2025)."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from distcat.arrays import Array
from distcat.errors import InputError, check_choice, check_methods, check_range
from distcat.problems.problem import Evaluation, Problem
from distcat.solvers.gradient.line_search import bregman, doublings, inverse_condition, is_majorised
from distcat.solvers.gradient.smoothness import fixed_smoothness
from distcat.solvers.momentum import Relaxed, Schedule, first_alpha, theta
from distcat.solvers.monitoring import monitor
from distcat.solvers.protocols import Traits

FORMS = ("estimating-sequence", "intermediate", "similar-triangles", "momentum")


class RWAPGState(NamedTuple):
    point: Evaluation  # x_k
    y: Evaluation
    v: Array
    k: int  # steps since the momentum started
    alpha: float
    q: float  # with which y was formed
    L: float
    mu: float
    restarts: int

    @property
    def figures(self) -> dict[str, Any]:
        return {"alpha": self.alpha, "L": self.L, "mu": self.mu, "restarts": self.restarts}


@dataclass(frozen=True)
class RWAPG:
    """Accelerated proximal gradient, with any momentum schedule. An iteration is a round and two passes.

        x_{k+1} = prox_{g/L}(y_k - grad f(y_k) / L)
        y_{k+1} = x_{k+1} + theta_k (x_{k+1} - x_k)

    Parameters
    ----------
    momentum : Schedule
        Gives theta_k, for q = mu / L.
    form : {"momentum", "similar-triangles", "intermediate", "estimating-sequence"}
        Four ways to write the same iterates.
    L : float, optional
        Where the line search starts; it doubles L whenever a step is too long. Default: an
        estimate by power iteration.
    mu : float, "estimate" or "uncapped", optional
        The strong convexity of F. Default: the penalty's. "uncapped" is Free R-WAPG, which starts
        at L / 2 and follows the curvature between successive y's; it has no proved rate. "estimate"
        keeps that below L / 2, and adds the penalty's.
    monotone : bool
        Keep x_k if the step would raise F, as M-FISTA does (Beck and Teboulle 2009).
    restart : bool
        Drop the momentum when it points uphill (O'Donoghue and Candes 2015).
    """

    momentum: Schedule = field(default_factory=Relaxed)
    form: str = "momentum"
    L: float | None = None
    mu: float | str | None = None
    monotone: bool = False
    restart: bool = False
    _exact: bool = field(default=False, kw_only=True, repr=False)  # as published

    traits = Traits(name="rwapg", convex=False, on_device=True)

    def __post_init__(self) -> None:
        check_methods("momentum", self.momentum, "first", "next")
        check_choice("form", self.form, FORMS)
        check_range("L", self.L, above=0)
        if self.mu not in ("estimate", "uncapped"):
            check_range('mu, unless "estimate" or "uncapped",', self.mu, at_least=0)
        elif self.form != "momentum" or self.monotone:
            raise InputError(
                "An estimate of mu can overtake alpha, which only the plain momentum form allows."
            )
        elif self.mu == "uncapped" and self.momentum != Relaxed():
            raise InputError("An uncapped mu can overtake L, which only the default schedule allows.")

    def as_published(self) -> "RWAPG":
        if isinstance(self.mu, str):  # Free R-WAPG, whose paper has the line search
            return replace(self, L=self.L or 1.0, mu="uncapped", restart=False, _exact=True)
        return replace(self, restart=False, _exact=True)

    def start(self, problem: Problem, x: Array) -> RWAPGState:
        L = self.L or (fixed_smoothness(problem) if self._exact else problem.smoothness())
        mu = L / 2 if isinstance(self.mu, str) else problem.penalty.mu if self.mu is None else self.mu
        if mu > L + problem.penalty.mu:
            raise InputError(f"mu = {mu:g} is above the smoothness L = {L:g}. Lower it, or leave it unset.")
        return self._without_momentum(problem, problem.evaluate(x)[0], L, mu, restarts=0)

    def steps(self, problem: Problem, state: RWAPGState) -> Iterator[RWAPGState]:
        step = self._fixed_step if self._exact and not isinstance(self.mu, str) else self._step
        while True:
            yield (state := step(problem, state))

    def _fixed_step(self, problem: Problem, state: RWAPGState) -> RWAPGState:
        step, v, ahead, alpha, q = self._trial(problem, state, state.L)
        x = problem.evaluate(step)[0] if self.monotone else monitor(problem, step)
        if self.monotone and x.objective > state.point.objective:
            x, ahead = state.point, self._y(state.point.x, v, alpha, q)
        return state._replace(point=x, y=problem.evaluate(ahead)[0], v=v, k=state.k + 1, alpha=alpha)

    def _step(self, problem: Problem, state: RWAPGState) -> RWAPGState:
        x, y, mu = state.point, state.y, state.mu
        for L in doublings(state.L):
            step, v, ahead, alpha, q = self._trial(problem, state, L)
            z, y_next = problem.evaluate(step, ahead)  # most trials pass, so y shares the trial's round
            if is_majorised(z, y, L):
                break

        x_next = z
        if self.monotone and z.objective > x.objective:
            x_next, [y_next] = x, problem.evaluate(self._y(x.x, v, alpha, q))
        if not y_next.is_finite and self._exact:
            x_next = y_next  # it has diverged
        elif not y_next.is_finite or (self.restart and float((y.x - z.x) @ (z.x - x.x)) > 0):
            return self._without_momentum(problem, x_next, L, mu, state.restarts + 1)
        elif isinstance(self.mu, str) and (divergence := bregman(y_next, y)) is not None:
            move = y_next.x - y.x
            mu = max(mu / 2 + divergence / float(move @ move), 0.0)
            mu = mu if self.mu == "uncapped" else min(mu, L / 2)
        return RWAPGState(x_next, y_next, v, state.k + 1, alpha, q, L, mu, state.restarts)

    def _trial(
        self, problem: Problem, state: RWAPGState, L: float
    ) -> tuple[Array, Array, Array, float, float]:
        """The next x, v, y, alpha and q, for this L."""
        x, y, a, q = state.point.x, state.y, state.alpha, self._q(problem, state.mu, L)
        step, alpha = problem.penalty.prox(y.x - y.gradient / L, 1 / L), self.momentum.next(state.k, a, q)
        # Without the cap q may pass 1, and alpha with it, where only this form of theta holds.
        coefficient = a * (1 - a) / (a * a + alpha) if self.mu == "uncapped" else theta(a, alpha, q)
        v = self._v(state, step)
        ahead = step + coefficient * (step - x) if self.form == "momentum" else self._y(step, v, alpha, q)
        return step, v, ahead, alpha, q

    def _v(self, state: RWAPGState, z: Array) -> Array:
        """v_{k+1}, from z = T(y_k). The gradient mapping over L is y_k - z."""
        x, y, v, a, q = state.point.x, state.y.x, state.v, state.alpha, state.q
        if self.form == "estimating-sequence" and a < 1:
            gamma = a * (a - q) / (1 - a)
            return ((1 - a) * gamma * v + a * q * y - a * (y - z)) / (a * a)
        if self.form == "intermediate":
            return (1 - q / a) * v + (q / a) * y - (y - z) / a
        return x + (z - x) / a

    def _y(self, x: Array, v: Array, a: float, q: float) -> Array:
        if self.form == "estimating-sequence":
            gamma = a * (a - q) / (1 - a)
            return (a * gamma * v + a * a * x) / (gamma + a * q)
        return ((a - q) * v + (1 - a) * x) / (1 - q)

    def _q(self, problem: Problem, mu: float, L: float) -> float:
        if self.mu == "uncapped":
            return mu / L
        if self.mu == "estimate":  # the estimate is of f alone
            return inverse_condition(problem, mu + problem.penalty.mu, L)
        return inverse_condition(problem, mu, L)

    def _without_momentum(
        self, problem: Problem, x: Evaluation, L: float, mu: float, restarts: int
    ) -> RWAPGState:
        q = self._q(problem, mu, L)
        alpha = 1.0 if self.mu == "uncapped" else first_alpha(self.momentum, q)
        return RWAPGState(x, x, x.x, 0, alpha, q, L, mu, restarts)
