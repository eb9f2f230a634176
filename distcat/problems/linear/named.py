"""`ByName` on one data set: its names as features, and all of a fit's penalties as one prox."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from distcat.arrays import Array
from distcat.data.origins import features_called, origins
from distcat.data.source import Schema, is_table
from distcat.data.tables import Encoding
from distcat.data.tables.formulas.categories import POOLED_LEVEL
from distcat.data.tables.formulas.products import Product
from distcat.errors import InputError
from distcat.penalties import ByName

ROUNDING = 1e-12  # of a chain's largest entry, by which a point between two ordered ones may be out of order


@dataclass(frozen=True, eq=False)
class Structure:
    """sum_j (l1_j |w_j| + l2_j w_j^2 / 2) + sum_g t_g |w_g|, within bounds and with each chain rising.

    A chain or a group has one l1 and l2, a chain one pair of bounds, and a group only bounds at 0. The prox
    is then that of each part in turn (Yu 2013, "On decomposing the proximal map").
    """

    l1: Array
    l2: Array
    lower: Array
    upper: Array
    chains: list[Array]
    groups: list[tuple[Array, float]]

    convex = True

    @property
    def separable(self) -> Any:
        labels = np.arange(len(self.l1))
        for features in (*self.chains, *(features for features, _ in self.groups)):
            labels[features] = features.min()
        return labels if self.chains or self.groups else True

    @property
    def tied(self) -> Array:
        """The features that cannot move alone."""
        return np.concatenate([np.empty(0, int), *self.chains])

    def value(self, w: Array) -> float:
        in_order = all(np.diff(w[chain]).min() >= -ROUNDING * np.abs(w[chain]).max() for chain in self.chains)
        if not (in_order and ((self.lower <= w) & (w <= self.upper)).all()):
            return math.inf
        norms = sum(threshold * np.linalg.norm(w[features]) for features, threshold in self.groups)
        return float(self.l1 @ np.abs(w) + self.l2 @ (w * w) / 2 + norms)

    def prox(self, w: Array, step: Any) -> Array:
        from scipy.optimize import isotonic_regression  # slow to import

        w, step = w / (1 + step * self.l2), step / (1 + step * self.l2)
        for chain in self.chains:
            w[chain] = isotonic_regression(w[chain]).x
        w = np.clip(np.sign(w) * np.maximum(np.abs(w) - step * self.l1, 0), self.lower, self.upper)
        for features, threshold in self.groups:
            if norm := np.linalg.norm(w[features]):
                w[features] *= max(1 - step[features[0]] * threshold / norm, 0)
        return w


class Named:
    """The features that each name of a `ByName` means."""

    def __init__(self, given: ByName, schema: Schema) -> None:
        self._given, self._schema = given, schema
        self._table = origins(schema.width, schema.feature_names, schema.encoding)
        self._groups = features_called(given.groups, self._table)
        self.grouped = np.zeros(schema.width, bool)
        for name, features in self._groups:
            if self.grouped[features].any():
                raise InputError(f"The group {name!r} shares features with another. Name each once.")
            self.grouped[features] = True

    def structure(self, l1: Array, l2: Array, fixed: Array) -> Structure:
        """`fixed` marks the features that are held at 0."""
        lower, upper = np.full(len(fixed), -math.inf), np.full(len(fixed), math.inf)
        for name, features in features_called(self._given.bounds, self._table):
            lower[features], upper[features] = self._given.limits(name)
        chains, taken = [], np.zeros(len(fixed), bool)
        for name, features in features_called(self._given.monotone, self._table):
            if taken[features].any():
                raise InputError(f"{name!r} is made monotone twice. Name it once.")
            taken[features] = True
            order = self._order(name, features, fixed)[
                :: 1 if self._given.monotone[name] == "increasing" else -1
            ]
            runs = np.split(order, np.flatnonzero(order < 0))  # each but the first starts at a 0
            for k, run in enumerate(run[run >= 0] for run in runs):
                lower[run] = np.maximum(lower[run], 0 if k else -math.inf)
                upper[run] = np.minimum(upper[run], 0 if k + 1 < len(runs) else math.inf)
                if (lower[run] > upper[run]).any():
                    raise InputError(f"No monotone effect of {name!r} lies within its bounds. Widen them.")
                if len(run) > 1:
                    _check_alike(name, run, l1, l2, lower, upper, self._group_numbers())
                    chains.append(run)
        lower[fixed] = upper[fixed] = 0
        groups = []
        for name, features in self._groups:
            if len(own := features[~fixed[features]]):
                _check_alike(name, own, l1, l2)
                if not np.isin(np.abs([lower[own], upper[own]]), [0, math.inf]).all():
                    raise InputError(f"The group {name!r} has bounds other than 0. Give it one or the other.")
                groups.append((own, self._given.groups[name] * math.sqrt(len(own))))
        return Structure(l1, l2, lower, upper, chains, groups)

    def _group_numbers(self) -> Array:
        numbers = np.full(len(self.grouped), -1)
        for number, (_, features) in enumerate(self._groups):
            numbers[features] = number
        return numbers

    def _order(self, name: str, features: Array, fixed: Array) -> Array:
        """The features whose coefficients rise with the effect, with -1 wherever the effect is 0."""
        own = self._table.take(features).to_pydict()
        if len(set(own["term"])) > 1:
            terms = ", ".join(map(repr, dict.fromkeys(own["term"])))
            raise InputError(f"{name!r} is in several terms, so name the one that is monotone: {terms}.")
        kind, order = own["kind"][0], np.where(fixed[features], -1, features)
        if kind == "numeric":
            return np.append(-1, order)
        if kind not in ("spline", "one-hot", "bins") or len(features) == 1:
            raise InputError(
                f"{name!r} cannot be monotone. Name a number, a spline, bins or a column of levels."
            )
        if kind == "spline":  # which rises if its coefficients do, the dropped first one included
            return order if self._has_all_splines(own["term"][0]) else np.append(-1, order)
        return order[[level not in ("", POOLED_LEVEL) for level in own["level"]]]

    def _has_all_splines(self, label: str) -> bool:
        assert is_table(self._schema.encoding)
        [term] = (term for term in Encoding.from_json(self._schema.encoding).terms if term.label == label)
        return isinstance(term, Product) and getattr(term.factors[0], "include_intercept", False)


def _check_alike(name: str, features: Array, *settings: Array) -> None:
    if any((values[features] != values[features[0]]).any() for values in settings):
        raise InputError(
            f"The features of {name!r} differ in their penalty factors, bounds or groups. "
            "Give those for the whole of a monotone or grouped term."
        )
