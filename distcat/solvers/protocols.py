"""What the loop asks of any solver, and what a method may declare about itself."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from operator import attrgetter
from typing import Any, NamedTuple, Protocol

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


class Iterate(NamedTuple):
    """The least `State`: the iterate, and the iterations so far."""

    point: Evaluation
    k: int = 0

    @property
    def figures(self) -> dict[str, Any]:
        return {}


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
    centred, scaled : bool or str
        Whether it may be given centred and scaled columns. `centred="dense"` excludes sparse rows.
        `scaled="entries"` asks for entries of one size, and not for columns of one variance.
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
    blind : bool
        Its step reads only `at.x`. As published, evaluating its points then counts as monitoring.
    published : bool
        A fit returns its last iterate in place of its best, and never ends as "stalled".
    predict : callable, optional
        For a path, `predict(subproblem, guess)` steps from a guessed `Evaluation` of the next solution.
    """

    name: str = ""
    centred: bool | str = True
    scaled: bool | str = True
    convex: bool = True
    rough: bool = False
    warm_start: str | None = None
    carries: bool = False
    rises: bool = False
    on_device: bool = False
    blind: bool = False
    published: bool = False
    predict: Callable[[Any, Evaluation], Evaluation] | None = None

    def within(self, outer: str) -> "Traits":
        """Those of an outer loop around this inner method."""
        return Traits(
            name=f"{outer}-{self.name}", centred=self.centred, scaled=self.scaled, on_device=self.on_device
        )


class Declares:
    """Shows a built-in method's traits as the plain attributes that they were in the first release."""

    centred, scaled, rough, warm_start = (property(attrgetter(f"traits.{name}")) for name in _PLAIN)


def traits_of(method: Any) -> Traits:
    """Its `traits`. The first release's way to give four of them, as plain attributes, also works."""
    declared = getattr(method, "traits", None)
    declared = declared if isinstance(declared, Traits) else Traits()
    kind: Any = type(method)
    plain = {name: value for name in _plain_names(kind) if (value := getattr(method, name, None)) is not None}
    if declared.on_device and _inherits_traits(kind) and "traits" not in getattr(method, "__dict__", ()):
        plain["on_device"] = False  # a user's subclass may compute with NumPy
    if declared.name and not plain:
        return declared
    return replace(declared, name=declared.name or type(method).__name__, **plain)


@lru_cache
def _inherits_traits(kind: Any) -> bool:
    """Whether a class from outside distcat has its `traits` from one inside."""
    owner = next((base for base in kind.__mro__ if "traits" in vars(base)), kind)
    return owner.__module__.startswith("distcat.") and not kind.__module__.startswith("distcat.")


@lru_cache
def _plain_names(kind: Any) -> list[str]:
    """Those under which a class may say more than its `traits` do."""
    return [name for name in _PLAIN if getattr(kind, name, None) is not getattr(Declares, name)]


def check_state(solver: Any, state: Any, figures: bool = True) -> None:
    if not isinstance(getattr(state, "point", None), Evaluation):
        raise InputError(
            f"A state of {traits_of(solver).name} needs `point`, an Evaluation, which this "
            f"{type(state).__name__} lacks. Give Iterate(monitor(problem, x)), or a NamedTuple like it."
        )
    if figures and not isinstance(getattr(state, "figures", None), Mapping):
        raise InputError(
            f"A state of {traits_of(solver).name} needs `figures`, a dict of numbers for the history. "
            "Add that property, if only to return {}, or use distcat.solvers.Iterate."
        )


def checked_steps(solver: Solver, problem: Problem, state: Any) -> Iterator[Any]:
    steps = solver.steps(problem, state)
    if isinstance(steps, Iterable) and not hasattr(steps, "point"):
        for state in steps:
            check_state(solver, state)
            yield state
    raise InputError(
        f"`steps` of {traits_of(solver).name} must yield states without end, since the fit decides when to "
        "stop. Yield them from a `while True` loop."
    )


def check_convex(problem: Problem, method: str) -> None:
    if not (problem.convex and problem.penalty.convex):
        raise InputError(f"{method} needs a convex loss and penalty. Use 4wd-catalyst instead.")
