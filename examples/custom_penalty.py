"""A low-rank classifier: the nuclear norm as a penalty of your own."""

import math

import numpy as np

import distcat


class NuclearNorm:
    """strength times the sum of the singular values of w, which is (classes, features)."""

    convex = True

    def __init__(self, strength):
        self.strength = strength

    def value(self, w):
        return self.strength * np.linalg.norm(w, "nuc")

    def prox(self, w, step):
        left, singular, right = np.linalg.svd(w, full_matrices=False)
        return left * np.maximum(singular - step * self.strength, 0) @ right

    def conjugate(self, v):
        """Optional: it gives a duality gap without an L2 penalty."""
        return 0.0 if np.linalg.norm(v, 2) <= self.strength else math.inf


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    X = rng.standard_normal((3000, 12))
    truth = rng.standard_normal((12, 2)) @ rng.standard_normal((2, 6)) / 2
    y = np.argmax(X @ truth + rng.gumbel(size=(3000, 6)), axis=1)

    with distcat.Cluster(workers=2) as cluster:
        result = distcat.fit(cluster.load(distcat.Dataset(X, y)), "multinomial", penalty=NuclearNorm(0.04))

    print(result)
    print("Singular values:", np.linalg.svd(result.coef, compute_uv=False).round(3))
