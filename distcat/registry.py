"""Solvers by name."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from distcat.errors import InputError
from distcat.inner.newton import Newton
from distcat.inner.subproblem import InnerMethod
from distcat.inner.variance_reduced import SAGA, SVRG
from distcat.outer.catalyst import Catalyst
from distcat.outer.solver import Solver


def alone(inner: InnerMethod) -> Solver:
    """The inner method, without acceleration."""
    return Catalyst(inner, momentum=None, kappa=0.0)


INNER_METHODS: dict[str, InnerMethod] = {"svrg": SVRG(), "saga": SAGA()}

SOLVERS: dict[str, Solver] = {
    **{f"catalyst-{name}": Catalyst(inner) for name, inner in INNER_METHODS.items()},
    **{name: alone(inner) for name, inner in INNER_METHODS.items()},
    "newton": alone(Newton()),
    "lbfgs": alone(Newton(metric="identity")),
}


def as_solver(solver: Any) -> Solver | None:
    """None stands for "auto", which is chosen once the data has been seen."""
    if isinstance(solver, str):
        if solver != "auto" and solver not in SOLVERS:
            raise InputError(f"Unknown solver {solver!r}. Choose auto, or one of {', '.join(SOLVERS)}.")
        return SOLVERS.get(solver)
    if not (isinstance(getattr(solver, "start", None), Callable) and hasattr(solver, "steps")):
        raise InputError(f"solver must be a name, or an object with `start` and `steps`, not {solver!r}.")
    return solver
