"""Small seeded problems, and a referee that shares no code with distcat."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.optimize import minimize

import distcat
from tests.referee import pointwise


@dataclass(frozen=True)
class Case:
    X: object
    y: np.ndarray
    loss: str
    l1: float = 0.0
    l2: float = 0.0
    fit_intercept: bool = True
    weight: np.ndarray | None = None

    def fit(self, shards=1, shuffle=True, **options):
        with distcat.Cluster(1, runtime="local") as cluster:
            loaded = cluster.load(distcat.Dataset(self.X, self.y, self.weight), shards, shuffle)
            return distcat.fit(loaded, self.loss, self.l1, self.l2, self.fit_intercept, **options)

    def but(self, **changes):
        return replace(self, **changes)

    def losses(self, z):
        """Each row's loss, and its derivative in the shape (rows, outputs)."""
        classifies = self.loss in ("logistic", "squared_hinge", "multinomial")
        y = np.unique(self.y, return_inverse=True)[1] if classifies else self.y
        return pointwise(self.loss, z.reshape(len(y), -1), y)

    def objective(self, coef, intercept):
        losses, _ = self.losses(self.X.astype(float) @ coef.T + intercept)
        return (
            np.average(losses, weights=self.weight)
            + self.l1 * abs(coef).sum()
            + self.l2 * (coef**2).sum() / 2
        )

    def optimum(self):
        """F at L-BFGS-B's answer, on split variables: never below F*, and within about 1e-10 of it."""
        X = self.X.toarray() if sp.issparse(self.X) else self.X.astype(float)
        mean = X.mean(axis=0) * self.fit_intercept
        scale = np.sqrt(((X - mean) ** 2).mean(axis=0) + 1e-3)
        Z = (X - mean) / scale
        K = len(np.unique(self.y)) if self.loss == "multinomial" else 1
        s = np.ones(len(X)) if self.weight is None else self.weight
        s, size, scale = s / s.sum(), X.shape[1] * K, np.repeat(scale, K)

        def value_and_gradient(v):
            plus, minus, b = np.split(v, [size, 2 * size])
            z = Z @ (plus - minus).reshape(-1, K) + b * self.fit_intercept
            losses, u = self.losses(z)
            u, w = s[:, None] * u, (plus - minus) / scale
            g = (Z.T @ u).ravel() + self.l2 * w / scale
            value = s @ losses + self.l1 * ((plus + minus) / scale).sum() + self.l2 * w @ w / 2
            return value, np.r_[g + self.l1 / scale, self.l1 / scale - g, u.sum(axis=0) * self.fit_intercept]

        bounds = [(0, None)] * (2 * size) + [(None, None)] * K
        options = {"ftol": 0, "gtol": 1e-13, "maxiter": 20_000, "maxfun": 40_000, "maxcor": 30}
        start = np.zeros(2 * size + K)
        return minimize(value_and_gradient, start, jac=True, bounds=bounds, options=options).fun


def make(loss, rows=300, width=12, density=1.0, seed=0, **settings):
    """Columns of unlike means and sizes; CSR if `density` < 1."""
    rng = np.random.default_rng(seed)
    size = 10 ** rng.uniform(-1, 1, width)
    X = (rng.normal(size=(rows, width)) + rng.normal(size=width)) * (rng.random((rows, width)) < density)
    z = (X - X.mean(axis=0)) @ rng.normal(size=(width, 3)) / np.sqrt(width * density)
    y = {
        "multinomial": (2 * z + rng.gumbel(size=z.shape)).argmax(axis=1),
        "poisson": rng.poisson(np.exp(z[:, 0])).astype(float),
        "squared": 3 + z[:, 0] + rng.normal(size=rows),
        "huber": 3 + z[:, 0] + rng.standard_t(2, size=rows),
    }.get(loss, (2 * z[:, 0] + rng.logistic(size=rows) > 0.5).astype(int))
    if loss in ("gamma", "tweedie", "negative_binomial"):
        mean = rng.exponential(np.exp(z[:, 0]))
        y = mean if loss == "gamma" else rng.poisson(mean).astype(float)
    return Case(X * size if density == 1 else sp.csr_array(X * size), y, loss, **settings)


def assert_certified(case, result, best=None, tol=1e-6):
    """The result is what it claims: its objective, its convergence, and every gap on the way."""
    best = case.optimum() if best is None else best
    assert result.converged
    assert np.isclose(result.objective, case.objective(result.coef, result.intercept), rtol=1e-10, atol=0)
    assert result.gap <= tol * result.objective
    assert result.objective - result.gap <= best * (1 + 1e-12)
    assert all(record.objective - record.gap <= best * (1 + 1e-12) for record in result.history)
