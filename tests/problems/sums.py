"""Small problems, written against an array module."""

from contextlib import contextmanager

import numpy as np

import distcat
from distcat import SparseGradient


def squares(w, X, y, weight, xp):
    residual = X @ w - y
    return weight @ residual**2 / 2, X.T @ (weight * residual)


def logistic(p, X, y, weight, xp):
    z = X @ p["w"] + p["b"]
    u = weight * ((1 + xp.tanh(z / 2)) / 2 - y)
    return weight @ (xp.logaddexp(0.0, z) - y * z), {"w": X.T @ u, "b": u.sum()}


def logistic_sum(width):
    return distcat.FiniteSum(logistic, {"w": np.zeros(width), "b": 0.0}, convex=True, minimum=0.0)


def regression(rows=300, width=6, seed=0):
    """Correlated columns of unlike scales, away from 0, with coefficients of both signs."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((rows, width)) + 0.5 * rng.standard_normal((rows, 1)) + 0.3
    X *= np.geomspace(0.6, 1.7, width)
    return X, X @ np.resize([1.5, -1.0, 0.0, 0.0, 0.7, -2.0], width) + 0.5 + 0.5 * rng.standard_normal(rows)


def classification(rows=300, width=6, seed=0):
    X, z = regression(rows, width, seed)
    return X, (z + 2 * np.random.default_rng(seed + 1).logistic(size=rows) > 0) * 1.0


@contextmanager
def sharded(data, shards=3, shuffle=True):
    with distcat.Cluster(workers=1, runtime="local", device="cpu", threads=1) as cluster:
        yield cluster.load(data, shards=shards, shuffle=shuffle)


def softmax(W, X, y, weight, xp):
    """y holds a row's probability of each class."""
    z = X @ W
    z = z - z.max(axis=1, keepdims=True)
    log_p = z - xp.log(xp.exp(z).sum(axis=1, keepdims=True))
    return -weight @ (y * log_p).sum(axis=1), X.T @ (weight[:, None] * (xp.exp(log_p) - y))


def classes(rows=400, width=12, count=3, spread=30.0):
    """Columns whose sizes differ by `spread`, and one-hot labels."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((rows, width)) * np.geomspace(1, 1 / spread, width)
    z = X @ rng.standard_normal((width, count)) + rng.gumbel(size=(rows, count))
    return X, np.eye(count)[z.argmax(axis=1)]


def factors(p, X, y, weight, xp):
    users, items = X[:, 0].astype(int), X[:, 1].astype(int)
    u, v = p["U"][users], p["V"][items]
    error = (u * v).sum(axis=1) + p["mean"] - y
    slope = (weight * error)[:, None]
    rows = {"U": SparseGradient(users, slope * v), "V": SparseGradient(items, slope * u)}
    return weight @ error**2 / 2, rows | {"mean": slope.sum()}


def ratings(rows=1500, users=60, items=30, rank=2):
    """A factorisation with sparse gradients, and its data."""
    rng = np.random.default_rng(0)
    U, V = rng.standard_normal((users, rank)), rng.standard_normal((items, rank))
    i, j = rng.integers(users, size=rows), rng.integers(items, size=rows)
    y = (U[i] * V[j]).sum(axis=1) + 1 + 0.1 * rng.standard_normal(rows)
    start = {
        "U": U + rng.standard_normal(U.shape) / 2,
        "V": V + rng.standard_normal(V.shape) / 2,
        "mean": 0.0,
    }
    return distcat.FiniteSum(factors, start), np.column_stack([i, j]) * 1.0, y
