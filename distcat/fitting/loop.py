"""The one loop that stops, records and reports for every solver."""

import inspect
import math
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from distcat.errors import InputError, check_number
from distcat.fitting.criteria import Criterion
from distcat.model.result import Record
from distcat.problems.problem import Evaluation, Problem
from distcat.runtime.shards import Shards
from distcat.solvers.monitoring import FREE, Cost, monitored, monitoring
from distcat.solvers.protocols import State

# A fit has stalled once it has gained nothing for as many iterations as it gained in, plus
PATIENCE = 30  # these; empirical, like the next
PROGRESS = 0.99  # the criterion's measure gains when it falls below this share of its least
WILD = 1e3  # a point so many times the lowest objective above it says nothing: its cut is mostly rounding


class Progress(NamedTuple):
    """What an observer sees after each iteration."""

    state: State
    best: Evaluation
    history: list[Record]


Observer = Callable[[Progress], str | None]
"""Returns a status to end the fit with, or None to go on."""


class Outcome(NamedTuple):
    last: Progress
    status: str
    reached: str  # how near the criterion the best point is, in words


@dataclass(frozen=True)
class Budget:
    """When to stop."""

    tol: float = 1e-6
    max_iter: int = 1000
    time_limit: float | None = None
    callback: Callable[..., Any] | None = None
    model_at: Callable[[Progress], Any] | None = None  # for a callback that takes the iterate too

    def __post_init__(self) -> None:
        check_number("tol", self.tol)
        check_number("max_iter", self.max_iter, whole=True)
        if self.time_limit is not None:
            check_number("time_limit", self.time_limit)
        if self.callback is not None and not callable(self.callback):
            raise InputError(f"callback must be a function, not a {type(self.callback).__name__}.")

    @property
    def shows_iterates(self) -> bool:
        """Whether the callback needs a second argument."""
        try:
            parameters = inspect.signature(self.callback).parameters.values()  # type: ignore[arg-type]
        except (TypeError, ValueError):  # there is none, or it is built in
            return False
        return sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters) == 2

    def observe(self, progress: Progress) -> str | None:
        record = progress.history[-1]
        iterate = [self.model_at(progress)] if self.model_at else []
        if self.callback is not None and self.callback(record, *iterate):
            return "callback"
        return "time_limit" if self.time_limit is not None and record.seconds >= self.time_limit else None


class Spent(NamedTuple):
    """As in a `Report`."""

    seconds: float
    rounds: int
    passes: float
    bytes: int
    timing: dict[str, float]


class Meter:
    """Time and traffic on some sets of shards since this was made, when a problem had made `passes`."""

    def __init__(
        self, shards: Shards, passes: float = 0.0, others: Sequence[Shards] = (), monitored: Cost = FREE
    ) -> None:
        self._shards, self._passes, self._monitored = [shards, *others], passes, monitored
        self._zero = self._totals()

    def monitoring(self, problem: Problem) -> Cost:
        return monitored(problem).less(self._monitored)

    def _totals(self) -> list[Any]:
        names = "rounds", "bytes", "compute_seconds", "waiting_seconds", "communication_seconds"
        return [time.perf_counter(), *(sum(getattr(one, name) for one in self._shards) for name in names)]

    def read(self, passes: float = 0.0) -> Spent:
        seconds, rounds, traffic, *parts = (
            now - then for now, then in zip(self._totals(), self._zero, strict=True)
        )
        timing = dict(zip(("compute", "waiting", "communication"), parts, strict=True))
        timing["driver"] = max(0.0, seconds - sum(parts))
        return Spent(seconds, rounds, passes - self._passes, traffic, timing)


def run(
    problem: Problem,
    states: Iterable[State],
    criterion: Criterion,
    meter: Meter,
    max_iter: int,
    observers: Sequence[Observer] = (),
    best: Evaluation | None = None,
    first: int = 0,
    published: bool = False,
) -> Outcome:
    """Follow `states`, whose first is iteration `first`.

    A resumed fit gives `best`, its best point so far, evaluated afresh. Its first state then comes from a
    file, so that state's point proves nothing and is never the answer: `best` stands in for it.
    For a `published` method the answer is the latest finite point, and the fit never stalls.
    """
    history: list[Record] = []
    last, status, resumed, stored = None, None, best, None
    least, progressed = math.inf, first  # the criterion's least measure, and the last iteration that gained

    lowest, latest = math.inf, best

    def record(iteration: int, point: Evaluation) -> Record:
        spent, apart = meter.read(problem.passes), meter.monitoring(problem)
        return Record(
            iteration, *spent[:4], point.objective, criterion.gap(point), state.figures, apart, spent.timing
        )

    for iteration, state in enumerate(states, first):
        point = state.point
        if resumed is not None and (iteration == first or point.matches(stored)):
            stored, point = point, resumed
        best = best or point
        before, noise = best.objective, best.rounding * abs(best.objective)
        lowest, latest = min(lowest, point.objective), point if point.objective < math.inf else latest
        with monitoring(problem):
            if not point.matches(last) and point.objective - lowest <= WILD * abs(lowest):
                measure, last = criterion.observe(point), point
                if measure < PROGRESS * least or point.objective < best.objective - noise:
                    least, progressed = min(least, measure), iteration
                if published or point.objective <= best.objective + noise or criterion.is_met(point):
                    best = point
            gain = before - best.objective if iteration > first else math.inf  # unknown before a step
            gain = abs(gain) if published else gain
            criterion.review(best, gain)
        history.append(record(iteration, point))
        with monitoring(problem):
            verdicts = [observe(Progress(state, best, history)) for observe in observers]
            has_converged = criterion.is_met(best) and criterion.is_settled(best, gain)

        if has_converged:
            status = "converged"
        elif point.objective == math.inf:
            status = "diverged"
        elif iteration >= max_iter:
            status = "max_iter"
        elif iteration - progressed > PATIENCE + progressed - first and not published:
            status = "stalled"
        else:
            status = next(filter(None, verdicts), None)
        if status is not None:
            break

    assert status is not None and best is not None
    if published and status != "converged" and latest is not None and not latest.matches(best):
        best = latest  # which is too wild to prove anything
    elif status != "converged":
        with monitoring(problem):
            status = "converged" if criterion.proves(best) else status
        history[-1] = record(iteration, point)
    return Outcome(Progress(state, best, history), status, criterion.describe(best))
