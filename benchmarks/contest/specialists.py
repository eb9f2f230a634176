"""Cyanure, glum and skglm. All three minimise a mean loss, as the referee does."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import machine
import numpy as np
import scipy.sparse as sp

from contest.entrant import Answer, Entrant, Solve
from contest.referee import Problem


class Cyanure(Entrant):
    library, module = "Cyanure", "cyanure"

    def accepts(self, problem: Problem) -> bool:
        return problem.loss != "poisson" and problem.sample_weight is None

    @contextmanager
    def prepare(self, problem: Problem) -> Iterator[Solve]:
        from cyanure.estimators import Classifier, Regression

        if problem.l1 and problem.l2:
            penalty = {"penalty": "elasticnet", "lambda_1": problem.l1, "lambda_2": problem.l2}
        else:
            penalty = {"penalty": "l1" if problem.l1 else "l2", "lambda_1": problem.strength}
        options = penalty | {
            "solver": self.method,
            "fit_intercept": problem.fit_intercept,
            "n_threads": machine.cores(),
            "max_iter": 10_000,
            "verbose": False,
            "safe": False,  # its input checks
        }

        def solve(tol: float) -> Answer:
            if problem.loss == "squared":
                model = Regression(tol=tol, duality_gap_interval=5, **options)
            else:
                model = Classifier(loss="logistic", tol=tol, **options)
            model.fit(problem.X, problem.y)
            return Answer(model.coef_.T, model.intercept_ if problem.fit_intercept else 0.0)

        yield solve


class Glum(Entrant):
    library = module = "glum"

    @property
    def categorical(self) -> bool:
        """Whether one-hot columns are given as categories, which is not always faster."""
        return self.method.endswith(" categorical")

    def accepts(self, problem: Problem) -> bool:
        if problem.loss == "multinomial" or (problem.l1 and self.method.startswith("irls-ls")):
            return False
        return not self.categorical or (sp.issparse(problem.X) and bool(one_hot_groups(problem.by_columns())))

    @contextmanager
    def prepare(self, problem: Problem) -> Iterator[Solve]:
        from glum import GeneralizedLinearRegressor

        X = _tabular(problem.by_columns(), self.categorical)
        y = (problem.y > 0) * 1.0 if problem.loss == "logistic" else problem.y

        def solve(tol: float) -> Answer:
            model = GeneralizedLinearRegressor(
                family={"logistic": "binomial", "squared": "normal", "poisson": "poisson"}[problem.loss],
                alpha=problem.strength,
                l1_ratio=problem.l1_ratio,
                fit_intercept=problem.fit_intercept,
                solver=self.method.split()[0],
                gradient_tol=tol,
                max_iter=1000,
                force_all_finite=False,
            )
            model.fit(X, y, sample_weight=problem.sample_weight)
            return Answer(model.coef_, model.intercept_)

        yield solve


def _tabular(X: Any, categorical: bool) -> Any:
    """glum's own layout: categorical, dense and sparse columns each in their own kind of matrix."""
    import tabmat

    if not sp.issparse(X):
        return tabmat.DenseMatrix(X)
    groups = one_hot_groups(X) if categorical else []
    if not groups:
        return tabmat.from_csc(X)
    parts = [tabmat.CategoricalMatrix(X[:, group].tocsr().indices) for group in groups]
    rest = np.setdiff1d(np.arange(X.shape[1]), np.concatenate(groups))
    if len(rest):
        split = tabmat.from_csc(X[:, rest])
        parts += split.matrices
        groups += [rest[indices] for indices in split.indices]
    return tabmat.SplitMatrix(parts, groups)


def one_hot_groups(X: sp.csc_matrix) -> list[np.ndarray]:
    """Runs of two or more columns, none empty, that hold exactly one 1 for each row."""
    groups, rows, start = [], X.shape[0], 0
    while start < X.shape[1]:
        stop = int(np.searchsorted(X.indptr, X.indptr[start] + rows))
        entries = slice(X.indptr[start], X.indptr[start] + rows)
        if (
            start + 1 < stop <= X.shape[1]
            and X.indptr[stop] == entries.stop
            and np.diff(X.indptr[start : stop + 1]).all()
            and (X.data[entries] == 1).all()
            and np.bincount(X.indices[entries]).max() == 1
        ):
            groups.append(np.arange(start, stop))
            start = stop
        else:
            start += 1
    return groups


class Skglm(Entrant):
    library = module = "skglm"

    def accepts(self, problem: Problem) -> bool:
        if self.method == "anderson-cd":
            return problem.loss == "squared"
        return problem.loss in ("logistic", "poisson") and problem.sample_weight is None

    @contextmanager
    def prepare(self, problem: Problem) -> Iterator[Solve]:
        from skglm import datafits, penalties, solvers

        X, width = problem.by_columns(), problem.X.shape[1]
        if problem.sample_weight is not None:
            datafit = datafits.WeightedQuadratic(problem.sample_weight)
        else:
            kinds = {
                "squared": datafits.Quadratic,
                "logistic": datafits.Logistic,
                "poisson": datafits.Poisson,
            }
            datafit = kinds[problem.loss]()
        if problem.l2:
            penalty = penalties.L1_plus_L2(problem.strength, problem.l1_ratio)
        else:
            penalty = penalties.L1(problem.l1)
        kind = solvers.AndersonCD if self.method == "anderson-cd" else solvers.ProxNewton
        # Without L1 no coefficient is zero, so a growing working set would only waste time.
        options = {
            "max_iter": 1000,
            "fit_intercept": problem.fit_intercept,
            "p0": 10 if problem.l1 else width,
        }

        def solve(tol: float) -> Answer:
            w = kind(tol=tol, **options).solve(X, problem.y, datafit, penalty)[0]
            return Answer(w[:width], w[width] if problem.fit_intercept else 0.0)

        yield solve
