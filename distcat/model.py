"""A fitted linear model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from distcat.arrays import Array
from distcat.losses import Loss


@dataclass(frozen=True, eq=False, kw_only=True)
class Model:
    coef: Array  # (features,), or (classes, features) for the multinomial loss
    intercept: float | Array
    loss: Loss
    classes: Array | None = None  # the user's own labels, sorted
    feature_names: Sequence[str] | None = None
    encoding: dict[str, Any] = field(default_factory=dict)

    @property
    def matrix(self) -> Array:
        """Shape (features + 1, outputs), with the intercept last, as kernels take it."""
        return np.vstack([np.atleast_2d(self.coef).T, np.atleast_1d(self.intercept)])
