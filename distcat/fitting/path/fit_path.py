"""`fit_path`: fit a range of penalties, and choose one by held-out scores."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from typing import Any

from distcat.errors import ConvergenceWarning, InputError, check_choice, check_number
from distcat.fitting.interrupts import deliver_termination, stop_on_signals
from distcat.fitting.loop import Budget
from distcat.fitting.path import grid
from distcat.fitting.path.search import Search
from distcat.losses import Loss, as_loss
from distcat.model.path.curve import choose, curves
from distcat.model.path.result import Path, Step
from distcat.model.predict import loaded_like
from distcat.model.scoring.scores import names_for
from distcat.penalties import ByName
from distcat.problems.finite_sum.definition import FiniteSum
from distcat.problems.linear.objective import LinearObjective
from distcat.problems.linear.shares import for_shares
from distcat.runtime.cluster import loaded
from distcat.solvers.protocols import Solver
from distcat.solvers.registry import as_solver

RULES = ("best", "one_se")


def fit_path(
    data: Any,
    loss: str | Loss,
    l1_ratio: float = 1.0,
    penalties: int | Sequence[float] = 50,
    *,
    folds: int | None = None,
    validation: Any = None,
    relabel: Mapping[Any, Any] | None = None,
    metric: str | None = None,
    rule: str = "best",
    fit_intercept: bool = True,
    penalty: ByName | None = None,
    penalty_factor: Any = None,
    standardize: bool = False,
    class_weight: Any = None,
    solver: str | Solver = "auto",
    tol: float = 1e-6,
    max_iter: int = 1000,
    seed: int = 0,
    time_limit: float | None = None,
    callback: Callable[[Step], Any] | None = None,
) -> Path:
    """Fit with l1 = penalty * l1_ratio and l2 = penalty * (1 - l1_ratio), from the largest penalty down.

    All rows are fitted first, then one fold after another, on the same shards. If the run is cut
    short, the choice rests on the folds that were finished. Arguments not listed are those of `fit`.

    Parameters
    ----------
    l1_ratio : float
        1 is the lasso, and 0 is ridge.
    penalties : int or sequence of float
        The values, or how many to space geometrically: from the least that zeroes every penalised
        coefficient (for ridge, one that nearly does) to one too weak to matter.
    folds : int, optional
        Cross-validate. Folds share each class evenly, and depend on `seed` but not on the shards.
    validation : Dataset, what `read` returns, or what `Cluster.load` returns, optional
        Score on this instead. The first two are loaded in this process, encoded as `data` is.
    relabel : dict, optional
        From labels of `validation` to those of `data`.
    metric : str, optional
        The score that chooses: "log_loss", "accuracy", "auc", "rmse", "mae", "deviance" or "loss",
        as suits the loss. Default: the one that measures the loss itself.
    rule : {"best", "one_se"}
        The best mean score, or the largest penalty within a standard error of it.
    penalty : distcat.penalties.ByName, optional
        Bounds, monotone effects and group penalties, which are the same at every step.
    time_limit : float, optional
        Seconds for the whole run.
    callback : callable, optional
        Called with a `Step` after each fit, those of the folds too. Returning True ends the run.

    Returns
    -------
    Path
        Its `model` is the chosen one.

    Examples
    --------
    >>> import numpy as np, distcat
    >>> X = np.random.default_rng(0).normal(size=(200, 6))
    >>> data = distcat.Dataset(X[:, 1:], X[:, 0] + X[:, 2])
    >>> path = distcat.fit_path(data, "squared", folds=5, rule="one_se")
    >>> np.flatnonzero(path.model.coef)
    array([1])
    """
    deliver_termination()
    if isinstance(loss, FiniteSum):
        raise InputError(
            "fit_path takes the loss of a linear model, not a FiniteSum. "
            "Call fit for each penalty, with the last result as warm_start."
        )
    if not isinstance(penalty, ByName | None):
        raise InputError("A path's penalty must be a ByName. For another, call fit at each strength.")
    objective = LinearObjective(
        as_loss(loss), 0.0, 0.0, penalty, penalty_factor, fit_intercept, standardize, class_weight
    )
    budget, wanted = Budget(tol, max_iter, time_limit), grid.checked(penalties)
    is_idle = metric is not None and folds is None and validation is None
    metric = checked_choice(objective.loss, metric, rule)
    _check(l1_ratio, folds, validation, relabel, rule)
    chosen_solver = as_solver(solver)
    with ExitStack() as stack:
        shards = stack.enter_context(loaded(data))
        if (chosen := for_shares(objective, shards)) is not objective:
            is_default = metric == names_for(objective.loss)[0]
            objective, metric = chosen, checked_choice(chosen.loss, None if is_default else metric, rule)
        if folds is not None and folds > shards.schema.rows:
            raise InputError(f"There are {folds} folds but only {shards.schema.rows} rows. Use fewer folds.")
        held_out = None
        if validation is not None:
            held_out = stack.enter_context(
                loaded_like(validation, shards.schema.width, shards.schema.encoding)
            )
        interrupted = stack.enter_context(stop_on_signals())
        search = Search(
            shards, objective, float(l1_ratio), chosen_solver, seed, budget, callback, interrupted
        )
        if is_idle:
            search.note("metric has no effect without held-out scores. Give folds or validation.")
        search.fit_all_rows(wanted, held_out, relabel)
        search.cross_validate(int(folds or 0))
        scores = curves(search.scored)
        scored = bool(folds or held_out) and (search.stopped is None or metric in scores)
        path = search.finish(choose(scores, metric, rule) if scored else None, scores, metric, rule)
    if not path.converged:
        warnings.warn(search.shortfall(), ConvergenceWarning, stacklevel=2)
    return path


def checked_choice(loss: Loss, metric: str | None, rule: str) -> str:
    """The metric to choose by."""
    names = names_for(loss)
    if metric is not None and metric not in names:
        raise InputError(f"The {loss.name} loss has no metric {metric!r}. Choose one of {', '.join(names)}.")
    check_choice("rule", rule, RULES)
    return metric or names[0]


def _check(l1_ratio: Any, folds: Any, validation: Any, relabel: Any, rule: str) -> None:
    check_number("l1_ratio", l1_ratio)
    if l1_ratio > 1:
        raise InputError(f"l1_ratio must be from 0 (ridge) to 1 (lasso), not {l1_ratio!r}.")
    if folds is not None:
        check_number("folds", folds, whole=True)
        if folds < 2:
            raise InputError(f"Cross-validation needs at least 2 folds, not {folds}.")
        if validation is not None:
            raise InputError("Both folds and a validation set were given. Choose one.")
    elif rule == "one_se":
        raise InputError('The rule "one_se" needs folds, to measure a standard error. Give folds.')
    if relabel is not None and validation is None:
        raise InputError("relabel applies to a validation set. Give one, or leave relabel out.")
