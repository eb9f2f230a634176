"""A two-layer network: a finite sum that is neither linear nor convex, fitted by L-BFGS."""

import numpy as np

import distcat


def forward(p, X, xp=np):
    hidden = xp.tanh(X @ p["W"] + p["b"])
    return hidden, hidden @ p["v"] + p["c"]


def network(p, X, y, weight, xp):
    """The weighted sum of a batch's squared errors, and its gradient. xp is NumPy or CuPy."""
    hidden, prediction = forward(p, X, xp)
    u = weight * (prediction - y)
    back = u[:, None] * p["v"] * (1 - hidden**2)
    gradient = {"W": X.T @ back, "b": back.sum(axis=0), "v": hidden.T @ u, "c": u.sum()}
    return u @ (prediction - y) / 2, gradient


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    X = rng.standard_normal((1000, 2))
    y = np.sin(X[:, 0]) * X[:, 1] + 0.1 * rng.standard_normal(1000)
    start = {"W": rng.standard_normal((2, 6)), "b": np.zeros(6), "v": rng.standard_normal(6) / 6, "c": 0.0}
    loss = distcat.FiniteSum(network, start)

    with distcat.Cluster(workers=2) as cluster:
        shards = cluster.load(distcat.Dataset(X, y))
        distcat.check_gradient(shards, loss)
        result = distcat.fit(shards, loss, l2=1e-3, penalty_factor={"b": 0, "c": 0}, tol=1e-3)

    explained = 1 - np.mean((forward(result.parameters, X)[1] - y) ** 2) / y.var()
    print(result)
    print(f"It explains {explained:.0%} of the variance, where a linear model explains none.")
