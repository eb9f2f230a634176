"""`fit`: put data, an objective and a solver together, and run them."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from distcat import auto, driver
from distcat.arrays import Array
from distcat.checkpoint import Checkpoints
from distcat.criteria import choose_criterion
from distcat.errors import ConvergenceWarning, InputError
from distcat.history import Meter, Record
from distcat.interrupts import stop_on_signals
from distcat.linear.part import LinearPart
from distcat.linear.problem import LinearProblem
from distcat.losses import Loss, as_loss
from distcat.model import Model
from distcat.objective import Objective, check_number
from distcat.outer.solver import Solver
from distcat.problem import Evaluation
from distcat.registry import as_solver
from distcat.result import Result
from distcat.runtime.cluster import Cluster
from distcat.runtime.shards import Shards


def fit(
    data: Any,
    loss: str | Loss,
    l1: float = 0.0,
    l2: float = 0.0,
    fit_intercept: bool = True,
    solver: str | Solver = "auto",
    tol: float = 1e-6,
    max_iter: int = 1000,
    seed: int = 0,
    *,
    penalty_factor: Any = None,
    standardize: bool = False,
    class_weight: Any = None,
    warm_start: Model | None = None,
    time_limit: float | None = None,
    callback: Callable[[Record], Any] | None = None,
    checkpoint: Any = None,
    centre: Any = True,
    scale: Any = True,
) -> Result:
    """Minimise sum_i s_i loss(y_i, x_i.w + b) / sum_i s_i + l1 |w|_1 + l2/2 |w|^2.

    Parameters
    ----------
    data : Dataset, what `read` returns, or what `Cluster.load` returns
        The first two are fitted in this process, on all its cores.
    loss : str or Loss
        "squared", "logistic", "multinomial", "poisson", "huber" or "squared_hinge".
    l1, l2 : float
        The intercept b is never penalised.
    fit_intercept : bool
    solver : str or solver object
    tol : float
        Stop when the duality gap is at most `tol` times the objective. Where no gap exists, stop
        when the gradient's norm is `tol` times that of the model with no coefficients.
    max_iter : int
        Outer iterations.
    seed : int
    penalty_factor : array-like, shape (features,), optional
        Multiplies each feature's penalties. Zero leaves a feature unpenalised.
    standardize : bool
        Penalise w_j times the standard deviation of column j. Coefficients keep the data's units.
    class_weight : "balanced" or dict, optional
        Multiplies the weight s_i of each class's rows.
    warm_start : Model, optional
        Start from this model's coefficients.
    time_limit : float, optional
        Seconds, checked after each iteration.
    callback : callable, optional
        Called with each iteration's record. Returning True ends the fit.
    checkpoint : path or URI, optional
        A folder in which to save the fit's state as it runs. If it holds one, the fit resumes there.
    centre, scale : bool or array-like, shape (features,)
        What the solver subtracts from each column, and divides it by. They change the speed and
        never the answer. True chooses them from the data.

    Examples
    --------
    >>> import distcat
    >>> data = distcat.Dataset([[-1.0], [0.0], [1.0]], [-1.0, 0.0, 1.0])
    >>> distcat.fit(data, loss="squared", l1=0.15, l2=0.35).coef.round(4)
    array([0.5082])
    """
    objective = Objective(as_loss(loss), l1, l2, fit_intercept, penalty_factor, standardize, class_weight)
    budget, chosen = Budget(tol, max_iter, time_limit, callback), as_solver(solver)
    with loaded(data) as shards, Fitting(shards, objective, chosen, seed, centre, scale) as fitting:
        return fitting.solve(budget, warm_start, checkpoint=checkpoint)


@dataclass(frozen=True)
class Budget:
    """When to stop."""

    tol: float = 1e-6
    max_iter: int = 1000
    time_limit: float | None = None
    callback: Callable[[Record], Any] | None = None

    def __post_init__(self) -> None:
        check_number("tol", self.tol)
        check_number("max_iter", self.max_iter, whole=True)
        if self.time_limit is not None:
            check_number("time_limit", self.time_limit)

    def observe(self, progress: driver.Progress) -> str | None:
        record = progress.history[-1]
        if self.callback is not None and self.callback(record):
            return "callback"
        return "time_limit" if self.time_limit is not None and record.seconds >= self.time_limit else None


@contextmanager
def loaded(data: Any) -> Iterator[Shards]:
    """Shards as they are; any other data on one worker in this process."""
    if isinstance(data, Shards):
        yield data
    else:
        with Cluster(workers=1, runtime="local") as cluster:
            yield cluster.load(data)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


class Fitting(ExitStack):
    """A problem that is set up on the workers, to be solved at one penalty or at several."""

    def __init__(
        self,
        shards: Shards,
        objective: Objective,
        solver: Solver | None,
        seed: int = 0,
        centre: Any = True,
        scale: Any = True,
    ) -> None:
        super().__init__()
        check_number("seed", seed, whole=True)
        self.shards, self.objective, self._solver, self._meter = shards, objective, solver, Meter(shards)
        # Kernels bring their own threads; idle BLAS threads would spin on the same cores.
        with ExitStack() as stack:
            stack.enter_context(_blas().limit(limits=1))
            statistics = objective.survey(shards)
            centre = centre if getattr(solver, "centred", True) else False
            scale = scale if getattr(solver, "scaled", True) else False
            self.problem = objective.problem(shards, statistics, int(seed), centre, scale)
            stack.callback(self.problem.close)
            self.push(stack.pop_all())
        self._null: Evaluation | None = None

    def penalise(self, objective: Objective) -> None:
        """Switch to an objective that differs only in l1 and l2."""
        self.objective = objective
        self.problem.penalise(objective.flat_penalty(self.problem.statistics, self.problem.frame))

    def solve(
        self,
        budget: Budget,
        warm_start: Model | None = None,
        observers: Sequence[driver.Observer] = (),
        checkpoint: Any = None,
    ) -> Result:
        problem = self.problem
        solver = self._solver or auto.choose(problem)
        store = (
            None
            if checkpoint is None
            else Checkpoints(checkpoint, problem, solver, self.objective.describe())
        )
        resumed = None if store is None else store.resume()
        if (resumed or warm_start is not None) and self._null is None:
            [self._null] = problem.evaluate(problem.start)
        start = problem.start if warm_start is None else self._point(warm_start)
        state, earlier, first = resumed or (solver.start(problem, start), None, 0)
        self._null = self._null or state.point
        if state.point.objective == np.inf:
            raise InputError(
                "The objective overflows at the start. Rescale the targets, offsets or warm start."
            )
        criterion = choose_criterion(problem, self._null, budget.tol)
        with stop_on_signals() as interrupted:
            observers = [interrupted, *([store.observe] if store else []), budget.observe, *observers]
            best, status, history, state = driver.run(
                problem, solver, state, criterion, self._meter, budget.max_iter, observers, earlier, first
            )
            if store:
                store.save(driver.Progress(state, best, history))
        if self._is_separable(best):
            status = "separable"
        if status != "converged":
            reached = f"The fit ended ({status}) at {criterion.describe(best)}, with tol={budget.tol:g}."
            warnings.warn(f"{reached} {_ADVICE.get(status, '')}".strip(), ConvergenceWarning, stacklevel=3)

        spent, schema, model = self._meter.read(), self.shards.schema, problem.model(best.x)
        timing = {name: spent[f"{name}_seconds"] for name in ("compute", "waiting", "communication")}
        passes, problem.passes, self._meter = problem.passes, 0.0, Meter(self.shards)
        return Result(
            coef=model[:-1].T.copy() if problem.loss.multiclass else model[:-1, 0].copy(),
            intercept=model[-1].copy() if problem.loss.multiclass else float(model[-1, 0]),
            loss=problem.loss,
            classes=problem.statistics.labels,
            feature_names=schema.feature_names,
            encoding=schema.encoding,
            objective=best.objective,
            gap=criterion.gap(best),
            status=status,
            criterion=criterion.name,
            rounds=spent["rounds"],
            passes=passes,
            bytes=spent["bytes"],
            seconds=spent["seconds"],
            history=history,
            settings=self.objective.describe() | self._settings(solver, budget) | history[-1].figures,
            timing=timing | {"driver": max(0.0, spent["seconds"] - sum(timing.values()))},
        )

    def _settings(self, solver: Solver, budget: Budget) -> dict[str, Any]:
        frame = self.problem.frame
        return {
            "solver": repr(solver),
            "tol": float(budget.tol),
            "seed": self.problem.seed,
            "centred": bool(frame.centre.any()),
            "scaled": bool((frame.scale != 1).any()),
            "rows": self.problem.rows,
            "shards": self.shards.count,
            "device": self.shards.device,
        }

    def _point(self, start: Model) -> Array:
        if not isinstance(start, Model):
            raise InputError(f"warm_start must be a fitted or loaded model, not a {type(start).__name__}.")
        if (shape := start.matrix.shape) != self.problem.shape:
            raise InputError(
                f"warm_start has {shape[0] - 1} features and {shape[1]} outputs, but this problem has "
                f"{self.problem.shape[0] - 1} and {self.problem.shape[1]}. Start from a model of the same data."
            )
        return self.problem.point(start.matrix)

    def _is_separable(self, best: Evaluation) -> bool:
        """Whether the fit has no penalty and gets every row right, so that a larger model is always better."""
        problem: LinearProblem = self.problem
        if not problem.loss.separable or len(problem.penalty.free) < problem.size:
            return False
        assert self._null is not None
        return (
            best.loss < self._null.loss / 2
            and problem.gather(partial(_mistakes, problem.model(best.x)))[0] == 0
        )


def _mistakes(model: Array, part: LinearPart) -> tuple[int]:
    count = 0
    for block, z in zip(part.blocks, part.backend.scores(model), strict=True):
        y, weight = part.view.targets(block), part.view.weights(block)
        wrong = y * z[:, 0] <= 0 if part.view.loss.binary else z.argmax(axis=1) != y
        count += np.count_nonzero(wrong if weight is None else wrong * weight)
    part.kernels.swept += part.rows
    return (count,)


_ADVICE = {
    "max_iter": "Raise max_iter, or add an L2 penalty.",
    "stalled": "It stopped gaining, as happens at the limit of float64; loosen tol.",
    "diverged": "The iterates overflowed, so the best earlier one is returned. Use another solver or a smaller step.",
    "separable": "The classes are separable, so no minimiser exists. Add an L2 penalty.",
}
