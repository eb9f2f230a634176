"""What the user asks to minimise: the arguments of `fit` that decide the answer."""

from dataclasses import dataclass
from typing import Any

from distcat.errors import check_number
from distcat.problems.composite import check_penalty
from distcat.problems.problem import Problem
from distcat.runtime.task import Reducer


@dataclass(frozen=True)
class Objective:
    """Each kind of loss has a subclass."""

    loss: Any
    l1: float = 0.0
    l2: float = 0.0
    penalty: Any = None  # a `Penalty`, or for a linear model `ByName`
    penalty_factor: Any = None

    def __post_init__(self) -> None:
        check_number("l1", self.l1)
        check_number("l2", self.l2)
        if self.penalty is not None:
            check_penalty(self.penalty, self.l1, self.penalty_factor)

    def survey(self, shards: Reducer, narrow: bool = False) -> Any:
        """Check the data, and gather what `problem` needs. `narrow` may drop empty columns."""
        raise NotImplementedError

    def problem(self, shards: Reducer, survey: Any, seed: int, centre: Any, scale: Any) -> Problem:
        """It takes no round. `centre` and `scale` are as for `fit`."""
        raise NotImplementedError

    def describe(self) -> dict[str, Any]:
        own = {} if self.penalty is None else {"penalty": type(self.penalty).__name__}
        return {"loss": self.loss.name, "l1": float(self.l1), "l2": float(self.l2), **own}
