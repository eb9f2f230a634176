"""A convex penalty as a Newton method needs it: a prox with a step for each entry, and its derivative."""

import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from distcat.arrays import Array, beside, group_sums, is_on_device, on_host, placed, quotient
from distcat.kernels.vectors import shrink_groups

# The length of a finite difference, relative to the prox's value and to its argument.
DIFFERENCE, LEAST_DIFFERENCE = 1e-7, 1e-12  # about the root of float64's precision; and well above rounding


class ScaledProx(Protocol):
    @property
    def is_entrywise(self) -> bool:
        """Whether `response` is a diagonal."""

    @property
    def differences(self) -> int:
        """The calls of `prox` that `response` makes."""

    def allowed(self, steps: Array) -> Array:
        """The longest steps, within these, that `prox` takes."""

    def prox(self, x: Array, steps: Array) -> Array:
        """argmin_z g(z) + sum_j (z_j - x_j)^2 / (2 steps_j)."""

    def response(self, x: Array, steps: Array, z: Array) -> Array:
        """The derivative of prox(x + steps v) in v at 0, where it is z: a symmetric matrix, or a diagonal."""


class Proximable(Protocol):
    def on(self, xp: Any) -> "Proximable": ...

    def prox(self, x: Array, step: Array) -> Array: ...


@dataclass(frozen=True)
class Entrywise:
    """A sum over entries, so that one finite difference gives the whole derivative."""

    penalty: Proximable
    is_entrywise, differences = True, 1

    def allowed(self, steps: Array) -> Array:
        return steps

    def prox(self, x: Array, steps: Array) -> Array:
        return self.penalty.prox(x, steps)

    def response(self, x: Array, steps: Array, z: Array) -> Array:
        moved = x + np.copysign(DIFFERENCE * np.abs(z) + LEAST_DIFFERENCE * np.abs(x) + 1e-150, x)
        return steps * np.clip((self.prox(moved, steps) - z) / (moved - x), 0, 1)


@dataclass(frozen=True)
class Opaque:
    """Any prox. The `count` leading entries share one step, and each takes a finite difference."""

    penalty: Proximable
    count: int
    is_entrywise = False

    @property
    def differences(self) -> int:
        return self.count

    def allowed(self, steps: Array) -> Array:
        allowed = steps.copy()
        allowed[: self.count] = steps[: self.count].min()
        return allowed

    def prox(self, x: Array, steps: Array) -> Array:
        return self.penalty.prox(x, on_host(steps[:1])[0])

    def response(self, x: Array, steps: Array, z: Array) -> Array:
        if is_on_device(x):  # a user's prox runs on the host, so cross the bus once and not for each entry
            own = Opaque(self.penalty.on(np), self.count)
            return beside(x, own.response(*placed(np, (x, steps, z))))
        length = DIFFERENCE * float(np.abs(x[: self.count]).max()) or DIFFERENCE
        derivative = np.eye(len(x))
        for row in derivative[: self.count]:
            row[:] = (self.prox(x + length * row, steps) - z) / length
        return steps * (derivative + derivative.T) / 2


@dataclass(frozen=True)
class GroupNorms:
    """sum_g thresholds_g |x_g| + sum_j l2_j x_j^2 / 2, where `group` numbers each entry's."""

    group: Array
    thresholds: Array
    l2: Array
    is_entrywise, differences = False, 0

    def allowed(self, steps: Array) -> Array:
        return steps

    def prox(self, x: Array, steps: Array) -> Array:
        shrink = 1 / (1 + steps * self.l2)
        return shrink_groups(x * shrink, steps * shrink * self.thresholds[self.group], self.group)

    def response(self, x: Array, steps: Array, z: Array) -> Array:
        """The inverse of diag(1 / steps + l2) + bend (I - u u') for a group along u, by Sherman-Morrison."""
        group, count, ridge = self.group, len(self.thresholds), 1 / steps + self.l2
        norms = np.sqrt(group_sums(group, z * z, count))[group]
        inverse = quotient(1, norms, norms > 0)
        u, bend = z * inverse, self.thresholds[group] * inverse
        diagonal = ((norms > 0) | (self.thresholds[group] == 0)) / (ridge + bend)
        sums = group_sums(group, u * u * diagonal * ridge, count)
        along = diagonal * u * np.sqrt(bend / (sums[group] + 1e-300))
        return np.diag(diagonal) + np.outer(along, along) * (group[:, None] == group)


@dataclass(frozen=True)
class OnSimplices:
    """l2 |x|^2 / 2 on the entries in `rows`, each row of which is non-negative and sums to `total`."""

    rows: Array
    total: float
    l2: float
    is_entrywise, differences = False, 0

    def allowed(self, steps: Array) -> Array:
        return steps

    def prox(self, x: Array, steps: Array) -> Array:
        z = x.copy()
        for row in self.rows:
            pull, give = x[row] / steps[row], 1 / (1 / steps[row] + self.l2)
            pull -= pull.max()  # so that huge entries cannot swamp the total
            order = np.argsort(-pull)
            level = ((np.cumsum((pull * give)[order]) - self.total) / np.cumsum(give[order])).max()
            kept = give * np.maximum(pull - level, 0)
            z[row] = kept * (self.total / (float(kept.sum()) or math.nan))
        return z

    def response(self, x: Array, steps: Array, z: Array) -> Array:
        matrix = np.diag(steps)
        for row in self.rows:
            give = (z[row] > 0) / (1 / steps[row] + self.l2)
            matrix[row[:, None], row] = np.diag(give) - np.outer(give, give / give.sum())
        return matrix
