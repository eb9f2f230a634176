"""A linear problem whose shards each work on, and reply with, only the columns that they have."""

from collections.abc import Callable
from functools import cached_property, partial
from operator import add
from typing import Any, NamedTuple

import numpy as np

from distcat.arrays import Array, same
from distcat.kernels.backend import Lanes, LaneSetup, ModelEpoch
from distcat.kernels.vectors import subtract_outer
from distcat.problems.linear.design import Design
from distcat.problems.linear.part import LinearPart
from distcat.problems.problem import Division

Point = tuple[Array, Array]  # x, and the intercepts that go with it on columns that are not centred
LaneOperation = Callable[[Lanes, LinearPart], tuple[Any, ...] | None]


class _News(NamedTuple):
    """What the lanes need before an operation. Each is None if they have it."""

    setup: LaneSetup | None = None
    division: tuple[Array, Array, Array] | None = None  # a `Point`, and all lanes' curvature there
    snapshot: Point | None = None


class LinearSplit:
    """The driver's side. Lanes only scale the columns: centring is dense, so it is done here, once."""

    def __init__(self, design: Design, gather: Callable[..., tuple[Any, ...]], seed: int) -> None:
        self._design, self._gather, self._seed, self._is_new = design, gather, seed, True
        self.has_stepped = False  # by an epoch
        self._snapshot: Point | None = None
        self._division: Division | None = None

    def evaluate(self, points: tuple[Array, ...], keep: bool) -> list[tuple[float, Array, float]]:
        placed = [self._placed(x) for x in points]
        sums = self._round(partial(_evaluate, placed, keep), _News())
        self._snapshot = placed[-1] if keep else self._snapshot
        gradients = [_centred(scattered.dense(), self._centre) for scattered in sums[1::3]]
        return list(zip(sums[::3], gradients, sums[2::3], strict=True))

    def epoch(
        self, x: Array, epoch: ModelEpoch, division: Division | None, measure: bool
    ) -> tuple[Array, Division | None]:
        news, self.has_stepped = _News(), True
        is_divided = division is None or _same(division[0], self._division)
        self._division = division
        if not (is_divided and _same(x, self._snapshot)):
            self._snapshot = self._placed(x)
            news = _News(None, None if is_divided else self._placed_division(), self._snapshot)
        slope = _centred(epoch.slope.reshape(self._design.shape).copy(), self._shear)
        steps, curvatures = self._round(partial(_epoch, epoch._replace(slope=slope), measure), news)
        step = steps.dense()
        if self._shear is not None:
            step[-1] -= self._shear @ step[:-1]
        return step.ravel(), (x, curvatures.dense()[:, 0]) if measure else None

    def _round(self, operation: LaneOperation, news: _News) -> tuple[Any, ...]:
        """A shard that has moved is told everything."""
        afresh = partial(_run, operation, _News(self._setup, self._placed_division(), self._snapshot))
        usual, self._is_new = afresh if self._is_new else partial(_run, operation, news), False
        return self._gather(usual, add, afresh)

    def _placed_division(self) -> tuple[Array, Array, Array] | None:
        return None if self._division is None else (*self._placed(self._division[0]), self._division[1])

    def _placed(self, x: Array) -> Point:
        matrix = x.reshape(self._design.shape)
        intercepts = matrix[-1] * self._design.frame.intercept
        return x, intercepts if self._centre is None else intercepts - self._centre @ matrix[:-1]

    @cached_property
    def _centre(self) -> Array | None:
        frame = self._design.resident.frame
        return frame.centre * frame.scale if frame.centre.any() else None

    @cached_property
    def _shear(self) -> Array | None:
        """The centre that epochs use, less the frame's."""
        resident = self._design.resident
        shear = (resident.shift - resident.frame.centre) * resident.frame.scale
        return shear.astype(np.float32) if shear.any() else None

    @cached_property
    def _setup(self) -> LaneSetup:
        design, weight = self._design, self._design.statistics.moments.weight
        scale = np.append(design.frame.scale, design.frame.intercept)
        unit, squares = np.append(design.entry_units, 1.0), np.append(design.shifted_squares, 1.0) * weight
        return LaneSetup(scale, design.shift, unit, squares, weight, design.loss.is_exponential, [self._seed])


def _same(x: Array, known: Point | Division | None) -> bool:
    return known is not None and same(x, known[0])


def _centred(gradient: Array, centre: Array | None) -> Array:
    """In place, and flat."""
    if centre is not None:
        subtract_outer(gradient[:-1], centre, gradient[-1])
    return gradient.ravel()


def _run(operation: LaneOperation, news: _News, part: LinearPart) -> tuple[Any, ...] | None:
    if news.setup is not None and part.lanes is None:
        part.open_lanes(news.setup)
    if part.lanes is None:
        return None
    if news.division is not None:
        part.lanes.divide(*news.division)
    if news.snapshot is not None:
        part.lanes.snapshot(*news.snapshot)
    return operation(part.lanes, part)


def _evaluate(points: list[Point], keep: bool, lanes: Lanes, part: LinearPart) -> tuple[Any, ...]:
    last = len(points) - 1
    return tuple(
        total for i, point in enumerate(points) for total in lanes.evaluate(*point, keep and i == last)
    )


def _epoch(epoch: ModelEpoch, measure: bool, lanes: Lanes, part: LinearPart) -> tuple[Any, Any]:
    penalty = part.penalty.elastic_net
    assert penalty is not None
    step = lanes.epoch(epoch._replace(l1=None if penalty.smooth else penalty.l1, l2=penalty.l2))
    return step, lanes.curvatures() if measure else 0.0
