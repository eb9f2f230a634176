"""An inner method without acceleration."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from distcat.arrays import Array
from distcat.errors import check_methods
from distcat.problems.linear.level import is_too_high, levelled
from distcat.problems.problem import Evaluation, Problem
from distcat.problems.rounding import has_risen
from distcat.solvers.as_published import published_form
from distcat.solvers.monitoring import monitor
from distcat.solvers.outer.safeguard import after_failure, after_success
from distcat.solvers.protocols import Declares, Traits, check_convex, traits_of
from distcat.solvers.subproblem import InnerMethod, Subproblem, first_point


class AloneState(NamedTuple):
    point: Evaluation
    memory: dict[str, Any]  # the inner method's
    inner_steps: int = 0
    kappa: float = 0.0  # of the last step; 0 unless one has failed
    damping: float = 0.0
    restarts: int = 0  # steps that raised F, and were rejected
    alpha: float = 1.0  # which means no momentum

    @property
    def figures(self) -> dict[str, Any]:
        own = {"kappa": self.kappa, "alpha": self.alpha, "restarts": self.restarts}
        return own | self.memory.get("figures", {})


@dataclass(frozen=True)
class Alone(Declares):
    """Repeat the inner method's step on F itself. A step that raises F is rejected, and the next damped."""

    inner: InnerMethod
    _exact: bool = field(default=False, kw_only=True, repr=False)  # as published

    def __post_init__(self) -> None:
        check_methods("inner", self.inner, "kappa", "step")

    @property
    def traits(self) -> Traits:
        return traits_of(self.inner)

    def as_published(self) -> "Alone":
        return Alone(published_form(self.inner), _exact=True)

    def start(self, problem: Problem, x: Array) -> AloneState:
        if self.traits.convex:
            check_convex(problem, f"Alone, {self.traits.name}")
        point = first_point(self.inner, problem, x)
        overflows = point.objective == math.inf and not self._exact and is_too_high(problem, point)
        return AloneState(levelled(problem, x) if overflows else point, {})

    def steps(self, problem: Problem, state: AloneState) -> Iterator[AloneState]:
        may_rise, is_unread = self._exact or self.traits.rises, self._exact and self.traits.blind
        while True:
            x, damping, restarts = state.point, state.damping, state.restarts
            kappa = damping and damping * self.inner.kappa(problem, x)
            h = Subproblem(problem, x.x, kappa, state.inner_steps, dict(state.memory), x)
            z = monitor(problem, h.step(self.inner, x).x) if is_unread else h.evaluated_step(self.inner, x)
            if not may_rise and has_risen(problem, x, z):
                z, damping, restarts = x, after_failure(damping, 0), restarts + 1
            else:
                damping = after_success(damping, restarts)
            yield (state := AloneState(z, h.memory, h.number + 1, kappa, damping, restarts))


def alone(inner: InnerMethod) -> Alone:
    """The inner method, without acceleration."""
    return Alone(inner)
