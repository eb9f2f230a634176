"""Local epochs of mini-batch SVRG and SAGA, for any `Part` and any prox."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distcat.arrays import Array, beside
from distcat.kernels.vectors import dot, norm
from distcat.problems.penalty import feasible
from distcat.problems.problem import Evaluation, Part, Problem
from distcat.problems.smoothness import PROBE, power_method
from distcat.solvers.inner.batch_steps import DenseSteps, MomentumSteps, steps_on
from distcat.solvers.subproblem import Subproblem

# Empirical: no experiment that set these is on record.
STEP = 1.0  # times 1 over the smoothness of a batch's mean
KAPPA = 0.5  # times 1 over the sum of an epoch's steps
LEAST_SMOOTHNESS = 0.1  # of a batch, beside that of orthogonal rows; it bounds the step where a batch is flat
ENTRY_COST = 4  # of a stored entry of a batch, beside the prox of one column

NOISE_MARGIN = 3  # momentum keeps steps this far within what noise allows; set on benchmarks/sums.py


class _Epoch(NamedTuple):
    start: Array  # the snapshot
    gradient: Array  # of f there, over all shards
    centre: Array
    kappa: float
    batch: int
    least_smoothness: float
    seed: list[int]


@dataclass(frozen=True)
class MiniBatchEpochs:
    """An inner method. The fields are those of `SVRG`; `remember` makes it SAGA.

    Each shard measures the smoothness of a batch before its epoch, and shortens its steps as soon
    as a batch's gradient changes faster than that allows. With `momentum`, dense steps take as much
    of Nesterov's as the noise between batches allows. A large batch has little, so that is much.
    """

    step_size: float | None
    passes: float
    batch: int | None
    remember: bool
    momentum: bool = False
    shortening: float = 1.0  # of the measured steps

    def kappa(self, problem: Problem, at: Evaluation) -> float:
        batch = self._batch(problem)
        steps = math.ceil(self.passes * problem.rows / (problem.shards.count * batch))
        step = self.step_size or STEP / (_ratio(problem, batch) * problem.mean_smoothness(at))
        return KAPPA / (step * steps)

    def step(self, subproblem: Subproblem, at: Evaluation) -> Array:
        problem = subproblem.problem
        batch = self._batch(problem)
        least = LEAST_SMOOTHNESS * problem.mean_smoothness(at) / min(batch, problem.size)
        epoch = _Epoch(
            at.x, at.gradient, subproblem.centre, subproblem.kappa, batch, least, subproblem.seed()
        )
        # A mean of feasible points can miss a constraint, if only by rounding.
        return feasible(problem.penalty, problem.gather(partial(self._run, epoch))[0])

    def _batch(self, problem: Problem) -> int:
        """Enough rows to outweigh a step's fixed costs: the interpreter, and a prox of every column."""
        schema, rows = problem.shards.schema, math.ceil(problem.rows / problem.shards.count)
        sparse = schema.width * schema.rows / (ENTRY_COST * max(schema.stored, 1))
        return min(rows, math.ceil(self.batch or max(math.sqrt(rows), sparse)))

    def _run(self, epoch: _Epoch, part: Part) -> tuple[Array]:
        if part.share == 0:
            return (np.zeros_like(epoch.start),)
        rng, size = np.random.default_rng([*epoch.seed, part.index]), min(epoch.batch, part.rows)
        steps: Any = steps_on(
            part, epoch.start, epoch.gradient, epoch.centre, epoch.kappa, size, self.remember
        )
        least = epoch.least_smoothness
        smoothness = 0.0 if self.step_size else max(_smoothness(part, steps.x, size, rng), least)
        if self.momentum and isinstance(steps, DenseSteps):
            noise = NOISE_MARGIN * _noise(part, steps.x, size, rng) / (self.shortening * smoothness)
            steps = MomentumSteps(steps, max(1 - noise, 0), math.ceil(self.passes * part.rows / size))

        for batches in _batches(part, size, self.passes, rng):
            for rows, batch in zip(map(len, batches), steps.staged(batches), strict=True):
                length, distance = steps.look(batch)
                if not length < math.inf:  # x overflows, or has left the function's domain
                    return (beside(epoch.start, part.share * steps.retreat()),)
                if distance:
                    smoothness = max(smoothness, length / distance * part.rows / size)
                step = self.step_size or self.shortening * STEP / smoothness
                steps.take(step * rows / size, part.rows / rows)
        return (beside(epoch.start, part.share * steps.last()),)


def _batches(part: Part, size: int, passes: float, rng: np.random.Generator) -> Iterator[list[Array]]:
    """Shuffled rows, a block at a time, since a shard's blocks need not all fit in memory."""
    starts = np.cumsum([0, *(block.rows for block in part.blocks)])
    for done in range(math.ceil(passes)):
        for number in rng.permutation(len(starts) - 1):
            rows = starts[number] + rng.permutation(starts[number + 1] - starts[number])
            rows = rows[: math.ceil(min(passes - done, 1) * len(rows))]
            yield np.array_split(rows, math.ceil(len(rows) / size))


def _smoothness(part: Part, x: Array, size: int, rng: np.random.Generator) -> float:
    """Of the mean of a random batch, at the snapshot x."""
    batch = rng.choice(part.rows, size, replace=False)
    return power_method(lambda z: part.difference(z, batch), x, rng) * part.rows / (size * part.share)


def _noise(part: Part, x: Array, size: int, rng: np.random.Generator) -> float:
    """The variance of a batch's Hessian over the Hessian, by their traces: 1 over the longest stable step."""
    move = beside(x, rng.standard_normal(len(x)))
    move *= PROBE * (1 + norm(x)) / norm(move)
    first, second = (part.difference(x + move, rng.choice(part.rows, size, replace=False)) for _ in range(2))
    curvature = dot(move, first + second) * size * part.share / part.rows
    return norm(first - second) ** 2 / curvature if curvature > 0 else math.inf


def _ratio(problem: Problem, batch: int) -> float:
    """A batch's smoothness over a row's, at the default start. The first call takes a round."""
    if (key := ("batch", batch)) not in problem.measured:
        start, (measured,) = problem.evaluate_and(problem.start, partial(_probe, problem.start, batch))
        # Averaging rows cannot make them less smooth, nor smoother than if they were orthogonal.
        ratio = measured / problem.mean_smoothness(start)
        problem.measured[key] = min(max(ratio, 1 / min(batch, problem.size)), 1.0)
    return problem.measured[key]


def _probe(x: Array, batch: int, part: Part) -> tuple[float]:
    rng = np.random.default_rng(part.index)
    return (part.share and part.share * _smoothness(part, x, min(batch, part.rows), rng),)
