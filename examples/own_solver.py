"""A whole distributed solver of your own: local momentum SGD, whose shards send compressed moves.

From this folder, the command line takes it as `--solver own_solver:LocalMomentum`.
"""

import warnings
from dataclasses import dataclass

import numpy as np

import distcat
from distcat.solvers import Iterate, TopK, Workers, monitor


def local_steps(shard, x, step):
    """This runs on every shard. Its velocity stays there from round to round."""
    start, velocity = x.copy(), shard.state.get("velocity", 0.0)
    for _ in range(10):
        velocity = 0.8 * velocity + 0.2 * shard.gradient(x, shard.draw(32))
        x = shard.penalty.prox(x - step * velocity, step)
    shard.state["velocity"] = velocity
    return x - start


@dataclass(frozen=True)
class LocalMomentum:
    compress: TopK | None = None

    def start(self, problem, x):
        return Iterate(monitor(problem, x))

    def steps(self, problem, state):
        workers, first = Workers(problem), 1 / problem.mean_smoothness(state.point)
        while True:
            x, k = state.point.x, state.k
            x = x + workers.run(local_steps, x, 4 * first / (1 + k / 20), step=k, compress=self.compress)
            yield (state := Iterate(monitor(problem, x), k + 1))


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    X = rng.standard_normal((8000, 200))
    y = X[:, :10] @ rng.standard_normal(10) + rng.logistic(size=8000) > 0

    warnings.simplefilter("ignore", distcat.ConvergenceWarning)  # each fit gets 100 iterations
    with distcat.Cluster(workers=2) as cluster:
        shards = cluster.load(distcat.Dataset(X, y))
        best = distcat.fit(shards, "logistic", l2=1e-2).objective
        solvers = {"whole": LocalMomentum(), "top 10": LocalMomentum(TopK(10)), "scaffold": "scaffold"}
        for name, solver in solvers.items():
            result = distcat.fit(shards, "logistic", l2=1e-2, solver=solver, max_iter=100)
            error, own = result.objective / best - 1, result.own
            print(f"{name:9} error {error:.1e}, {own.rounds} rounds, {own.bytes:,} bytes")
