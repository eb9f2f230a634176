"""A new method against three known ones, on eight unlike shards and two Ray workers.

    pip install 'distcat[plot]'
    python compare_methods.py

It writes the tables and figures to the folder `comparison`. A second run fits only what you have changed.
"""

import itertools

import numpy as np

import distcat
from distcat.solvers import Iterate, LocalShard, Workers, monitor


def local_steps(shard, y, slope, step):
    """Gradient steps on one shard's rows, tilted so that at y their gradient is that of all rows."""
    x, tilt = y, slope - shard.gradient(y)
    for _ in range(5):
        x = shard.penalty.prox(x - step * (shard.gradient(x) + tilt), step)
    return x


class LocalMomentum:
    """The mean of the shards' steps, with Nesterov's momentum between rounds."""

    def start(self, problem, x):
        return Iterate(monitor(problem, x))

    def steps(self, problem, state):
        workers, x, y = Workers(problem), state.point.x, state.point.x
        step = 1 / workers.run(LocalShard.smoothness, x, combine="max")
        for k in itertools.count(state.k + 1):
            slope = workers.run(LocalShard.gradient, y)
            before, x = x, workers.run(local_steps, y, slope, step)
            y = x + k / (k + 3) * (x - before)
            yield Iterate(monitor(problem, x), k)


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    labels = rng.integers(8, size=4000)
    X = 0.5 * rng.standard_normal((8, 20))[labels] + rng.standard_normal((4000, 20))

    results = distcat.sweep(
        distcat.Dataset(X, labels),
        "multinomial",
        {"mine": LocalMomentum(), "catalyst-svrg": "catalyst-svrg", "scaffold": "scaffold", "admm": "admm"},
        l2=1e-3,
        workers=2,
        shards=8,
        split=0.1,  # Dirichlet shares: most of a label lands on one or two shards
        latency=[0, 0.05],  # simulated
        seeds=3,
        max_rounds=120,
        folder="comparison",
    )
    print(results.summary(), *results.plot(), sep="\n")
