"""4WD-Catalyst (Paquette, Lin, Drusvyatskiy, Mairal and Harchaoui 2018), for non-convex problems."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from distcat.arrays import Array
from distcat.errors import InputError, check_methods, check_range
from distcat.kernels.vectors import norm
from distcat.problems.problem import Evaluation, Problem
from distcat.solvers.as_published import published_form
from distcat.solvers.gradient.proximal_gradient import composite_start
from distcat.solvers.inner.svrg import SVRG
from distcat.solvers.momentum import next_alpha
from distcat.solvers.protocols import Declares, Traits, traits_of
from distcat.solvers.subproblem import InnerMethod, Subproblem

MAX_DOUBLINGS = 40  # of kappa in one iteration
LEAST_DAMPING, DAMPING_GROWTH, DAMPING_DECAY = 3.0, 4, 0.8  # empirical; no experiment is on record


class FourWheelState(NamedTuple):
    point: Evaluation  # x_{k-1}
    v: Array
    k: int  # from 1, and from 1 again after a restart
    alpha: float  # alpha_k
    kappa: float  # of the descent step; it never falls
    damping: float  # kappa_c is raised by this multiple of itself, after failures
    stationarity: float  # a bound on dist(0, dF) at the last descent step's point
    restarts: int
    inner_steps: int
    descent_memory: dict[str, Any]  # the inner method's, for each of the two sequences of subproblems
    momentum_memory: dict[str, Any]

    @property
    def figures(self) -> dict[str, Any]:
        stationarity = self.stationarity if self.stationarity < math.inf else None
        own = {"kappa": self.kappa, "alpha": self.alpha, "restarts": self.restarts}
        return self.descent_memory.get("figures", {}) | own | {"stationarity": stationarity}


@dataclass(frozen=True)
class FourWheelCatalyst(Declares):
    """Catalyst for any F that is bounded below, and convex once r |x|^2 / 2 is added.

    With H(z; y, kappa) = F(z) + kappa |z - y|^2 / 2, each iteration takes the better of two points:

        descent  ~ argmin H(.; x, kappa), with H <= F(x) and dist(0, dH) <= kappa |descent - x|
        momentum ~ argmin H(.; y, kappa_c), for y = alpha v + (1 - alpha) x

    F never rises, and within N iterations a descent point has dist(0, dF)^2 <= 8 kappa (F(x_0) - F*) / N.
    If F is convex, the basic form without restarts has F - F* <= 4 kappa |x_0 - x*|^2 / (N + 1)^2.

    Parameters
    ----------
    inner : InnerMethod
    kappa : float, optional
        kappa_c, and the first kappa. Default: what the inner method asks for on a convex problem.
    adaptive : bool
        Give the descent step one inner step, and double kappa until that passes its tests; give
        the momentum step log(k + 1) of them, and no test. False is the basic form: `kappa` must
        exceed r, and both subproblems are solved until they pass.
    restart : bool
        Drop the momentum when its point is the worse one, and raise kappa_c if there was none to
        drop. This departs from the paper, and keeps the bound on stationarity.
    max_inner : int
        In the basic form, the most inner steps for one subproblem.
    """

    inner: InnerMethod = field(default_factory=SVRG)
    kappa: float | None = None
    adaptive: bool = True
    restart: bool = True
    max_inner: int = 100
    _exact: bool = field(default=False, kw_only=True, repr=False)  # as published

    def __post_init__(self) -> None:
        check_methods("inner", self.inner, "kappa", "step")
        check_range("kappa", self.kappa, above=0)
        check_range("max_inner", self.max_inner, at_least=1, whole=True)
        if self.kappa is None and not self.adaptive:
            raise InputError("The basic form needs a kappa above the weak convexity. Give one, or adapt it.")

    @property
    def traits(self) -> Traits:
        return traits_of(self.inner).within("4wd-catalyst")

    def as_published(self) -> "FourWheelCatalyst":
        return replace(self, inner=published_form(self.inner), restart=False, _exact=True)

    def start(self, problem: Problem, x: Array) -> FourWheelState:
        [point] = problem.evaluate(x)
        return FourWheelState(point, x, 1, 1.0, self._kappa_c(problem, point), 0.0, math.inf, 0, 0, {}, {})

    def steps(self, problem: Problem, state: FourWheelState) -> Iterator[FourWheelState]:
        while True:
            yield (state := self._step(problem, state))

    def _step(self, problem: Problem, state: FourWheelState) -> FourWheelState:
        x, k, alpha = state.point, state.k, state.alpha
        descent, state = self._descend(problem, state)

        y = x if k == 1 else problem.evaluate(alpha * state.v + (1 - alpha) * x.x)[0]
        momentum, state = self._accelerate(problem, state, y)

        best = momentum if momentum.objective <= descent.objective else descent
        if momentum.objective == math.inf or (self.restart and momentum.is_above(best.objective)):
            damping = state.damping
            if k == 1 and self.restart:
                damping = max(LEAST_DAMPING, DAMPING_GROWTH * damping)
            # A kappa_c beyond the descent step's kappa, which is known to work, would only slow it.
            damping = min(damping, max(state.kappa / self._kappa_c(problem, x) - 1, 0.0))
            return state._replace(
                point=best, v=best.x, k=1, alpha=1.0, damping=damping, restarts=state.restarts + 1
            )
        v = x.x + (momentum.x - x.x) / alpha
        return state._replace(
            point=best, v=v, k=k + 1, alpha=next_alpha(alpha**2, 0), damping=DAMPING_DECAY * state.damping
        )

    def _descend(self, problem: Problem, state: FourWheelState) -> tuple[Evaluation, FourWheelState]:
        """A point that passes both tests; or x itself, if rounding or too small a kappa forbids one."""
        x, kappa, z, memory = state.point, state.kappa, state.point, dict(state.descent_memory)
        for _ in range(MAX_DOUBLINGS if self.adaptive else self.max_inner):
            h = Subproblem(problem, x.x, kappa, state.inner_steps, memory)
            state = state._replace(inner_steps=state.inner_steps + 1)
            z, slope = _with_subgradient(h, self._inner_step(h, z, z is x))
            proximal = kappa * (z.x - x.x)
            descends = not z._replace(objective=h.value(z)).is_above(x.objective)
            if descends and _is_within(slope, proximal, h, z):
                stationarity = norm(slope - proximal)
                return z, state._replace(kappa=kappa, stationarity=stationarity, descent_memory=memory)
            if self.adaptive:
                kappa, z, memory = 2 * kappa, x, dict(state.descent_memory)
            elif z.objective == math.inf:
                break
        return x, state

    def _accelerate(
        self, problem: Problem, state: FourWheelState, y: Evaluation
    ) -> tuple[Evaluation, FourWheelState]:
        kappa_c = (1 + state.damping) * self._kappa_c(problem, state.point)
        z, memory = y, dict(state.momentum_memory)
        for _ in range(math.ceil(math.log(state.k + 1)) if self.adaptive else self.max_inner):
            if not z.is_finite:
                break
            h = Subproblem(problem, y.x, kappa_c, state.inner_steps, memory)
            state = state._replace(inner_steps=state.inner_steps + 1)
            z = self._inner_step(h, z, z is y)
            if not self.adaptive:
                z, slope = _with_subgradient(h, z)
                if _is_within(slope, kappa_c * (z.x - y.x) / (state.k + 1), h, z):
                    break
        return z, state._replace(momentum_memory=memory)

    def _inner_step(self, h: Subproblem, z: Evaluation, is_first: bool) -> Evaluation:
        return h.evaluated_step(
            self.inner, composite_start(h, z, self.inner) if self._exact and is_first else z
        )

    def _kappa_c(self, problem: Problem, at: Evaluation) -> float:
        own = self.inner.kappa(problem, at)  # which also refuses a problem that it cannot solve
        return self.kappa or (own if own > 0 else problem.mean_smoothness(at) / problem.rows)


def _with_subgradient(h: Subproblem, z: Evaluation) -> tuple[Evaluation, Array]:
    """A point near z and a subgradient of h there. Unless g is an elastic net, that takes a prox step."""
    if z.objective == math.inf:
        return z, np.full_like(z.x, math.inf)
    if penalty := h.problem.penalty.elastic_net:
        return z, penalty.subgradient(z.x, h.gradient(z))
    step = 1 / h.problem.mean_smoothness(z)
    [moved] = h.problem.evaluate(h.prox(z.x - step * z.gradient, step))
    return moved, (z.x - moved.x) / step + moved.gradient - z.gradient


def _is_within(slope: Array, bound: Array, h: Subproblem, z: Evaluation) -> bool:
    """Whether |slope| <= |bound|, up to the slope's rounding, which would otherwise inflate kappa."""
    if z.objective == math.inf:
        return False
    smoothness = h.problem.mean_smoothness(z)
    noise = z.rounding * ((smoothness + h.kappa) * norm(z.x) + math.sqrt(smoothness * abs(z.loss)))
    return norm(slope) <= norm(bound) + noise
