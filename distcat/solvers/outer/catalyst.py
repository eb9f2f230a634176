"""Catalyst (Lin, Mairal and Harchaoui 2018) with R-WAPG momentum."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from distcat.arrays import Array, same
from distcat.errors import InputError, check_choice, check_methods, check_range, has_methods
from distcat.problems.problem import Evaluation, Problem
from distcat.solvers.as_published import no_published_form, published_form
from distcat.solvers.gradient.proximal_gradient import ProximalGradient, composite_start
from distcat.solvers.momentum import Relaxed, Schedule, first_alpha, theta
from distcat.solvers.monitoring import monitor
from distcat.solvers.outer.rules import RULES, Relative, Rule
from distcat.solvers.outer.safeguard import after_failure, after_success
from distcat.solvers.outer.smoothing import estimate_q, wanted_kappa
from distcat.solvers.protocols import Declares, Traits, check_convex, traits_of
from distcat.solvers.subproblem import InnerMethod, Solution, Subproblem, first_point

WARM_STARTS = ("centre", "extrapolated", "better", "iterate")


class CatalystState(NamedTuple):
    point: Evaluation  # x_k
    centre: Array  # y_k
    warm: Evaluation  # where the inner method starts
    k: int  # steps since the momentum started
    alpha: float
    kappa: float  # of the last subproblem
    damping: float  # the safeguard's
    initial_error: float  # a bound on F - F* when the momentum started
    restarts: int
    inner_steps: int
    memory: dict[str, Any]  # the inner method's
    q: float = 0.5  # the estimate, if mu is "estimate"
    centre_move: Array | None = None  # and for it, y_k - y_{k-1}

    @property
    def figures(self) -> dict[str, Any]:
        own = {"kappa": self.kappa, "alpha": self.alpha, "restarts": self.restarts}
        return own | self.memory.get("figures", {})


@dataclass(frozen=True)
class Catalyst(Declares):
    """Accelerate an inner method, by having it solve proximal subproblems inexactly.

        x_{k+1} ~ argmin F(x) + kappa |x - y_k|^2 / 2
        y_{k+1} = x_{k+1} + theta_k (x_{k+1} - x_k)

    Parameters
    ----------
    inner : InnerMethod
    momentum : Schedule or None
        Gives theta_k, for q = mu / (mu + kappa). None is the proximal point method.
    kappa : float, callable or "theory", optional
        Default: what the inner method asks for, at each iterate. "theory" is the value that
        maximises its proved rate over sqrt(mu + kappa); where that is not positive, it runs alone,
        as it does with 0 and no momentum. A callable takes k.
    mu : float or "estimate", optional
        The strong convexity. Default: the penalty's; or 0, leaving the rest to restarts, if one pass of
        an inner method that is `rough`, and so falls well short of the subproblem's optimum.
        "estimate" follows the curvature of the Moreau envelope as Free R-WAPG does, with no guarantee.
    rule : {"one-pass", "C1", "C2"}, Relative or callable
        When a subproblem is solved: after one step of the inner method (the paper's C3), or once its
        duality gap meets the paper's absolute or relative criterion, a `Relative` one of your own,
        or a function of k.
    warm_start : {"centre", "extrapolated", "better", "iterate"}, optional
        y_k, or x_k + (1 - q)(y_k - y_{k-1}), or whichever of the latter and x_k the subproblem
        prefers, or x_k, which saves a pass for a method that starts from its own dual variables.
        Default: the inner method's `warm_start` if it has one, "extrapolated" for C1, and else "centre".
    gradient_start : bool
        Take a proximal gradient step from the warm start first. For a non-smooth F, the paper's
        bounds on the inner steps assume it.
    restart : bool
        If F rises, keep x_k and drop the momentum; if it rises soon after a restart, raise kappa.
    max_inner : int
        The most inner steps for one subproblem.
    """

    inner: InnerMethod
    momentum: Schedule | None = field(default_factory=Relaxed)
    kappa: float | str | Callable[[int], float] | None = None
    mu: float | str | None = None
    rule: str | Relative | Callable[[int], float] = "one-pass"
    warm_start: str | None = None
    gradient_start: bool = False
    restart: bool = True
    max_inner: int = 100
    _exact: bool = field(default=False, kw_only=True, repr=False)  # as published

    def __post_init__(self) -> None:
        check_methods("inner", self.inner, "kappa", "step")
        if self.momentum is not None:
            check_methods("momentum", self.momentum, "first", "next")
        if self.kappa == "theory":
            check_methods('For kappa="theory", inner', self.inner, "theoretical_kappa")
        elif not callable(self.kappa):
            check_range('kappa, unless "theory",', self.kappa, at_least=0)
        if self.mu != "estimate":
            check_range('mu, unless "estimate",', self.mu, at_least=0)
        if not (callable(self.rule) or isinstance(self.rule, Relative)):
            check_choice("rule", self.rule, RULES)
        if self.warm_start is not None:
            check_choice("warm_start", self.warm_start, WARM_STARTS)
        check_range("max_inner", self.max_inner, at_least=1, whole=True)
        if self.kappa == 0 and (self.momentum is not None or self.rule != "one-pass"):
            raise InputError(
                "Momentum and the rules C1 and C2 need kappa > 0. Raise it, or set momentum=None."
            )

    @property
    def traits(self) -> Traits:
        return traits_of(self.inner).within("ppm" if self.momentum is None else "catalyst")

    def as_published(self) -> "Catalyst":
        if self.mu == "estimate":
            raise no_published_form('Catalyst with mu="estimate"')
        inner, momentum, kappa = published_form(self.inner), self.momentum, self.kappa
        if momentum == Relaxed():
            momentum = _GoldenStart() if self.rule == "C1" else Relaxed(None)
        if kappa is None and has_methods(inner, "theoretical_kappa"):
            kappa = "theory"
        is_absolute = self.rule == "C1" or callable(self.rule)
        usual = "better" if self.rule == "one-pass" else "extrapolated" if is_absolute else "centre"
        where = self.warm_start or traits_of(inner).warm_start or usual
        return replace(
            self, inner=inner, momentum=momentum, kappa=kappa, warm_start=where, restart=False, _exact=True
        )

    def start(self, problem: Problem, x: Array) -> CatalystState:
        check_convex(problem, "Catalyst")
        point = first_point(self.inner, problem, x)
        return CatalystState(point, x, point, 0, 1.0, 0.0, 0.0, math.inf, 0, 0, {})

    def steps(self, problem: Problem, state: CatalystState) -> Iterator[CatalystState]:
        while True:
            yield (state := self._step(problem, state))

    def _step(self, problem: Problem, state: CatalystState) -> CatalystState:
        kappa, q, momentum = self._smoothing(problem, state)
        if state.k == 0:
            state = _begun(problem, state, 1.0 if momentum is None else first_alpha(momentum, q))
        h = Subproblem(problem, state.centre, kappa, state.inner_steps, dict(state.memory), state.point)
        x, k, alpha = state.point.x, state.k, max(state.alpha, q)  # as kappa moves, q may overtake alpha

        solution = self._rule(h, state, q).solve(self.inner, h, self._inner_start(h, state))
        x_next = solution.x
        alpha_next = 1.0 if momentum is None else momentum.next(k, alpha, q)
        y_next = x_next if momentum is None else x_next + theta(alpha, alpha_next, q) * (x_next - x)

        state = state._replace(kappa=h.kappa, inner_steps=solution.steps, memory=h.memory)
        return self._safeguard(state, self._advance(problem, state, solution, y_next, alpha_next, q))

    def _smoothing(self, problem: Problem, state: CatalystState) -> tuple[float, float, Schedule | None]:
        """kappa, q, and the momentum: none if kappa would be 0 but for the safeguard's damping."""
        mu = problem.penalty.mu if self.mu is None or isinstance(self.mu, str) else self.mu
        own = self.inner.kappa(problem, state.point)
        wanted = wanted_kappa(own if self.kappa is None else self.kappa, self.inner, problem, state, mu)
        kappa = wanted + state.damping * own
        q = state.q if self.mu == "estimate" else min(mu / (mu + kappa), 1 - 1e-9) if mu else 0.0
        if self.mu is None and self.rule == "one-pass" and self.restart and traits_of(self.inner).rough:
            q = 0.0
        return kappa, q, self.momentum if wanted else None

    def _rule(self, h: Subproblem, state: CatalystState, q: float) -> Rule:
        ceiling = 2 * abs(h.value(state.warm)) if self.restart and self.rule != "one-pass" else math.inf
        return Rule(self.rule, state.k, q, state.initial_error, self.max_inner, ceiling)

    def _inner_start(self, h: Subproblem, state: CatalystState) -> Evaluation:
        at = state.warm
        if self._exact and h.kappa and self.warm_start != "iterate":
            at = composite_start(h, at, self.inner)
        at = min(at, state.point, key=h.value) if self.warm_start == "better" else at
        return ProximalGradient().step(h, at) if self.gradient_start and not self._exact else at

    def _advance(
        self, problem: Problem, state: CatalystState, solution: Solution, y: Array, alpha: float, q: float
    ) -> CatalystState:
        """The next state. Its iterate and warm start are evaluated in one round at most."""
        x, usual = solution.x, "extrapolated" if self.rule == "C1" else "centre"
        where = self.warm_start or traits_of(self.inner).warm_start or usual
        start = x
        if where != "iterate" and state.kappa:
            start = y if where == "centre" else x + (1 - q) * (y - state.centre)
        known = [] if solution.evaluation is None else [solution.evaluation]
        wanted = ([x] if same(x, start) else [x, start])[len(known) :]
        points = known + (self._evaluate(problem, wanted) if wanted else [])
        if self.mu == "estimate":
            q = estimate_q(state.q, x - state.point.x, state.centre_move)
            state = state._replace(q=q, centre_move=y - state.centre)
        return state._replace(point=points[0], centre=y, warm=points[-1], k=state.k + 1, alpha=alpha)

    def _evaluate(self, problem: Problem, points: list[Array]) -> list[Evaluation]:
        """The last is the warm start. As published, what no step or comparison reads is monitoring."""
        if not self._exact or self.warm_start == "better":
            return problem.evaluate(*points)
        unread = points if traits_of(self.inner).blind and self.warm_start == "iterate" else points[:-1]
        return [monitor(problem, x) for x in unread] + [problem.evaluate(x)[0] for x in points[len(unread) :]]

    def _safeguard(self, old: CatalystState, new: CatalystState) -> CatalystState:
        """Reject a rise, and drop momentum that points uphill (O'Donoghue and Candes 2015)."""
        x, x_next = old.point, new.point
        if not self.restart:
            return new
        if x_next.is_above(x.objective):
            damping = after_failure(old.damping, 0 if same(old.centre, x.x) else old.k)
            return _restarted(old, x, damping)
        damping = after_success(old.damping, old.restarts)
        is_uphill = not new.warm.is_finite or float((old.centre - x_next.x) @ (x_next.x - x.x)) > 0
        if is_uphill and not same(new.centre, x_next.x):
            return _restarted(old, x_next, damping)
        return new._replace(damping=damping)


class _GoldenStart(Relaxed):
    """The schedule for which rule C1 is proved."""

    def first(self, q: float) -> float:
        return math.sqrt(q) or (math.sqrt(5) - 1) / 2


def _begun(problem: Problem, state: CatalystState, alpha: float) -> CatalystState:
    F = state.point.objective
    error = F - problem.minimum if problem.minimum > -math.inf else abs(F)
    return state._replace(alpha=alpha, initial_error=error)


def _restarted(state: CatalystState, x: Evaluation, damping: float) -> CatalystState:
    state = state._replace(point=x, centre=x.x, warm=x, k=0, centre_move=None)
    return state._replace(damping=damping, restarts=state.restarts + 1)
