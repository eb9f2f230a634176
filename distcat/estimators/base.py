"""What all the estimators share."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from numbers import Integral
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, is_classifier
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from distcat.arrays import Array
from distcat.data.checks import checked_weights
from distcat.data.dataset import Dataset
from distcat.errors import InputError
from distcat.runtime.cluster import Cluster

_ARRAYS: dict[str, Any] = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}


class Linear(BaseEstimator):
    """One mixin says what the targets are, and another how the penalty is found."""

    _least_rows = 1

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to arrays, sparse matrices or numeric frames. A weight of 2 counts a row twice."""
        X, y = validate_data(
            self, X, y, y_numeric=not is_classifier(self), ensure_min_samples=self._least_rows, **_ARRAYS
        )
        weight = None if sample_weight is None else checked_weights(sample_weight, len(y))
        target, weight, options = self._targets(y, weight)
        shared = "fit_intercept", "penalty_factor", "standardize", "solver", "tol", "max_iter"
        options |= {name: getattr(self, name) for name in shared} | {"seed": self._seed()}
        result = self._solve(X, target, weight, options)
        names = getattr(self, "feature_names_in_", None)
        self.result_ = self._adopt(replace(result, feature_names=None if names is None else names.tolist()))
        self.n_iter_ = max(1, result.history[-1].iteration)  # scikit-learn counts a start that needs no step
        return self

    def _scores(self, X: Any) -> Array:
        check_is_fitted(self, "coef_")
        return validate_data(self, X, reset=False, **_ARRAYS) @ self.coef_.T + self.intercept_

    def _seed(self) -> int:
        if isinstance(self.random_state, Integral):
            return int(self.random_state)
        return int(check_random_state(self.random_state).randint(2**31 - 1))

    @contextmanager
    def _loaded(self, X: Any, y: Array, weight: Array | None) -> Iterator[Any]:
        if self.cluster is None:
            yield Dataset(X, y, weight)
        elif isinstance(self.cluster, Cluster):
            with self.cluster.load(Dataset(X, y, weight)) as shards:
                yield shards
        else:
            raise InputError(f"cluster must be an open distcat.Cluster or None, not {self.cluster!r}.")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    # A cluster is a handle on live processes: clones share it, and a pickle leaves it behind.

    def __sklearn_clone__(self) -> Self:
        twin = BaseEstimator.__sklearn_clone__(copy.copy(self).set_params(cluster=None))
        return twin.set_params(cluster=self.cluster)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"cluster": None}
