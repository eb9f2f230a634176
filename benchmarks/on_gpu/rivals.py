"""What else a user with a GPU might run. Each starts from arrays on the host."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
from contest.referee import Problem

PAIRS, HALVINGS = 10, 20


def on_device(X: Any) -> Any:
    import cupy

    if not sp.issparse(X):
        return cupy.asarray(X)
    from cupyx.scipy.sparse import csr_array

    return csr_array(tuple(map(cupy.asarray, (X.data, X.indices, X.indptr))), shape=X.shape)


def plain_lbfgs(problem: Problem) -> Iterator[tuple[float, Any]]:
    """Each iterate's objective, and its model on the device with the intercepts last."""
    import cupy

    evaluate, x = _objective(problem)
    (value, gradient), pairs = evaluate(x), deque(maxlen=PAIRS)
    while True:
        yield value, x
        direction = -_two_loop(pairs, gradient) if pairs else -gradient / cupy.linalg.norm(gradient)
        slope = float(gradient @ direction)
        for t in 0.5 ** np.arange(HALVINGS):
            move = float(t) * direction
            trial, new = evaluate(x + move)
            if trial <= value + 1e-4 * t * slope:
                break
        else:
            return
        change = new - gradient
        if (product := float(move @ change)) > 0:
            pairs.append((move, change, product))
        x, value, gradient = x + move, trial, new


def _two_loop(pairs: deque[tuple[Any, Any, float]], gradient: Any) -> Any:
    weights, v = [], gradient.copy()
    for move, change, product in reversed(pairs):
        weights.append(move @ v / product)
        v -= weights[-1] * change
    v *= pairs[-1][2] / (pairs[-1][1] @ pairs[-1][1])
    for (move, change, product), weight in zip(pairs, reversed(weights), strict=True):
        v += (weight - change @ v / product) * move
    return v


def _objective(problem: Problem) -> tuple[Callable[[Any], tuple[float, Any]], Any]:
    """With a flat start. The two products are in the rows' float32, and all else is float64."""
    import cupy

    X, y, (rows, columns) = on_device(problem.X), cupy.asarray(problem.y), problem.X.shape
    shape = (columns + 1, int(problem.y.max()) + 1) if problem.loss == "multinomial" else (columns + 1,)
    labels = y[:, None] == cupy.arange(shape[1]) if len(shape) == 2 else None

    def evaluate(x: Any) -> tuple[float, Any]:
        w, b = x.reshape(shape)[:-1], x.reshape(shape)[-1:]
        z = X @ w.astype(np.float32) + b
        if labels is None:
            losses = cupy.logaddexp(0.0, -y * z)
            u = y * cupy.expm1(-losses)
        else:
            z -= z.max(axis=1, keepdims=True)
            z -= cupy.log(cupy.exp(z).sum(axis=1, keepdims=True))
            losses, u = -z * labels, cupy.exp(z) - labels
        sums = (X.T @ u.astype(np.float32)).astype(np.float64)
        gradient = cupy.concatenate([sums / rows + problem.l2 * w, u.sum(axis=0, keepdims=True) / rows])
        return float(losses.sum() / rows + problem.l2 / 2 * (w * w).sum()), gradient.ravel()

    return evaluate, cupy.zeros(int(np.prod(shape)))


def cuml_fit(problem: Problem, tol: float) -> tuple[np.ndarray, np.ndarray, int]:
    """Coefficients, intercepts and iterations. cuML divides its penalty, 1 / C, by the rows."""
    from cuml.linear_model import LogisticRegression

    strength = problem.l2 * problem.total_weight
    model = LogisticRegression(C=1 / strength, tol=tol, max_iter=3000, output_type="numpy")
    model.fit(problem.X, problem.y.astype(np.int32).clip(0))
    return model.coef_, model.intercept_, int(np.ravel(model.n_iter_)[0])
