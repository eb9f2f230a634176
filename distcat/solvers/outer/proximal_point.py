"""The proximal point method and Güler's acceleration of it. Both are settings of Catalyst."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from distcat.arrays import Array
from distcat.errors import InputError, check_methods, check_range
from distcat.problems.problem import Problem
from distcat.solvers.gradient.proximal_gradient import ProximalGradient
from distcat.solvers.momentum import Relaxed, next_alpha
from distcat.solvers.newton.newton import Newton
from distcat.solvers.outer.catalyst import Catalyst, CatalystState
from distcat.solvers.protocols import Declares, Traits, check_convex, traits_of
from distcat.solvers.subproblem import InnerMethod, is_linear_elastic_net

Steps = Callable[[int], float]


@dataclass(frozen=True)
class PPM(Declares):
    """The proximal point method (Martinet 1970): x_{k+1} = argmin F(x) + |x - x_k|^2 / (2 t_k).

    Parameters
    ----------
    inner : InnerMethod, optional
        Solves the subproblems. Default: `Newton` where it applies, and else `ProximalGradient`.
    step_size : float or callable, optional
        t, or t_k as a function of k. Default: 1 over the inner method's kappa at the default start.
    error : callable, optional
        d_k as a function of k: each iterate is proved to lie within d_k of the exact one.
        Default: subproblems are solved to rounding level.
    max_inner : int
        The most inner steps for one subproblem.
    """

    inner: InnerMethod | None = None
    step_size: float | Steps | None = None
    error: Steps | None = None
    max_inner: int = 1000

    def __post_init__(self) -> None:
        if self.inner is not None:
            check_methods("inner", self.inner, "kappa", "step")
        if not callable(self.step_size):
            check_range("step_size", self.step_size, above=0)
        if self.error is not None and not callable(self.error):
            raise InputError(
                f"error must be a function of k, such as lambda k: (k + 1) ** -2, not {self.error!r}."
            )
        check_range("max_inner", self.max_inner, at_least=1, whole=True)

    @property
    def traits(self) -> Traits:
        return replace(
            traits_of(self.inner or ProximalGradient()).within(""), name=type(self).__name__.lower()
        )

    def as_published(self) -> "PPM":
        return self  # the papers leave open how a subproblem is solved

    def start(self, problem: Problem, x: Array) -> CatalystState:
        check_convex(problem, type(self).__name__)
        return Catalyst(self._inner(problem)).start(problem, x)

    def steps(self, problem: Problem, state: CatalystState) -> Iterator[CatalystState]:
        inner, given = self._inner(problem), self.step_size
        if given is None:
            given = 1 / inner.kappa(problem, problem.evaluate(problem.start, keep=False)[0])

        def t(k: int) -> float:
            step = given(k) if callable(given) else given
            check_range(f"step_size({k})", step, above=0)
            return step

        return self._catalyst(inner, t).steps(problem, state)

    def _inner(self, problem: Problem) -> InnerMethod:
        return self.inner or (Newton() if is_linear_elastic_net(problem) else ProximalGradient())

    def _catalyst(self, inner: InnerMethod, t: Steps) -> Catalyst:
        return Catalyst(
            inner,
            momentum=None,
            kappa=lambda k: 1 / t(k),
            mu=0.0,
            # The subproblem is 1/t-strongly convex, so this gap puts its point within d of the solution.
            rule=lambda k: self.error(k) ** 2 / (2 * t(k)) if self.error else 0.0,
            restart=False,
            max_inner=self.max_inner,
        )


@dataclass(frozen=True)
class Gueler(PPM):
    """The accelerated proximal point method (Güler 1992), exact or inexact.

        alpha^2 = (1 - alpha) A_k t_k,    A_{k+1} = (1 - alpha) A_k
        y = (1 - alpha) x_k + alpha v_k
        x_{k+1} = argmin F(x) + |x - y|^2 / (2 t_k),    v_{k+1} = v_k + (x_{k+1} - y) / alpha

    This is R-WAPG's momentum with q = 0 and rho_k = t_{k+1} / t_k. The parameters are those of
    `PPM`, and `A`, which is A_0 and by default 1 / t_0.
    """

    A: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("A", self.A, above=0)

    def _catalyst(self, inner: InnerMethod, t: Steps) -> Catalyst:
        first = next_alpha(self.A * t(0) if self.A else 1.0, 0.0)
        return replace(super()._catalyst(inner, t), momentum=Relaxed(first, lambda k: t(k + 1) / t(k)))
