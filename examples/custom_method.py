"""Catalyst around an inner method of your own, with a momentum schedule of your own.

From this folder, the command line takes it as `--solver custom_method:solver`.
"""

import math

import numpy as np

import distcat
from distcat.solvers import Catalyst


class LocalDescent:
    """Each shard takes proximal gradient steps on its own rows, corrected by the full gradient."""

    steps = 5

    def kappa(self, problem, at):
        return problem.mean_smoothness(at) / (4 * self.steps)

    def step(self, subproblem, at):
        # Plain numbers and arrays can go to the workers; the subproblem itself stays on the driver.
        centre, kappa = subproblem.centre, subproblem.kappa
        step = 1 / (subproblem.problem.mean_smoothness(at) + kappa)

        def on_shard(part):
            def gradient(x):
                return part.evaluate(x)[1] / part.share

            x, correction = at.x, at.gradient - gradient(at.x)
            for _ in range(self.steps):
                x = part.penalty.prox(x - step * (gradient(x) + correction + kappa * (x - centre)), step)
            return (part.share * x,)

        [average] = subproblem.problem.gather(on_shard)
        return average


class Floored:
    """alpha_k = 3 / (k + 3), until it reaches sqrt(q)."""

    def first(self, q):
        return 1.0

    def next(self, k, alpha, q):
        return max(3 / (k + 4), math.sqrt(q))


solver = Catalyst(LocalDescent(), momentum=Floored())

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    X = rng.standard_normal((4000, 10))
    y = X @ rng.standard_normal(10) + rng.logistic(size=4000) > 0

    with distcat.Cluster(workers=2) as cluster:
        result = distcat.fit(cluster.load(distcat.Dataset(X, y)), "logistic", l1=1e-3, l2=1e-3, solver=solver)

    print(result)
