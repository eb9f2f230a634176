"""One objective for every solver, computed with NumPy alone and off the clock."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.special import logsumexp, xlogy

TARGET = 1e-6
LOSSES = "logistic", "multinomial", "squared", "poisson"


@dataclass(frozen=True)
class Problem:
    """F(w, b) = sum_i s_i loss(y_i, x_i.w + b) / sum_i s_i + l1 |w|_1 + l2/2 |w|^2.

    Labels are -1 and +1 for the logistic loss, and count from 0 for the multinomial one.
    """

    name: str
    X: Any
    y: np.ndarray
    loss: str
    l1: float = 0.0
    l2: float = 0.0
    fit_intercept: bool = True
    sample_weight: np.ndarray | None = None
    optimum: float = np.nan

    @property
    def total_weight(self) -> float:
        return float(len(self.y) if self.sample_weight is None else self.sample_weight.sum())

    @property
    def strength(self) -> float:
        return self.l1 + self.l2

    @property
    def l1_ratio(self) -> float:
        return self.l1 / self.strength if self.l1 else 0.0

    def objective(self, coef: Any, intercept: Any) -> float:
        """`coef` has a row for each class of the multinomial loss, and otherwise one row."""
        w = np.asarray(coef, dtype=float).reshape(-1, self.X.shape[1])
        scores = self.X @ w.T + np.ravel(intercept)
        mean = np.average(self._losses(scores), weights=self.sample_weight)
        return float(mean + self.l1 * np.abs(w).sum() + self.l2 * np.vdot(w, w) / 2)

    def error(self, objective: float) -> float:
        return (objective - self.optimum) / abs(self.optimum) if np.isfinite(objective) else np.inf

    def by_columns(self) -> Any:
        """X as coordinate descent likes it."""
        return sp.csc_matrix(self.X) if sp.issparse(self.X) else np.asfortranarray(self.X)

    def miniature(self) -> Problem:
        """A small problem of the same kind, on which a solver can compile and load its code."""
        rows = np.linspace(0, len(self.y) - 1, min(len(self.y), 2000)).astype(int)
        if self.loss in ("logistic", "multinomial"):
            rows = np.union1d(rows, np.unique(self.y, return_index=True)[1])
        X = self.X[rows][:, :100].copy()
        weight = None if self.sample_weight is None else self.sample_weight[rows]
        return replace(self, X=X, y=self.y[rows], sample_weight=weight, optimum=np.nan)

    def _losses(self, scores: np.ndarray) -> np.ndarray:
        y, z = self.y, scores[:, 0]
        match self.loss:
            case "logistic":
                return np.logaddexp(0.0, -y * z)
            case "multinomial":
                return logsumexp(scores, axis=1) - np.take_along_axis(scores, y[:, None], axis=1)[:, 0]
            case "squared":
                return np.square(y - z) / 2
            case "poisson":
                return xlogy(y, y) - y * (z + 1) + np.exp(z)
        raise ValueError(f"The referee knows the losses {', '.join(LOSSES)}, not {self.loss!r}.")
