"""The two kinds of objective: a loss of linear predictions, and a user's finite sum."""

from typing import Any

from distcat.errors import InputError
from distcat.losses import as_loss
from distcat.penalties import ByName
from distcat.problems.finite_sum.definition import FiniteSum
from distcat.problems.finite_sum.objective import ONLY_LINEAR, SumObjective
from distcat.problems.linear.objective import LinearObjective
from distcat.problems.objective import Objective


def objective_for(loss: Any, *penalties: Any, **linear: Any) -> Objective:
    """`penalties` are the next fields of `Objective`, and `linear` those of `LinearObjective`."""
    if not isinstance(loss, FiniteSum):
        return LinearObjective(as_loss(loss), *penalties, **linear)
    if linear.get("standardize") or linear.get("class_weight") is not None:
        raise InputError(ONLY_LINEAR)
    if any(isinstance(penalty, ByName) for penalty in penalties):
        raise InputError("ByName names the features of a linear model. Give a FiniteSum another penalty.")
    return SumObjective(loss, *penalties)
