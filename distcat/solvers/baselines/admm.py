"""Consensus ADMM (Boyd, Parikh, Chu, Peleato and Eckstein 2011). An iteration is one round."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from distcat.arrays import Array
from distcat.errors import check_range, check_switch
from distcat.problems.problem import Evaluation, Problem
from distcat.solvers.local_shard import LocalShard
from distcat.solvers.monitoring import monitor
from distcat.solvers.protocols import Traits
from distcat.solvers.workers import Workers

FIRST_RHO = 0.01  # of f's smoothness
IMBALANCE, FACTOR = 10, 2  # the paper's, for residual balancing
LOCAL_STEPS, EXACT_STEPS = 10, 1000


class ADMMState(NamedTuple):
    point: Evaluation  # z
    rho: float
    primal: float = 0.0  # the residuals: the shards' root mean square distance from z
    dual: float = 0.0  # and rho times z's move

    @property
    def figures(self) -> dict[str, Any]:
        return {"rho": self.rho, "primal_residual": self.primal, "dual_residual": self.dual}


def _local(shard: LocalShard, z: Array, rho: float, steps: int) -> tuple[Array, Array, float, float]:
    """Finish the last iteration's dual step, which waited for z, and then minimise."""
    x, y = shard.state.get("x", z), shard.state.get("y", np.zeros_like(z))
    y = y + shard.state.get("rho", 0.0) * (x - z)

    def lagrangian(u: Array) -> tuple[float, Array]:
        loss, gradient = shard.evaluate(u)
        value = loss + (y + rho / 2 * (u - z)) @ (u - z)
        return value if value < math.inf else math.inf, gradient + y + rho * (u - z)

    x = minimize(
        lagrangian, x, jac=True, method="L-BFGS-B", options={"maxiter": steps, "ftol": 0, "gtol": 0}
    ).x
    shard.state.update(x=x, y=y, rho=rho)
    return x + y / rho, x, float((x - z) @ (x - z)), float(y @ y)


@dataclass(frozen=True)
class ADMM:
    """Each shard keeps a model x_s and a multiplier y_s, and the driver their consensus z.

        x_s <- argmin f_s(x) + <y_s, x - z> + rho |x - z|^2 / 2
        z   <- prox_{g / rho}(mean of x_s + y_s / rho)
        y_s <- y_s + rho (x_s - z)

    A shard that has lost its state starts again from x_s = z and y_s = 0.

    Parameters
    ----------
    rho : float, optional
        Default: it starts at a hundredth of f's smoothness, and adapts.
    local_steps : int, optional
        Of SciPy's L-BFGS, for each x_s, starting from the last. Default: 10; as published, until it stops.
    adapt : bool, optional
        Double or halve rho to balance the residuals. Default: only if `rho` is not given.
    """

    rho: float | None = None
    local_steps: int | None = None
    adapt: bool | None = None

    traits = Traits(name="admm", convex=False)

    def __post_init__(self) -> None:
        check_range("rho", self.rho, above=0)
        check_range("local_steps", self.local_steps, at_least=1, whole=True)
        check_switch("adapt", self.adapt or False)

    def as_published(self) -> "ADMM":
        return replace(self, local_steps=self.local_steps or EXACT_STEPS, adapt=bool(self.adapt))

    def start(self, problem: Problem, x: Array) -> ADMMState:
        return ADMMState(monitor(problem, x), self.rho or FIRST_RHO * problem.smoothness())

    def steps(self, problem: Problem, state: ADMMState) -> Iterator[ADMMState]:
        workers, adapts = Workers(problem), self.rho is None if self.adapt is None else self.adapt
        while True:
            old, rho = state.point.x, state.rho
            total, mean, square, y_square = workers.run(_local, old, rho, self.local_steps or LOCAL_STEPS)
            z = problem.penalty.prox(total, 1 / rho)
            move = z - old
            primal = math.sqrt(max(square - 2 * (mean - old) @ move + move @ move, 0.0))
            dual = rho * float(np.linalg.norm(move))
            if adapts:  # each residual is relative, so that units do not matter (Wohlberg 2017)
                apart, moving = primal * math.sqrt(y_square), dual * float(np.linalg.norm(z))
                rho *= (
                    FACTOR
                    if apart > IMBALANCE * moving
                    else 1 / FACTOR
                    if moving > IMBALANCE * apart > 0
                    else 1
                )
            yield (state := ADMMState(monitor(problem, z), rho, primal, dual))
