"""An SVRG or SAGA epoch on the loss's quadratic model at the snapshot. A step costs its row's entries.

The unknown is the step p from the snapshot, so a row's corrected gradient is H_i (t_i . p) t_i, with
t_ij = (x_ij - shift_j) unit_j, and no loss is computed. A column takes its part of the full gradient, of
the ridge and of the prox when a row has it. For each row i in turn, over its columns j and the intercept:

    z   = sum_j t_ij S_j(p_j + drift_j / 2; 1/2)
    c   = step H_i (1 + step H_i |t_i|^2 / 2)^-1 z      half implicit, so that no step is too long
    p_j = S_j(p_j + drift_j - c t_ij; 1) shrink_j
    total_j += (rows so far / rows)^2 p_j               for a mean that forgets the start
    drift_j -= c t_ij / visits_j                        SAGA only: the row joins the table's mean

Without L1, S_j(v; a) = v. With it, S_j(v; a) = v - clip(v - zero_j, a low_j, a high_j), which holds a
coefficient at 0 when p_j = zero_j. Such a coefficient is not shrunk, and does not count in |t_i|. The
L1 term's slope at the snapshot is part of the drift, so low_j, high_j = (-+1 - sign x_j) threshold_j.

The table has a line for each column and output. It only steers a step, so it is float32.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import float32, uint64

from distcat.arrays import Array
from distcat.kernels.cpu.passes import AHEAD, CACHED, Classes, Labelled, fetch_columns
from distcat.kernels.cpu.primitives import (
    Matrix,
    at,
    entry,
    fetch_row,
    inline,
    kernel,
    lean_kernel,
    outputs,
    prefetch,
    span,
)

P, DRIFT, SHRINK, UNIT, TOTAL, MEMORY, ZERO, THRESHOLD = range(8)  # MEMORY is 1 / visits for SAGA, or else 0
SMOOTH_LINE, L1_LINE = 6, 8
CHANCE = 4.0  # standard deviations of a share of rows dealt at random; 2 did as well, and 0 a little worse
HasL1 = bool | None  # None for no, so that the compiler drops what L1 needs


class Terms(NamedTuple):
    """The subproblem, in the solver's coordinates and all of its columns. See `ModelEpoch`."""

    x: Array
    slope: Array
    l1: Array
    l2: Array
    kappa: float
    size: float
    length: float
    remember: bool


class ColumnFacts(NamedTuple):
    """For each of a lane's columns, and last the intercept."""

    number: Array  # in the data
    unit: Array
    stride: Array  # the solver's coordinate moves by this for each 1 of p
    share: Array  # the lane's, of the column's curvature
    per_visit: Array  # 1 / visits
    per_recency: Array  # 1 over the sum of the mean's weights


@inline
def _line(has_l1: HasL1) -> Any:
    return uint64(SMOOTH_LINE) if has_l1 is None else uint64(L1_LINE)


@inline
def _shifted(X: Matrix, i: int, p: int, shift: Array | None) -> tuple[int, Any]:
    j, x = entry(X, i, p)
    if shift is None:
        return j, float32(x)
    return j, float32(x - shift[j])


@inline
def _absorbed(table: Array, m: Any, v: Any, part: Any) -> tuple[Any, bool]:
    """clip(v - zero, part low, part high), and whether that is all of v - zero."""
    zero, threshold = table[m + uint64(ZERO)], part * table[m + uint64(THRESHOLD)]
    centre = threshold * (float32(zero > 0) - float32(zero < 0))
    absorbed = min(max(v - zero, centre - threshold), centre + threshold)
    return absorbed, (absorbed == v - zero) & (threshold > 0)


@inline
def _read(table: Array, m: Any, x: Any, has_l1: HasL1) -> tuple[Any, Any]:
    """An entry's terms of z and of |t|^2."""
    t, v = x * table[m + uint64(UNIT)], table[m] + float32(0.5) * table[m + uint64(DRIFT)]
    if has_l1 is None:
        return t * v, t * t
    absorbed, is_held = _absorbed(table, m, v, float32(0.5))
    return t * (v - absorbed), t * t * float32(not is_held)


@inline
def _write(table: Array, m: Any, cx: Any, recency: Any, has_l1: HasL1) -> None:
    change, drift = cx * table[m + uint64(UNIT)], table[m + uint64(DRIFT)]
    v, shrink = table[m] + drift - change, table[m + uint64(SHRINK)]
    if has_l1 is None:
        v *= shrink
    else:
        absorbed, is_held = _absorbed(table, m, v, float32(1))
        free, zero = (v - absorbed) * shrink, table[m + uint64(ZERO)]
        v = zero if is_held else free
    table[m], table[m + uint64(DRIFT)] = v, drift - change * table[m + uint64(MEMORY)]
    table[m + uint64(TOTAL)] += recency * v


@inline
def _softmax_change(z: Array, u: Array, first: Any, label: float, rate: float, size: float) -> None:
    """Replace z by c, for step H = rate (diag(m) - m m'), by Sherman and Morrison's formula."""
    mean, norm = 0.0, 1e-300
    for k in range(len(z)):
        m = u[first + uint64(k)] + (k == label)
        m /= 1 + rate * m * size / 2
        mean, norm = mean + m * z[k], norm + m
    for k in range(len(z)):
        m = u[first + uint64(k)] + (k == label)
        z[k] = rate * m * (z[k] - mean / norm) / (1 + rate * m * size / 2)


@kernel
def run_steps(
    X: Matrix,
    snapshot: tuple[Labelled, Array, Array],
    classes: Classes,
    shift: Array | None,
    order: Array,
    progress: tuple[int, int],
    step: float,
    has_l1: HasL1,
    table: Array,
) -> None:
    """`snapshot` has the labels, u and h. `progress` is the rows of the epoch before these, and in all."""
    (y, weight, _), u, h = snapshot
    K, line = outputs(classes), _line(has_l1)
    z, end = np.empty(K), uint64(len(table)) - K * line
    for n in range(len(order)):
        fetch_row(X, order[min(n + 6, len(order) - 1)])
        if len(table) > CACHED:
            i = order[min(n + 2, len(order) - 1)]
            first, last = span(X, i)
            for p in range(first, last):
                prefetch(table, np.int64(entry(X, i, p)[0] * K * line) + 2)
        i = order[n]
        first, last = span(X, i)
        size = float32(0)
        for k in range(K):
            total, square = _read(table, end + k * line, float32(1), has_l1)
            for p in range(first, last):
                j, x = _shifted(X, i, p, shift)
                term, term_square = _read(table, (j * K + k) * line, x, has_l1)
                total += term
                square += term_square
            z[k], size = total, max(size, square)

        if classes is None:
            z[0] *= step * h[i] / (1 + step * h[i] * size / 2)
        else:
            _softmax_change(z, u, uint64(i) * K, y[i], step * at(weight, i, 1.0), size)

        recency = float32(((progress[0] + n + 1) / progress[1]) ** 2)
        for k in range(K):
            c = float32(z[k])
            _write(table, end + k * line, c, recency, has_l1)
            for p in range(first, last):
                j, x = _shifted(X, i, p, shift)
                _write(table, (j * K + k) * line, c * x, recency, has_l1)


@lean_kernel
def describe(
    X: Matrix, weight: Array, shift: Array | None, order: Array, progress: tuple[int, int], sums: Array
) -> None:
    """Add to each column's line of `sums` its visits, their recency, and the sum of weight (x - shift)^2."""
    for n in range(len(order)):
        fetch_columns(X, order[min(n + AHEAD, len(order) - 1)], sums, 3)
        i = order[n]
        s, recency = at(weight, i, 1.0), ((progress[0] + n + 1) / progress[1]) ** 2
        first, last = span(X, i)
        for p in range(first, last):
            j, x = entry(X, i, p)
            if shift is not None:
                x -= shift[j]
            sums[j, 0] += 1
            sums[j, 1] += recency
            sums[j, 2] += s * x * x
        sums[-1, 0] += 1
        sums[-1, 1] += recency
        sums[-1, 2] += s


@lean_kernel
def find_facts(
    sums: Array, setup: tuple[Array, ...], slowing: tuple[float, float], facts: ColumnFacts, mass: Array
) -> None:
    """Fill all but the numbers, and `mass`, the sum of s_i t_ij^2. `setup` has unit, scale and squares.

    A column of more visits than `slowing[0]` takes shorter steps, by the power `slowing[1]` of them. So does
    one of which the lane has more than chance would give it: it moves as far as under plain averaging.
    """
    (units, scales, totals), count = setup, len(facts.number)
    usual = min(sums[-1, 2] / totals[-1], 1.0)
    for n, j in enumerate(facts.number):
        soon = np.int64(facts.number[min(n + 32, count - 1)])
        prefetch(units, soon)
        prefetch(scales, soon)
        prefetch(totals, soon)
        visits, unit = max(sums[n, 0], 1.0), units[j] if scales[j] else 0.0
        if slowing[1] and visits > slowing[0]:
            unit *= (slowing[0] / visits) ** (slowing[1] / 2)
        share = min(sums[n, 2] / totals[j], 1.0) if totals[j] else 0.0
        is_rare = visits <= CHANCE  # too rare for the normal approximation
        if not is_rare and share - usual > CHANCE * np.sqrt(usual * (1 - usual) * share / visits):
            unit *= np.sqrt(usual / share)
        facts.unit[n], facts.stride[n], facts.share[n] = unit, unit / scales[j] if unit else 0.0, share
        facts.per_visit[n], facts.per_recency[n] = 1 / visits, 1 / max(sums[n, 1], 1e-30)
        mass[n] = sums[n, 2] * unit * unit


@lean_kernel
def free_mass(numbers: Array, mass: Array, terms: Terms, K: int) -> float:
    """The sum of `mass` over the coefficients that L1 does not hold at 0, for a typical output."""
    total = 0.0
    for n, j in enumerate(numbers):
        for m in range(j * K, j * K + K):
            total += mass[n] * ((terms.x[m] != 0) | (abs(terms.slope[m]) * terms.size >= terms.l1[m]))
    return total / K


@lean_kernel
def fill(
    columns: ColumnFacts, terms: Terms, classes: Classes, step: float, has_l1: HasL1, table: Array
) -> None:
    """Over an epoch, each column takes `step` times the lane's share of the slope, the ridge and the prox."""
    K, line, count = outputs(classes), _line(has_l1), len(columns.number)
    for n in range(count):
        soon = np.int64(columns.number[min(n + 32, count - 1)] * K)
        prefetch(terms.slope, soon)
        prefetch(terms.l2, soon)
        stride = np.float64(columns.stride[n])
        rate = step * columns.share[n] * columns.per_visit[n] * stride
        for k in range(K):
            m, t = columns.number[n] * K + k, (uint64(n) * K + k) * line
            slope = np.float64(terms.slope[m])
            if has_l1 is not None:
                # The two slopes meet here, where their difference keeps its digits.
                x, l1 = terms.x[m], terms.l1[m] / terms.size
                zero = float32(-x / (stride * terms.size) if stride else 0.0)
                slope -= np.sign(zero) * l1
                table[t + uint64(ZERO)], table[t + uint64(THRESHOLD)] = zero, rate * terms.length * l1
            table[t] = table[t + uint64(TOTAL)] = 0.0
            table[t + uint64(DRIFT)], table[t + uint64(UNIT)] = -rate * terms.length * slope, columns.unit[n]
            table[t + uint64(SHRINK)] = 1 / (1 + rate * (terms.l2[m] + terms.kappa) * stride)
            table[t + uint64(MEMORY)] = columns.per_visit[n] if terms.remember else 0.0


@lean_kernel
def collect(
    columns: ColumnFacts, classes: Classes, has_l1: HasL1, longest: float, table: Array, out: Array
) -> None:
    """The lane's share of the mean step, cut to `longest`. A coefficient that ended at 0 stays there."""
    K, line = outputs(classes), _line(has_l1)
    for n in range(len(columns.number)):
        for k in range(K):
            t = (uint64(n) * K + k) * line
            p = min(max(table[t + uint64(TOTAL)] * columns.per_recency[n], -longest), longest)
            if has_l1 is not None:
                is_held = table[t] == table[t + uint64(ZERO)] and table[t + uint64(THRESHOLD)] > 0
                p = table[t] if is_held else p
            out[n, k] = columns.share[n] * columns.stride[n] * p
