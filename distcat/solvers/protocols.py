"""What the loop asks of any solver, and what a method may declare about itself."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from operator import attrgetter
from typing import Any, Protocol

from distcat.errors import InputError
from distcat.problems.problem import Evaluation, Problem

_PLAIN = "centred", "scaled", "rough", "warm_start"


class State(Protocol):
    """All that the next step needs: a NamedTuple of numbers, arrays, evaluations, and dicts of those."""

    @property
    def point(self) -> Evaluation:
        """The current iterate."""

    @property
    def figures(self) -> dict[str, Any]:
        """The solver's own numbers, for the history."""


class Solver(Protocol):
    """An endless iterator over states. Stopping, history and checkpoints are the driver's."""

    def start(self, problem: Problem, x: Any) -> Any:
        """The `State` at the array x. Raises `InputError`, with the reason, if it cannot solve this."""

    def steps(self, problem: Problem, state: Any) -> Iterator[Any]:
        """The states that follow `state`, which is never mutated."""


@dataclass(frozen=True, kw_only=True)
class Traits:
    """What a solver or an inner method may declare, as its attribute `traits`.

    Parameters
    ----------
    name : str
        What results call it. Default: the name of its class.
    centred, scaled : bool
        Whether it may be given centred and scaled columns. `centred="dense"` excludes sparse rows.
    convex : bool
        It needs a convex problem.
    rough : bool
        One step falls well short of a subproblem's optimum, so Catalyst's default mu is 0.
    warm_start : str, optional
        Its own default for Catalyst's `warm_start`.
    carries : bool
        Its memory stays true when the L2 penalty changes, so a path passes it on.
    rises : bool
        It may raise F a little on purpose, so run alone its steps are not rejected.
    on_device : bool
        It may be given vectors on a GPU. Otherwise they are NumPy arrays.
    predict : callable, optional
        For a path, `predict(subproblem, guess)` steps from a guessed `Evaluation` of the next solution.
    """

    name: str = ""
    centred: bool | str = True
    scaled: bool = True
    convex: bool = True
    rough: bool = False
    warm_start: str | None = None
    carries: bool = False
    rises: bool = False
    on_device: bool = False
    predict: Callable[[Any, Evaluation], Evaluation] | None = None

    def within(self, outer: str) -> "Traits":
        """Those of an outer loop around this inner method."""
        return Traits(name=f"{outer}-{self.name}", centred=self.centred, scaled=self.scaled)


class Declares:
    """Shows a built-in method's traits as the plain attributes that they were in the first release."""

    centred, scaled, rough, warm_start = (property(attrgetter(f"traits.{name}")) for name in _PLAIN)


def traits_of(method: Any) -> Traits:
    """Its `traits`. The first release's way to give four of them, as plain attributes, also works."""
    declared = getattr(method, "traits", None)
    declared = declared if isinstance(declared, Traits) else Traits()
    kind: Any = type(method)
    plain = {name: value for name in _plain_names(kind) if (value := getattr(method, name, None)) is not None}
    if declared.name and not plain:
        return declared
    return replace(declared, name=declared.name or type(method).__name__, **plain)


@lru_cache
def _plain_names(kind: Any) -> list[str]:
    """Those under which a class may say more than its `traits` do."""
    return [name for name in _PLAIN if getattr(kind, name, None) is not getattr(Declares, name)]


def check_convex(problem: Problem, method: str) -> None:
    if not (problem.convex and problem.penalty.convex):
        raise InputError(f"{method} needs a convex loss and penalty. Use 4wd-catalyst instead.")
