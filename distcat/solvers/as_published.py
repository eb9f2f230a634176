"""A method exactly as in its paper."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from distcat.arrays import Array
from distcat.errors import InputError, has_methods
from distcat.problems.problem import Problem
from distcat.solvers.protocols import Solver, Traits, traits_of


@dataclass(frozen=True)
class Published:
    """The solver's published form, on the columns as they are, with its last iterate as the answer."""

    solver: Solver

    def __post_init__(self) -> None:
        published_form(self.solver)

    @property
    def traits(self) -> Traits:
        own = traits_of(published_form(self.solver))
        own = replace(own, name=f"published-{own.name}", centred=False, scaled=False, published=True)
        return replace(own, carries=False, predict=None)

    def start(self, problem: Problem, x: Array) -> Any:
        return published_form(self.solver).start(problem, x)

    def steps(self, problem: Problem, state: Any) -> Iterator[Any]:
        return published_form(self.solver).steps(problem, state)

    def as_published(self) -> Solver:
        return published_form(self.solver)


def published_form(method: Any) -> Any:
    """What `as_published()` of a solver or an inner method gives. A user's own is else taken as written."""
    if has_methods(method, "as_published"):
        return method.as_published()
    if type(method).__module__.startswith("distcat."):
        raise no_published_form(traits_of(method).name)
    return method


def no_published_form(name: str) -> InputError:
    return InputError(
        f"{name} has no published form: it is distcat's own blend of methods. "
        "Run it as it is, or publish another, such as fista or catalyst-svrg."
    )
