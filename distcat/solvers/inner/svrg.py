"""Proximal SVRG (Xiao and Zhang 2014) and SAGA (Defazio, Bach and Lacoste-Julien 2014), on shards."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from distcat.arrays import Array
from distcat.errors import InputError, check_choice, check_range
from distcat.problems.problem import Evaluation, Part, Problem
from distcat.solvers.gradient.line_search import convexity
from distcat.solvers.inner.local_epochs import LocalEpochs
from distcat.solvers.inner.mini_batch import MiniBatchEpochs
from distcat.solvers.inner.serial import SerialSAGA, SerialSVRG
from distcat.solvers.inner.shared_epochs import SharedEpochs, has_shared_epochs
from distcat.solvers.protocols import Declares, Traits
from distcat.solvers.subproblem import InnerMethod, Subproblem, is_linear_elastic_net


@dataclass(frozen=True)
class SVRG(Declares):
    """Proximal SVRG: x <- prox(x - step (grad f_i(x) - grad f_i(snapshot) + grad f(snapshot))).

    With the settings below left as they are, the shards split each column
    by its curvature, and the epochs run on the loss's quadratic model with a length that adapts.

    Parameters
    ----------
    mode : {"local", "synchronous"}
        Local: each shard runs an epoch, corrected by the full gradient, and the results are
        averaged (inexact DANE; Reddi et al. 2016). Synchronous: each step is a round, in which
        every shard sends the gradient of a mini-batch.
    step_size : float, optional
        Default: from the smoothness of the rows.
    sampler : {"curvature", "uniform"}
        How local epochs draw rows. Mini-batches are uniform, without replacement.
    passes : float
        The length of an epoch, as a multiple of the rows.
    batch : int, optional
        Rows from each shard in a synchronous step. Default: the square root of a shard's rows.
        Local epochs take mini-batches too, for a `FiniteSum` or a `penalty`.
    damp : bool
        In local epochs, hold back each coefficient where the shard has less curvature than all the
        data, or where a long step would leave the region that the snapshot describes.
    """

    mode: str = "local"
    step_size: float | None = None
    sampler: str = "curvature"
    passes: float = 1.0
    batch: int | None = None
    damp: bool = True

    remember = False
    traits = Traits(name="svrg", rough=True, on_device=True)

    def __post_init__(self) -> None:
        check_choice("mode", self.mode, ("local", "synchronous"))
        check_choice("sampler", self.sampler, ("curvature", "uniform"))
        for name in ("step_size", "passes", "batch"):
            check_range(name, getattr(self, name), above=0)

    def kappa(self, problem: Problem, at: Evaluation) -> float:
        """About 1 / (step x steps), at which one epoch solves the subproblem to a constant factor."""
        if self.mode == "synchronous":
            return 1 / (3 * self._synchronous_step(problem, at) * self._synchronous_steps(problem))
        if epochs := self._epochs(problem):
            return epochs.kappa(problem, at)
        steps = self.passes * problem.rows / problem.shards.count
        if self.step_size is not None:
            return 1 / (3 * self.step_size * steps)
        if self.sampler == "uniform":
            return problem.row_smoothness(at) / steps
        return problem.mean_smoothness(at) / steps

    def theoretical_kappa(self, problem: Problem, at: Evaluation, mu: float) -> float:
        """What maximises the rate proved for uniform draws, over sqrt(mu + kappa)."""
        n = problem.rows / problem.shards.count
        excess = problem.row_smoothness(at) + convexity(problem, mu)[1] - mu
        return excess / (4 * n / 3 - 1 if self.remember else n + 1) - mu if n > 2 else 0.0

    def step(self, subproblem: Subproblem, at: Evaluation) -> Array:
        if self.mode == "synchronous":
            return self._synchronous(subproblem, at)
        if epochs := self._epochs(subproblem.problem):
            return epochs.step(subproblem, at)
        step = self.step_size
        if step is None and self.sampler == "uniform":
            step = 1 / (3 * subproblem.problem.row_smoothness(at))
        by_curvature = self.sampler == "curvature"
        return LocalEpochs(self.remember, by_curvature, step, self.passes, self.damp).step(subproblem, at)

    def as_published(self) -> InnerMethod:
        if self.batch not in (None, 1):
            raise InputError(f"As published, {self.traits.name} takes one row at a time. Leave batch unset.")
        return (SerialSAGA if self.remember else SerialSVRG)(self.step_size, self.passes)

    def _epochs(self, problem: Problem) -> MiniBatchEpochs | SharedEpochs | None:
        """What runs the local epochs, unless that is `LocalEpochs`."""
        if not is_linear_elastic_net(problem):
            return MiniBatchEpochs(self.step_size, self.passes, self.batch, self.remember)
        is_default = (self.step_size, self.sampler, self.passes, self.damp) == (None, "curvature", 1, True)
        if is_default and has_shared_epochs(problem):
            return SharedEpochs(self.remember)
        return None

    def _synchronous(self, subproblem: Subproblem, at: Evaluation) -> Array:
        problem = subproblem.problem
        step = self._synchronous_step(problem, at)
        x, table_mean = at.x, at.gradient
        for t in range(self._synchronous_steps(problem)):
            draw = partial(self._mini_batch, at.x, x, self._batch(problem), subproblem.seed(), t)
            estimate, change = problem.gather(draw)
            x = subproblem.prox(x - step * (estimate + table_mean), step)
            if self.remember:
                table_mean = table_mean + change
        return x

    def _mini_batch(
        self, snapshot: Array, x: Array, size: int, seed: list[int], t: int, part: Part
    ) -> tuple[Array, Array | float]:
        if t == 0 or part.memory.get("epoch") != seed:  # or the shard has moved, and lost its table
            part.snapshot(snapshot)
            part.memory["epoch"] = seed
        size = min(size, part.rows)
        batch = np.random.default_rng([*seed, part.index, t]).choice(part.rows, size, replace=False)
        change = part.difference(x, batch, self.remember)
        return change * (part.rows / size), change if self.remember else 0.0

    def _batch(self, problem: Problem) -> int:
        return int(self.batch or math.ceil(math.sqrt(problem.rows / problem.shards.count)))

    def _synchronous_steps(self, problem: Problem) -> int:
        return math.ceil(self.passes * problem.rows / (self._batch(problem) * problem.shards.count))

    def _synchronous_step(self, problem: Problem, at: Evaluation) -> float:
        if self.step_size is not None:
            return self.step_size
        batch = min(self._batch(problem) * problem.shards.count, problem.rows)
        return 1 / (3 * problem.row_smoothness(at) / batch + problem.mean_smoothness(at))


@dataclass(frozen=True)
class SAGA(SVRG):
    """Proximal SAGA: SVRG in which each step also updates its row's entry of the snapshot.

    The table holds one derivative for each row and output. It starts each epoch at the snapshot,
    which the last evaluation gave for nothing. The parameters are those of `SVRG`.
    """

    remember = True
    traits = Traits(name="saga", rough=True, on_device=True)
