"""Stochastic dual coordinate ascent (Shalev-Shwartz and Zhang 2013): MISO with the best step for each row."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from distcat.arrays import Array
from distcat.errors import InputError, check_range
from distcat.problems.linear.part import LinearPart
from distcat.problems.problem import FLAT, Evaluation, Problem
from distcat.solvers.inner.serial import SerialSDCA
from distcat.solvers.protocols import Declares, Traits
from distcat.solvers.subproblem import InnerMethod, Subproblem, linear_elastic_net

# Empirical: no experiment that set these is on record.
KAPPA = 0.3  # times a row's smoothness over a step's visits
INTERCEPT = 0.3  # the intercept moves as if its column's square were this share of a row's


@dataclass(frozen=True)
class SDCA(Declares):
    """Keep a dual number alpha_i for each row, with w = -mean(alpha_i x_i) / l2, and optimise one at a time.

    It suits data with more columns than rows, where rows are nearly orthogonal. It needs one L2
    penalty for all columns. Shards add their steps as in CoCoA+ (Ma et al. 2015). The intercept has
    no penalty, so a proximal term holds it in place of kappa's, weighted as for a column as long as
    a third of a row.

    Parameters
    ----------
    passes : int
        Shuffled passes over the rows in each step.
    """

    passes: int = 2

    traits = Traits(name="sdca", centred=False, scaled=False)  # one kappa for all columns, in their own units

    def __post_init__(self) -> None:
        check_range("passes", self.passes, at_least=1, whole=True)

    def kappa(self, problem: Problem, at: Evaluation) -> float:
        design, penalty = linear_elastic_net(problem, "SDCA", serial=True)
        if not design.lone_ridge(penalty):
            raise InputError(
                "SDCA needs one L2 penalty above 0 for all features, and no L1. Use auto instead."
            )
        smoothness = design.loss.smoothness or max(at.curvature, FLAT)
        steps = self.passes * problem.rows / problem.shards.count
        return KAPPA * smoothness * (design.statistics.mean_row_square or 1.0) / steps

    def step(self, subproblem: Subproblem, at: Evaluation) -> Evaluation:
        problem = subproblem.problem
        design, penalty = linear_elastic_net(problem, "SDCA")
        memory, kappa, shards = subproblem.memory, subproblem.kappa, problem.shards.count
        ridge = float(penalty.l2[0]) + kappa
        hold = ridge / (INTERCEPT * design.statistics.mean_row_square or 1.0)

        # The model is base - gains * dual, where dual = mean(alpha_i (x_i, 1)).
        gains = np.full((design.shape[0], 1), 1 / ridge)
        gains[-1] = design.frame.intercept / hold
        centre = subproblem.centre.reshape(design.shape)
        base = centre * (kappa / ridge)
        base[-1] = centre[-1] if kappa else memory.get("intercept", centre[-1])
        epochs = partial(self._epochs, base, gains, memory.get("dual"), shards, subproblem.seed())
        [dual] = problem.gather(epochs)
        model = base - gains * dual
        memory["intercept"] = model[-1].copy()
        if shards > 1:
            memory["dual"] = dual
        [new] = problem.evaluate(model.ravel(), keep=False)
        # The dual always gains, but the primal need not.
        return at if new.is_above(at.objective) else new

    def as_published(self) -> InnerMethod:
        return SerialSDCA(passes=self.passes)

    def _epochs(
        self, base: Array, gains: Array, dual: Array | None, shards: int, seed: list[int], part: LinearPart
    ) -> tuple[Array]:
        """This shard's term of the dual. Without the others' terms, it takes them to be like its own."""
        duals, own = part.memory.get("sdca") or ([], np.zeros(part.shape))
        start = base - gains * (shards * own if dual is None else dual)
        model, rng = start.flatten(), np.random.default_rng([*seed, part.index])
        for _ in range(self.passes):
            part.serial.sdca(duals, model, gains[[0, -1], 0] * shards / part.weight, rng)
        start -= model.reshape(part.shape)
        start *= np.divide(1, gains * shards, out=np.zeros_like(gains), where=gains > 0)
        start += own
        part.memory["sdca"] = duals, start
        return (start,)
