"""Expectile regression: a loss of your own, at compiled speed and with a duality gap."""

import numpy as np

import distcat


def expectile(z, y, a):
    """The value and two derivatives in z. Predictions below the target weigh a, and others 1 - a."""
    side = a if z < y else 1 - a
    return side * (z - y) ** 2, 2 * side * (z - y), 2 * side


loss = distcat.Loss(
    "expectile",
    expectile,
    parameter=0.9,
    smoothness=2.0,
    convex=True,
    minimum=0.0,
    cuda="""curvature = 2 * (z < y ? a : 1 - a);
        derivative = curvature * (z - y); value = derivative * (z - y) / 2;""",
)

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    X = rng.standard_normal((5000, 10))
    y = X @ np.arange(10.0) + rng.standard_normal(5000)

    with distcat.Cluster(workers=2) as cluster:
        shards = cluster.load(distcat.Dataset(X, y))
        distcat.check_gradient(shards, loss)
        result = distcat.fit(shards, loss, l2=1e-4)

    print(result)
    print(f"The intercept is {result.intercept:.2f}; the noise's 0.9-expectile is 0.86.")
