"""What the user asks of a finite sum, all of whose parameters are penalised."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from distcat.arrays import Array
from distcat.errors import InputError, check_number
from distcat.problems.composite import Composite, check_penalty
from distcat.problems.finite_sum.blocks import BlockPenalty
from distcat.problems.finite_sum.definition import FiniteSum
from distcat.problems.finite_sum.layout import Layout
from distcat.problems.finite_sum.problem import SumProblem
from distcat.problems.finite_sum.survey import SumSurvey, survey
from distcat.problems.linear.coordinates import per_column
from distcat.problems.objective import Objective
from distcat.problems.penalty import ElasticNet, FlatPenalty, feasible
from distcat.runtime.task import Reducer

ONLY_LINEAR = (
    "standardize, class_weight, centre and scale apply to linear models. "
    "For a FiniteSum, prepare the columns and sample weights yourself."
)


@dataclass(frozen=True)
class SumObjective(Objective):
    """`l1`, `l2` and `penalty` may be dicts by the start's names. An entry that one leaves out has none."""

    loss: FiniteSum
    l1: Any = 0.0
    l2: Any = 0.0
    penalty: Any = None

    def __post_init__(self) -> None:
        for name in ("l1", "l2"):
            for strength in self._each(name, 0.0):
                check_number(name, strength)
        if self.penalty is not None and not isinstance(self.penalty, Mapping):
            if isinstance(self.l1, Mapping) or isinstance(self.l2, Mapping):
                raise InputError("l1 or l2 is a dict, and penalty is not. Give penalty by name too.")
            check_penalty(self.penalty, self.l1, self.penalty_factor)

    def survey(self, shards: Reducer, narrow: bool = False) -> SumSurvey:
        return survey(shards, self.loss, self._penalised[1])

    def problem(self, shards: Reducer, survey: SumSurvey, seed: int, centre: Any, scale: Any) -> SumProblem:
        if not (isinstance(centre, bool) and isinstance(scale, bool)):
            raise InputError(ONLY_LINEAR)
        return SumProblem(shards, self.loss, *self._penalised, survey, seed)

    def describe(self) -> dict[str, Any]:
        def shown(given: Any, show: Any) -> Any:
            return (
                {key: show(one) for key, one in given.items()} if isinstance(given, Mapping) else show(given)
            )

        own = {} if self.penalty is None else {"penalty": shown(self.penalty, lambda g: type(g).__name__)}
        return {"loss": self.loss.name, "l1": shown(self.l1, float), "l2": shown(self.l2, float), **own}

    @cached_property
    def _penalised(self) -> tuple[FlatPenalty, Array]:
        """The penalty, and a start that it allows."""
        layout = self.loss.layout
        start = layout.flatten(self.loss.start, "start")
        penalty: FlatPenalty
        if self.penalty is not None and not isinstance(self.penalty, Mapping):
            shape = (layout.size,) if layout.names else layout.shapes[0]
            penalty = _checked(self.penalty, self.l1, self.l2, shape, start)
        else:
            sizes, factor = [math.prod(shape) for shape in layout.shapes], self._factor(layout)
            net = ElasticNet(*(np.repeat(self._each(name, 0.0), sizes) * factor for name in ("l1", "l2")))
            penalty = self._by_block(layout, net, start) if self.penalty else net
        return penalty, feasible(penalty, start)

    def _by_block(self, layout: Layout, net: ElasticNet, start: Array) -> BlockPenalty:
        blocks: list[tuple[slice, FlatPenalty]] = []
        entries = zip(
            layout.names or (), layout.spans, layout.shapes, self._each("penalty", None), strict=True
        )
        for name, span, shape, own in entries:
            l1, l2 = net.l1[span], net.l2[span]
            if not len(l1):
                continue
            if own is None:
                blocks.append((span, ElasticNet(l1, l2)))
                continue
            try:
                if np.ptp(l1) or np.ptp(l2):
                    raise InputError("An entry with its own penalty takes one number as its penalty_factor.")
                check_penalty(own, l1[0], None)
                blocks.append((span, _checked(own, float(l1[0]), float(l2[0]), shape, start[span])))
            except InputError as error:
                raise InputError(f"For {name!r}: {error}") from None
        return BlockPenalty(tuple(blocks))

    def _each(self, argument: str, default: Any) -> list[Any]:
        """Its value for each entry of the parameters."""
        given, layout = getattr(self, argument), self.loss.layout
        if not isinstance(given, Mapping):
            return [given] * len(layout.shapes)
        if layout.names is None:
            raise InputError(
                f"{argument} is a dict, but the start is an array. Name its parts in a dict too."
            )
        if unknown := [name for name in given if name not in layout.names]:
            raise InputError(f"{argument} names {unknown}. Use the start's keys, {list(layout.names)}.")
        return [given.get(name, default) for name in layout.names]

    def _factor(self, layout: Layout) -> Array:
        """In a dict, one number may stand for a whole entry, and a missing entry is 1."""
        given = self.penalty_factor
        if given is None:
            return np.ones(layout.size)
        if layout.names and isinstance(given, Mapping):
            each = zip(layout.names, layout.shapes, self._each("penalty_factor", 1.0), strict=True)
            given = {name: np.full(shape, one) if isinstance(one, Real) else one for name, shape, one in each}
        return per_column("penalty_factor", layout.flatten(given, "penalty_factor"), layout.size, None, 0.0)


def _checked(own: Any, l1: float, l2: float, shape: tuple[int, ...], start: Array) -> Composite:
    penalty = Composite(own, l1, l2, len(start), shape or (1,))
    penalty.check(start)
    return penalty
