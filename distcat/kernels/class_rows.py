"""Drawing rows on the host, and what the CPU works out there for `GramPlan.each_class`."""

import numpy as np

from distcat.arrays import Array

_RUN = 1 << 16  # probabilities held at once: half a megabyte, for the cache


def draw(expected: Array, rng: np.random.Generator) -> Array:
    """Systematic sampling: row i appears `expected[i]` times, rounded up or down."""
    marks = (np.cumsum(expected) + rng.random()).astype(np.int64)
    return np.repeat(np.arange(len(expected)), np.diff(marks, prepend=0))


def softmax_curvature(u: Array) -> Array:
    """m (1 - m), from the derivative u, which is m or m - 1."""
    size = np.abs(u)
    return size * (1 - size)


def class_rows(h: Array, norms: Array, rate: float | None, seed: list[int]) -> tuple[Array, Array]:
    """Rows drawn with the chance `rate` h_i |phi_i|^2, and those chances. None takes all with h > 0."""
    if rate is None:
        rows = np.flatnonzero(h > 0)
        return rows, np.ones(len(rows))
    chance = np.minimum(rate * h * norms, 1)
    rows = draw(chance, np.random.default_rng(seed))
    return rows, chance[rows]


def confusion(u: Array, y: Array, weights: Array) -> Array:
    """The sum of s_i m_i m_i', for the probabilities m_i that the softmax's derivatives u_i stand for."""
    K = u.shape[1]
    total, length = np.zeros((K, K)), max(K, _RUN // K)
    for run in (slice(start, start + length) for start in range(0, len(u), length)):
        m = (u[run] + (y[run, None] == np.arange(K))) * np.sqrt(weights[run, None])
        total += m.T @ m
    return total
