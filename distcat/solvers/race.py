"""What `auto` runs on a finite sum: L-BFGS, raced against SVRG epochs where rows are many."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from distcat.problems.finite_sum.autodiff import Autodiff
from distcat.problems.finite_sum.problem import SumProblem
from distcat.problems.problem import Evaluation, Problem
from distcat.problems.rounding import has_risen
from distcat.solvers.inner.mini_batch import MiniBatchEpochs
from distcat.solvers.inner.svrg import SVRG
from distcat.solvers.newton.lbfgs import LBFGS
from distcat.solvers.outer.alone import Alone
from distcat.solvers.outer.catalyst import Catalyst
from distcat.solvers.outer.four_wheel import FourWheelCatalyst
from distcat.solvers.protocols import Solver, Traits
from distcat.solvers.subproblem import Subproblem

# Nanoseconds on one core, rounded from the three problems of benchmarks/sums.py.
ROW, ENTRY = 150, 0.4  # in a call: for a row, and for each parameter that it reads
STEP, SPARSE_STEP, AUTODIFF_STEP = 100_000, 300_000, 600_000  # an epoch's step, besides its rows
STEP_ENTRY = 20  # and more for each parameter, in a dense step
GPU_STEP, GPU_SPEED = 1_000_000, 100  # an estimate, from the launches in a step

# These were set on the same problems, at several sizes and conditions.
FEWEST_STEPS = 40  # in a shard's epoch, for the rows to be many
LAP = 4  # iterations of L-BFGS, which cost about what an epoch and its evaluation do
EDGE = 2  # epochs must gain this many times more, as L-BFGS does better in a long run than in a trial
FAST = 0.3  # a method whose lap gains less than this share of its last is about to finish, and is left alone


def choose_for_sum(problem: Problem) -> Solver:
    """For any problem that is not a linear model."""
    if not problem.penalty.bounded:
        return Catalyst(SVRG()) if problem.convex and problem.penalty.convex else FourWheelCatalyst(SVRG())
    if isinstance(problem, SumProblem):
        rows, batch = problem.rows / problem.shards.count, _worthwhile_batch(problem)
        if rows >= FEWEST_STEPS * batch:
            return Alone(Race(math.ceil(max(batch, math.sqrt(rows)))))
    return Alone(LBFGS())


def _worthwhile_batch(problem: SumProblem) -> float:
    """The rows whose two calls take as long as the rest of a step."""
    calls, schema = problem.calls, problem.shards.schema
    read = calls.listed or problem.size * schema.stored / (schema.rows * max(schema.width, 1))
    row = ROW + ENTRY * read
    step = AUTODIFF_STEP if isinstance(calls.function, Autodiff) else SPARSE_STEP if calls.listed else STEP
    if problem.shards.device == "cuda":
        return (step + GPU_STEP) * GPU_SPEED / (2 * row)
    return (step + (0 if calls.listed else STEP_ENTRY * problem.size)) / (2 * row)


class _Standing(NamedTuple):
    """It is kept as a plain tuple, which checkpoints can store."""

    marks: tuple[float, ...]  # the objectives since the running method took over
    on_epochs: bool = False
    rival: float | None = None  # during a trial, what the leader's lap would now gain
    wait: int = 2  # laps before the next trial
    shortening: float = 1.0  # of an epoch's steps; it halves when one raises F
    has_run_epochs: bool = False


@dataclass(frozen=True)
class Race:
    """Take L-BFGS steps or SVRG epochs with momentum, whichever has lately gained more for its cost.

    Gains are counted by the lap: an epoch, or `LAP` steps. L-BFGS starts. Unless the leader is `FAST`, the
    other gets a trial of two laps, and takes the lead if it is fast itself or its second lap gains more.
    Each trial that fails makes the wait for the next four times as long, so they cost a shrinking share.
    """

    batch: int

    traits = Traits(name="lbfgs", convex=False, on_device=True)

    def kappa(self, problem: Problem, at: Evaluation) -> float:
        return LBFGS().kappa(problem, at)

    def step(self, subproblem: Subproblem, at: Evaluation) -> Evaluation:
        memory = subproblem.memory
        now = _Standing(*memory.get("standing", [(at.objective,)]))
        if not now.on_epochs:
            new = LBFGS().step(subproblem, at)
        else:
            epochs = MiniBatchEpochs(None, 1.0, self.batch, False, momentum=True, shortening=now.shortening)
            new, now = subproblem.evaluated_step(epochs, at), now._replace(has_run_epochs=True)
            if has_risen(subproblem.problem, at, new):
                new, now = at, now._replace(shortening=now.shortening / 2)
            else:
                LBFGS().learn(subproblem, at, new)
        memory["figures"] = {"epoch": now.on_epochs} | ({"then": "svrg"} if now.has_run_epochs else {})
        memory["standing"] = tuple(_judged(now._replace(marks=(*now.marks, new.objective))))
        return new


def _judged(now: _Standing) -> _Standing:
    lap, marks = 1 if now.on_epochs else LAP, now.marks
    laps, rest = divmod(len(marks) - 1, lap)
    if rest or laps < (now.wait if now.rival is None else 2):
        return now
    before, gain = marks[-1 - 2 * lap] - marks[-1 - lap], marks[-1 - lap] - marks[-1]
    worth = gain / (EDGE if now.on_epochs else 1)
    swapped = now._replace(marks=marks[-1:], on_epochs=not now.on_epochs, rival=None)
    if 0 < gain < FAST * before:
        return now._replace(rival=None)
    if now.rival is None:
        return swapped._replace(rival=worth * min(gain / before, 1) if before > 0 < gain else 0.0)
    return now._replace(rival=None, wait=4) if worth > now.rival else swapped._replace(wait=4 * now.wait)
