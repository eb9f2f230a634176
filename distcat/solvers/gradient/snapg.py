"""SNAPG-V2 (Li 2025, draft), which is experimental, and two safe variants of it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from distcat.arrays import Array
from distcat.errors import InputError, check_choice, check_range
from distcat.problems.penalty import feasible
from distcat.problems.problem import Evaluation, Problem
from distcat.solvers.gradient.line_search import LineSearchError
from distcat.solvers.gradient.napg import NAPG, NAPGState, napg_step
from distcat.solvers.monitoring import monitor
from distcat.solvers.protocols import Traits, check_convex
from distcat.solvers.summands import Sample

VARIANTS = ("growing", "fixed", "variance-reduced")
GROWTH = 1.1  # of the batch at each step: it reaches all rows within about ten passes
DIVERGED = 10  # a rise of this many times |F(x_0)| is reported as divergence


class SNAPGState(NamedTuple):
    point: Evaluation  # x_k, evaluated on all rows
    v: Array
    k: int  # steps since the momentum started; epochs, if variance-reduced
    alpha: float
    L: float
    trial: float
    batch: float  # rows in the next sample, before rounding up
    samples: int  # drawn so far
    origin: Evaluation  # x_0
    shard_rows: Array | None = None  # unused, but released pickles hold it

    @property
    def figures(self) -> dict[str, Any]:
        return {"alpha": self.alpha, "L": self.L, "batch": math.ceil(self.batch)}


class _PerTerm:
    """Each term's strong convexity. Unlike an array, it can be a field that is compared and hashed."""

    def __init__(self, values: Any) -> None:
        self.values = np.array(values)
        is_vector = self.values.ndim == 1 and self.values.size and self.values.dtype.kind in "iuf"
        if not (is_vector and np.isfinite(self.values).all() and self.values.min() >= 0):
            raise InputError("mu must be a number, or have one for each row; all finite and at least 0.")
        self.mean = float(self.values.mean())

    def __repr__(self) -> str:
        return f"<{len(self.values)} values with the mean {self.mean!r}>"


def _draw(problem: Problem, size: int, number: int) -> Array:
    return np.random.default_rng([problem.seed, number]).choice(problem.rows, size, replace=False)


@dataclass(frozen=True)
class SNAPG:
    """Experimental: NAPG whose step and line search see only a sample of the rows.

    An iteration is about a pass of such steps, each of which takes rounds of its own.

    Parameters
    ----------
    variant : {"growing", "fixed", "variance-reduced"}
        "fixed" is SNAPG-V2 itself. With small batches it diverges on ordinary problems, and the fit
        says so; with all rows it is NAPG. "growing" enlarges the batch by a tenth at each step, and
        on reaching all rows starts NAPG from the better of x and x_0. "variance-reduced" anchors the
        momentum and the gradient at a snapshot (Zhou, Shang and Cheng 2018), and has no line search.
    batch : int, optional
        Rows in a sample, or in the first. Default: the square root of the rows.
    L, mu, shrink
        As for `NAPG`. The variance-reduced variant does not use them. `mu` may have an entry for each
        row: the mean over the sample then gives y_k, and the mean over all rows alpha_k.
    """

    variant: str = "growing"
    batch: int | None = None
    L: float | None = None
    mu: Any = None
    shrink: float = 0.9
    _exact: bool = field(default=False, kw_only=True, repr=False)  # as published

    traits = Traits(name="snapg", on_device=True)

    def __post_init__(self) -> None:
        check_choice("variant", self.variant, VARIANTS)
        check_range("batch", self.batch, at_least=1, whole=True)
        if np.ndim(self.mu):
            object.__setattr__(self, "mu", _PerTerm(self.mu))
        self._napg()

    def as_published(self) -> "SNAPG":
        variant = "fixed" if self.variant == "growing" else self.variant
        return replace(self, variant=variant, batch=self.batch or 1, _exact=True)

    def start(self, problem: Problem, x: Array) -> SNAPGState:
        check_convex(problem, "SNAPG")
        serial = problem.design is None or problem.design.statistics.serial
        if not (serial or self.variant == "variance-reduced"):
            raise InputError(
                "SNAPG's line search on sampled rows needs a CPU. Use napg, or the variance-reduced variant."
            )
        if isinstance(self.mu, _PerTerm) and len(self.mu.values) != problem.rows:
            raise InputError(
                f"mu has {len(self.mu.values)} entries. Give one, or one for each of {problem.rows} rows."
            )
        batch = min(self.batch or math.sqrt(problem.rows), problem.rows)
        first = self._napg().start(problem, x)
        return SNAPGState(*first, batch, 0, first.point)

    def steps(self, problem: Problem, state: SNAPGState) -> Iterator[SNAPGState]:
        while True:
            state = (self._epoch if self.variant == "variance-reduced" else self._pass)(problem, state)
            limit = state.origin.objective + DIVERGED * abs(state.origin.objective)
            is_watched = self.variant != "growing" and state.batch < problem.rows and not self._exact
            if is_watched and state.point.objective > limit:
                state = state._replace(point=state.point._replace(objective=math.inf))
            yield state

    def _napg(self) -> NAPG:
        return NAPG(self.L, self.mu.mean if isinstance(self.mu, _PerTerm) else self.mu, self.shrink)

    def _pass(self, problem: Problem, state: SNAPGState) -> SNAPGState:
        napg, at, n = self._napg(), NAPGState(*state[:6]), problem.rows
        batch, samples, drawn = state.batch, state.samples, 0
        if math.ceil(batch) >= n:
            return state._replace(**napg_step(napg, problem, at, lambda x: problem.evaluate(x)[0])._asdict())
        lost = False
        while drawn < n and math.ceil(batch) < n and samples - state.samples < math.sqrt(n) and not lost:
            terms = _draw(problem, math.ceil(batch), samples)
            own_mu = float(self.mu.values[terms].mean()) if isinstance(self.mu, _PerTerm) else None
            try:
                at = napg_step(napg, problem, at, Sample(problem, terms).evaluate, own_mu)
            except LineSearchError:  # x overflows on these rows
                lost = True
            drawn, samples = drawn + math.ceil(batch), samples + 1
            batch = min(batch * GROWTH, n) if self.variant == "growing" else batch

        point = monitor(problem, at.point.x) if self.variant == "fixed" else problem.evaluate(at.point.x)[0]
        at = at._replace(point=point._replace(objective=math.inf) if lost else point)
        if self.variant == "growing" and (math.ceil(batch) >= n or at.point.objective == math.inf):
            point, L = min(at.point, state.origin, key=lambda p: p.objective), self.L or problem.smoothness()
            at = NAPGState(point, point.x, 0, 1.0, L, L)
        return state._replace(**at._asdict(), batch=batch, samples=samples)

    def _epoch(self, problem: Problem, state: SNAPGState) -> SNAPGState:
        x, v, batch = state.point, state.v, math.ceil(state.batch)
        alpha, steps = 2 / (state.k + 5), math.ceil(2 * problem.rows / batch)
        # For single rows this is the paper's 4 Lm. A batch divides the variance's part, but not f's own.
        Lm = problem.row_smoothness(x)
        L = 3 * Lm / batch + min(Lm, max(Lm / batch, problem.smoothness()))
        eta, total = 1 / (L * alpha), np.zeros_like(v)
        for number in range(state.samples, state.samples + steps):
            change = Sample(problem, _draw(problem, batch, number)).difference(
                alpha * v + (1 - alpha) * x.x, x.x
            )
            v = problem.penalty.prox(v - eta * (change + x.gradient), eta)
            total += v
        [point] = problem.evaluate(feasible(problem.penalty, x.x + alpha * (total / steps - x.x)))
        return state._replace(
            point=point, v=v, k=state.k + 1, alpha=alpha, L=L, samples=state.samples + steps
        )
