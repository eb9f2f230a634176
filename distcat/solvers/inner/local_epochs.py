"""Each shard runs a compiled SVRG or SAGA epoch, corrected by the full gradient; the results are averaged."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from distcat.arrays import Array, beside, module_of, same
from distcat.kernels.backend import Epoch
from distcat.problems.linear.part import LinearPart
from distcat.problems.problem import Evaluation
from distcat.solvers.subproblem import Subproblem, linear_elastic_net

# Empirical. Without the damping, shards that lacked a column's curvature overshot.
SHORTFALL = 2  # the damping, as a multiple of the curvature that a shard lacks
EARLY, INTERVAL = 10, 5  # the diagonal moves fast in the first steps; after those, measure it this seldom


class _Request(NamedTuple):
    snapshot: Array
    gradient: Array
    centre: Array | None  # None if it is the snapshot
    kappa: float
    seed: list[int]
    entry_sizes: Array | None  # of each column's typical non-zero, if steps must not move predictions far
    diagonal: Array | None  # of the Hessian over all shards, when last measured
    measure: bool  # whether to measure it again


@dataclass(frozen=True)
class LocalEpochs:
    """The fields but the last are those of `Epoch`.

    With `damp`, coefficient j gets an extra d_j (x_j - snapshot_j)^2 / 2, which is flat at the optimum.
    """

    remember: bool
    by_curvature: bool
    step_size: float | None
    passes: float
    damp: bool

    def step(self, subproblem: Subproblem, at: Evaluation) -> Array:
        problem, (design, _) = subproblem.problem, linear_elastic_net(subproblem.problem, "A compiled epoch")
        memory, sizes = subproblem.memory, None
        if self.damp and design.loss.is_exponential:
            if "entry_sizes" not in memory:
                frequency = np.append(design.statistics.frequency.clip(1e-12), 1)
                memory["entry_sizes"] = beside(at.x, np.sqrt(design.mean_squares / frequency))
            sizes = memory["entry_sizes"]
        due = not design.loss.quadratic and (subproblem.number < EARLY or subproblem.number % INTERVAL == 0)
        measure = self.damp and problem.shards.count > 1 and (due or "diagonal" not in memory)
        centre = None if same(subproblem.centre, at.x) else subproblem.centre
        diagonal, seed = memory.get("diagonal"), subproblem.seed()
        request = _Request(at.x, at.gradient, centre, subproblem.kappa, seed, sizes, diagonal, measure)
        x, diagonal = problem.gather(partial(self._run, request))
        if measure:
            memory["diagonal"] = diagonal
        return x

    def _run(self, request: _Request, part: LinearPart) -> tuple[Array, Array | float]:
        """This shard's terms of the average and of the diagonal."""
        x, penalty = request.snapshot, part.penalty.elastic_net
        if part.share == 0:
            return np.zeros_like(x), 0.0
        assert penalty is not None
        part.snapshot(x)
        centre = x if request.centre is None else request.centre
        damping = module_of(x).zeros(part.shape)
        if request.entry_sizes is not None:
            # Enough that no coefficient's slope alone moves a prediction by more than about 1.
            slope = penalty.subgradient(x, request.gradient + request.kappa * (x - centre))
            damping += np.abs(slope).reshape(part.shape) * request.entry_sizes[:, None]
        own = part.memory.get("own_diagonal", 0.0)
        if request.measure or (request.diagonal is not None and "own_diagonal" not in part.memory):
            squares = part.kernels.diagonal(part.shift)[1] * part.frame.scale**2
            own = part.memory["own_diagonal"] = squares / (part.weight * part.shape[1])
        if request.diagonal is not None:
            damping[:-1] += SHORTFALL * np.maximum(request.diagonal - own / part.share, 0)[:, None]

        if self.remember:
            part.leave_snapshot()
        start = x.reshape(part.shape)
        epoch = Epoch(
            start=start,
            gradient=request.gradient.reshape(part.shape) - damping * start,
            centre=centre.reshape(part.shape),
            kappa=request.kappa,
            l1=penalty.l1.reshape(part.shape),
            l2=penalty.l2.reshape(part.shape) + damping,
            remember=self.remember,
            by_curvature=self.by_curvature,
            step=self.step_size,
            passes=self.passes,
            seed=int(np.random.default_rng([*request.seed, part.index]).integers(2**62)),
        )
        return part.share * part.kernels.epoch(epoch).ravel(), own if request.measure else 0.0
