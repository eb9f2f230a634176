"""SAG, MISO and Finito: methods that remember each row's last derivative from one pass to the next.

A step is one pass of uniform draws on every shard, and the shards' points are averaged. Each shard's
function gets a linear term that makes its gradient at the step's start the global one (inexact DANE; Reddi
et al. 2016). One shard needs no such correction, and these are the papers' methods, with the L2 and kappa
terms kept out of the table so that it stays valid when Catalyst moves the centre.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np

from distcat.arrays import Array
from distcat.errors import InputError, check_range
from distcat.kernels.backend import TablePass
from distcat.problems.linear.part import LinearPart
from distcat.problems.problem import Evaluation, Problem
from distcat.solvers.gradient.line_search import convexity
from distcat.solvers.inner.serial import SerialFinito, SerialMISO, SerialSAG
from distcat.solvers.protocols import Declares, Traits
from distcat.solvers.subproblem import InnerMethod, Subproblem, linear_elastic_net

MAX_POINT_BYTES = 10**9  # of Finito's points, on a shard of the mean size
_Request = tuple[Array, Array | None, Array, float, float, float, list[int]]


@dataclass
class _Table:
    """What a shard remembers. If it is lost or out of step, it is rebuilt at the next start."""

    step: list[int]  # the seed of the step that it is ready for
    derivatives: list[Array]  # block by block
    gradient: Array  # the mean that they give
    points: list[Array] = field(default_factory=list)  # Finito's
    mean_point: Array = field(default_factory=lambda: np.empty(0))


class _Pass(NamedTuple):
    """Minimise the shard's mean loss + s x^2 / 2 - anchor . x + l1 |x|, corrected."""

    start: Array
    anchor: Array
    l1: Array
    smoothness: float  # of a row's loss
    table: TablePass  # its convexity is s, and its gradient that of all but s x^2 / 2 and the L1 term


@dataclass(frozen=True)
class _Incremental(Declares):
    proximal: ClassVar[bool] = False

    def kappa(self, problem: Problem, at: Evaluation) -> float:
        name = type(self).__name__
        design, penalty = linear_elastic_net(problem, name, serial=True)
        if not (penalty.smooth or self.proximal):
            raise InputError(
                f"{name} has no proximal step, so it cannot take an L1 penalty. Use saga or miso."
            )
        if problem.shards.schema.sparse and design.frame.centre.any():
            raise InputError(f"{name} cannot centre sparse rows. Set centre=False.")
        return self._best_convexity(problem.row_smoothness(at), _shard_rows(problem))

    def theoretical_kappa(self, problem: Problem, at: Evaluation, mu: float) -> float:
        excess = problem.row_smoothness(at) + convexity(problem, mu)[1] - mu
        return self._best_convexity(excess, _shard_rows(problem)) - mu if problem.rows > 2 else 0.0

    def step(self, subproblem: Subproblem, at: Evaluation) -> Array:
        problem = subproblem.problem
        smoothness = problem.row_smoothness(at)
        least = self._least_convexity(smoothness, _shard_rows(problem))
        gradient = at.gradient if problem.shards.count > 1 else None
        anchor = subproblem.kappa * subproblem.centre
        request = at.x, gradient, anchor, subproblem.kappa, least, smoothness, subproblem.seed()
        return problem.gather(partial(self._pass, request))[0]

    def _best_convexity(self, smoothness: float, rows: float) -> float:
        """kappa + mu."""
        return 2 * smoothness / max(rows - 2, 1)

    def _least_convexity(self, smoothness: float, rows: float) -> float:
        """What a coefficient lacks of this is made up by a proximal term about the pass's start."""
        return 0.0

    def _sweep(self, job: _Pass, table: _Table, part: LinearPart) -> Array:
        """The pass's point."""
        raise NotImplementedError

    def _pass(self, request: _Request, part: LinearPart) -> tuple[Array]:
        x, gradient, anchor, kappa, least, smoothness, seed = request
        if part.share == 0:
            return (np.zeros_like(x),)
        penalty = part.penalty.elastic_net
        assert penalty is not None
        table: _Table | None = part.memory.pop(type(self).__name__, None)
        stale = table is None or table.step != seed or not np.isfinite(table.gradient @ table.gradient)
        own = part.evaluate(x)[1] / part.share if stale or gradient is not None else x
        if table is None or stale:
            table = _Table(seed, part.serial.derivatives(), own)

        added = np.maximum(least - penalty.l2 - kappa, 0)
        s, anchor = penalty.l2 + kappa + added, anchor + added * x
        constant = -anchor if gradient is None else gradient - own - anchor
        rng, share = np.random.default_rng([*seed, part.index]), 1 / (part.share * part.weight)
        moving = TablePass(table.derivatives, table.gradient + constant, share, s, rng)
        z = self._sweep(_Pass(x, anchor, penalty.l1, smoothness, moving), table, part)
        table.step, table.gradient = [*seed[:-1], seed[-1] + 1], moving.gradient - constant
        part.memory[type(self).__name__] = table
        return (part.share * z,)


def _shard_rows(problem: Problem) -> float:
    return problem.rows / problem.shards.count


@dataclass(frozen=True)
class SAG(_Incremental):
    """The stochastic average gradient (Schmidt, Le Roux and Bach 2017), for smooth linear models.

    It steps along the mean of the rows' last gradients.

    Parameters
    ----------
    step_size : float, optional
        Default: 1 / M, with M the greatest smoothness of a row. The proof takes 1 / (16 M).
    """

    step_size: float | None = None

    # Centring would make sparse steps dense.
    traits = Traits(name="sag", centred="dense", scaled="entries")

    def __post_init__(self) -> None:
        check_range("step_size", self.step_size, above=0)

    def as_published(self) -> InnerMethod:
        return SerialSAG(self.step_size)

    def _sweep(self, job: _Pass, table: _Table, part: LinearPart) -> Array:
        x = job.start.copy()
        eta = np.full_like(x, self.step_size or 1 / (job.smoothness + job.table.convexity))
        part.serial.sag(job.table, x, eta)
        return x


@dataclass(frozen=True)
class MISO(_Incremental):
    """MISO-Prox (Mairal 2015; Lin, Mairal and Harchaoui 2015), for linear models with L1 and L2 penalties.

    It keeps a quadratic lower bound on each row's term, and moves to the minimiser of their mean.

    Parameters
    ----------
    convexity : float, optional
        The bounds need strong convexity, which an intercept lacks. Where a coefficient has less than
        this, a proximal term about each pass's start adds the rest. Default: a row's greatest
        smoothness over a shard's rows.
    """

    convexity: float | None = None

    proximal: ClassVar[bool] = True
    # It starts from its table, so evaluating the centre would be wasted.
    traits = Traits(name="miso", centred="dense", scaled="entries", warm_start="iterate")

    def __post_init__(self) -> None:
        check_range("convexity", self.convexity, above=0)

    def as_published(self) -> InnerMethod:
        if self.convexity is not None:
            raise InputError("As published, miso adds no convexity. Leave it unset, and give l2.")
        return SerialMISO()

    def _best_convexity(self, smoothness: float, rows: float) -> float:
        return smoothness / (rows + 1)

    def _least_convexity(self, smoothness: float, rows: float) -> float:
        return self.convexity or self._best_convexity(smoothness, rows)

    def _sweep(self, job: _Pass, table: _Table, part: LinearPart) -> Array:
        x = job.start.copy()
        moves = np.append(part.frame.scale, part.frame.intercept).repeat(part.shape[1]) > 0
        delta = min(1.0, job.table.convexity[moves].min(initial=np.inf) * part.rows / (2 * job.smoothness))
        part.serial.miso(job.table, x, job.l1, delta)
        return x


@dataclass(frozen=True)
class Finito(_Incremental):
    """Finito (Defazio, Domke and Caetano 2014), for smooth linear models.

    It keeps a whole point for each row, so its memory and a pass both cost rows x coefficients, even
    for sparse rows. It needs strong convexity of 2 M / rows, with M the greatest smoothness of a row;
    a proximal term about each pass's start adds what is lacking.
    """

    traits = Traits(name="finito", centred="dense", scaled="entries", warm_start="iterate")

    def kappa(self, problem: Problem, at: Evaluation) -> float:
        if (size := 8 * _shard_rows(problem) * problem.size) > MAX_POINT_BYTES:
            raise InputError(
                f"Finito keeps a point for each row: {size / 1e9:.1f} GB a shard, over the limit of "
                f"{MAX_POINT_BYTES / 1e9:g} GB. Use miso, which keeps a number for each row."
            )
        return super().kappa(problem, at)

    def as_published(self) -> InnerMethod:
        return SerialFinito()

    def _least_convexity(self, smoothness: float, rows: float) -> float:
        return self._best_convexity(smoothness, rows)

    def _sweep(self, job: _Pass, table: _Table, part: LinearPart) -> Array:
        if not table.points:
            table.mean_point = job.table.convexity * job.start - job.anchor
            counts = (len(entries) // part.shape[1] for entries in table.derivatives)
            table.points = [np.tile(table.mean_point, (count, 1)) for count in counts]
        part.serial.finito(job.table, job.start.copy(), job.anchor, table.points, table.mean_point)
        return (table.mean_point + job.anchor) / job.table.convexity
