"""A quasi-Newton outer step around local SAGA epochs, after QNing (Lin, Mairal and Harchaoui 2019)."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from distcat.arrays import Array
from distcat.errors import InputError, check_range
from distcat.kernels.vectors import norm, scaled_pair
from distcat.problems.problem import Evaluation, Problem
from distcat.solvers.inner import shared_epochs
from distcat.solvers.inner.shared_epochs import (
    AFTER_REJECTION,
    GROWTH,
    SHORTEST,
    moved,
    run_epoch,
    scaled_slope,
)
from distcat.solvers.newton.line_search import backtrack
from distcat.solvers.newton.secant import pair, remember, two_loop
from distcat.solvers.outer.alone import Alone, AloneState
from distcat.solvers.protocols import Traits
from distcat.solvers.subproblem import Subproblem, linear_elastic_net


@dataclass(frozen=True)
class QNing:
    """L-BFGS, with one round of local SAGA epochs as its first guess of the inverse Hessian.

        x_{k+1} = x_k - t H_k grad F(x_k),    H_k = L-BFGS's correction of the epochs

    An iteration is two rounds: the epochs, and the evaluation. t starts at 1, and backtracks so that F
    never rises. The paper corrects the gradient of the Moreau envelope instead, which needs a solve at each
    trial. It takes a linear model without L1; `Catalyst(SAGA())` runs the same epochs under
    R-WAPG's momentum, and takes L1 too.

    Parameters
    ----------
    pairs : int
        Of moves and changes of gradient that it remembers. Each takes the room of one model; they
        keep to 1 GiB in all.
    """

    pairs: int = 5

    traits = Traits(name="qning-saga", on_device=True)

    def __post_init__(self) -> None:
        check_range("pairs", self.pairs, at_least=1, whole=True)

    def start(self, problem: Problem, x: Array) -> AloneState:
        if not linear_elastic_net(problem, "QNing")[1].smooth:
            raise InputError(
                "QNing needs a smooth objective, so it cannot take an L1 penalty. Use catalyst-saga."
            )
        if problem.design is not None and not problem.design.fits_float32:
            raise InputError(
                "QNing's epochs take entries from 1e-15 to 1e15 in size. Rescale the other columns."
            )
        if not shared_epochs.has_shared_epochs(problem):
            raise InputError("QNing needs a convex loss with one output, or the softmax. Use auto instead.")
        problem.split()
        return Alone(_Step(self.pairs)).start(problem, x)

    def steps(self, problem: Problem, state: AloneState) -> Iterator[AloneState]:
        return Alone(_Step(self.pairs)).steps(problem, state)


@dataclass(frozen=True)
class _Step:
    pairs: int

    def kappa(self, problem: Problem, at: Evaluation) -> float:
        return shared_epochs.slight_kappa(problem, at)

    def step(self, subproblem: Subproblem, at: Evaluation) -> Evaluation:
        pairs, length = subproblem.memory.get("pairs", ()), subproblem.memory.get("length", 1.0)
        slope, size = scaled_slope(subproblem, at)
        uphill = two_loop(pairs, lambda v: -run_epoch(subproblem, at, v, size, length, True), slope, False)
        new, t = backtrack(subproblem, at, lambda t: moved(at.x, -t * size, uphill))

        # Pairs are float32, so each is brought to unit length; that changes nothing in L-BFGS.
        if t and (height := norm(uphill)):
            l2, change = linear_elastic_net(subproblem.problem, "QNing")[1].l2, np.empty_like(uphill)
            uphill *= -1 / height
            scaled_pair(at.gradient, new.gradient, l2, 1 / (t * size * height), uphill, change)
            pairs = remember(pairs, pair(uphill, change), self.pairs)
        else:
            pairs = ()
        length = min(max(length * (GROWTH if t == 1 else max(t, AFTER_REJECTION)), SHORTEST), 1.0)
        subproblem.memory.update(pairs=pairs, length=length, figures={"step": t})
        return new
