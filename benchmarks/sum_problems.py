"""Generated finite sums: a softmax, a rank-8 factorisation and a small PyTorch network."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

import distcat
from distcat import SparseGradient

RANK = 8


class Sum(NamedTuple):
    loss: distcat.FiniteSum
    X: Any
    y: Any
    l2: float
    l1: float = 0.0
    box: tuple[float, float] | None = None


def correlated(rows: int, width: int, rng: np.random.Generator, decay: float = 1.0) -> Any:
    """Rows of mean square `width`, whose covariance's j-th eigenvalue falls as j ** -decay."""
    spread = np.arange(1, width + 1) ** (-decay / 2)
    turn = np.linalg.qr(rng.standard_normal((width, width)))[0]
    return rng.standard_normal((rows, width)) @ (spread[:, None] / np.sqrt(np.mean(spread**2)) * turn)


def cross_entropy(W: Any, X: Any, y: Any, weight: Any, xp: Any) -> tuple[Any, Any]:
    z, picked = X @ W, (xp.arange(len(y)), y.astype(int))
    z -= z.max(axis=1, keepdims=True)
    p = xp.exp(z)
    total = p.sum(axis=1)
    p *= (weight / total)[:, None]
    p[picked] -= weight
    return weight @ (xp.log(total) - z[picked]), X.T @ p


def softmax(rows: int, width: int = 50, classes: int = 10, decay: float = 1.5, seed: int = 0) -> Sum:
    rng = np.random.default_rng(seed)
    X = correlated(rows, width, rng, decay)
    z = X @ rng.standard_normal((width, classes)) * (2 / width**0.5)
    y = np.argmax(z + rng.gumbel(size=z.shape), axis=1) * 1.0
    loss = distcat.FiniteSum(cross_entropy, np.zeros((width, classes)), convex=True, minimum=0.0)
    return Sum(loss, X, y, l2=1e-4)


def rating_errors(p: Any, X: Any, y: Any, weight: Any, xp: Any) -> tuple[Any, Any]:
    """Each row of X holds a user's number and an item's."""
    users, items = X.T.astype(int)
    u, v = p["U"][users], p["V"][items]
    error = xp.einsum("ij,ij->i", u, v) - y
    slope = (weight * error)[:, None]
    gradient = {"U": SparseGradient(users, slope * v), "V": SparseGradient(items, slope * u)}
    return weight @ error**2 / 2, gradient


def factorisation(rows: int, users: int = 1000, items: int = 500, seed: int = 0) -> Sum:
    """Some items are rated far more often than others."""
    rng = np.random.default_rng(seed)
    U, V = rng.random((users, RANK)) ** 3, rng.random((items, RANK)) ** 3 * 4
    popularity = 1 / np.arange(10, items + 10)
    i, j = rng.integers(users, size=rows), rng.choice(items, rows, p=popularity / popularity.sum())
    y = np.einsum("ij,ij->i", U[i], V[j]) + 0.3 * rng.standard_normal(rows)
    start = {"U": rng.random(U.shape) / 2, "V": rng.random(V.shape) / 2}
    return Sum(distcat.FiniteSum(rating_errors, start), np.column_stack([i, j]) * 1.0, y, l2=0.03 / users)


def network(rows: int, width: int = 20, hidden: int = 16, classes: int = 4, seed: int = 0) -> Sum:
    """One hidden layer in float32, on the noisy labels of a smaller network."""
    import torch

    rng = np.random.default_rng(seed)
    X = correlated(rows, width, rng).astype(np.float32)
    z = np.tanh(X @ rng.standard_normal((width, 6)) / width**0.5) @ rng.standard_normal((6, classes)) * 3
    y = np.argmax(z + rng.gumbel(size=z.shape), axis=1) * 1.0
    torch.manual_seed(seed)
    layers = torch.nn.Linear(width, hidden), torch.nn.Tanh(), torch.nn.Linear(hidden, classes)
    loss = distcat.FiniteSum.from_torch(torch.nn.Sequential(*layers), torch.nn.CrossEntropyLoss())
    return Sum(loss, X, y, l2=1e-3)
