"""The prox of a sum of groups' norms, where the entries of a group take steps of different lengths."""

import math

import numpy as np

from distcat.arrays import Array
from distcat.kernels.cpu.primitives import kernel

MOST_STEPS = 100  # a handful is usual; each order of magnitude between a group's steps may add one


@kernel
def shrink_groups(x: Array, pull: Array, group: Array) -> Array:
    """z_j = x_j r / (r + pull_j), where r is the norm of j's group in z, and `pull` is step times threshold.

    Unless r is 0, it solves sum_j (x_j / (r + pull_j))^2 = 1. That sum to the power -1/2 is concave in r,
    so Newton's method climbs to the root (Moré and Sorensen 1983).
    """
    count = group.max() + 1
    r, total, slope = np.zeros(count), np.zeros(count), np.zeros(count)
    for j in range(len(x)):
        r[group[j]] = max(r[group[j]], abs(x[j]) - pull[j])
    for _ in range(MOST_STEPS):
        total[:], slope[:] = 0.0, 0.0
        for j in range(len(x)):
            if pull[j] > 0:
                inverse = 1 / (r[group[j]] + pull[j])
                total[group[j]] += (x[j] * inverse) ** 2
                slope[group[j]] += (x[j] * inverse) ** 2 * inverse
        has_moved = False
        for g in range(count):
            if total[g] > 1:
                step = (math.sqrt(total[g]) - 1) * total[g] / slope[g]
                has_moved |= step > 1e-14 * r[g] and total[g] > 1 + 1e-15
                r[g] += step
        if not has_moved:
            break
    z = x.copy()
    for j in range(len(x)):
        if pull[j] > 0:
            z[j] *= r[group[j]] / (r[group[j]] + pull[j])
    return z
