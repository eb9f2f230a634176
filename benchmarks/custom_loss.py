"""Time a user's own logistic loss against the built-in one, as a `Loss` and as a `FiniteSum`.

python benchmarks/custom_loss.py [--rows N] [--repeats R]
"""

from __future__ import annotations

import argparse
import math
import time
from typing import Any

import numpy as np
from scipy import sparse

import distcat

L2 = 1e-4


def logistic(z: float, y: float, a: float) -> tuple[float, float, float]:
    """As a user might write it, with no care for speed."""
    wrong = 1 / (1 + math.exp(y * z))
    return math.log1p(math.exp(-abs(z))) + max(-y * z, 0.0), -y * wrong, wrong * (1 - wrong)


def logistic_sum(w: Any, X: Any, y: Any, weight: Any, xp: Any) -> tuple[Any, Any]:
    z = X @ w
    return weight @ (xp.logaddexp(0, z) - y * z), X.T @ (weight * ((1 + xp.tanh(z / 2)) / 2 - y))


def problems(rows: int) -> dict[str, tuple[distcat.Dataset, int]]:
    """Rows are short, so that the loss is a large part of the work."""
    rng = np.random.default_rng(0)
    matrices = {
        "dense, 10 columns": rng.standard_normal((rows, 10)),
        "sparse, 20 of 2,000": sparse.random_array((rows, 2000), density=0.01, format="csr", rng=rng),
    }
    found = {}
    for name, X in matrices.items():
        y = X @ rng.standard_normal(X.shape[1]) + rng.logistic(size=rows) > 0
        found[name] = distcat.Dataset(X, y * 1.0), X.shape[1]
    return found


def race(shards: Any, losses: dict[str, Any], solver: str, repeats: int) -> dict[str, float]:
    """Each loss's least processor time for a fit. They take turns, and the first turn compiles."""
    seconds = dict.fromkeys(losses, math.inf)
    for _ in range(repeats + 1):
        objectives = []
        for name, loss in losses.items():
            started = time.process_time()
            result = distcat.fit(shards, loss, l2=L2, fit_intercept=False, solver=solver)
            seconds[name] = min(seconds[name], time.process_time() - started)
            objectives.append(result.objective if result.converged else math.nan)
        if not np.ptp(objectives) <= 1e-6 * objectives[0]:
            raise SystemExit(f"The fits disagree: {dict(zip(losses, objectives, strict=True))}")
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=200_000)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    own = distcat.Loss("own", logistic, smoothness=0.25, binary=True, convex=True, minimum=0.0)

    print("| Data | Solver | Built-in, s | `Loss`, s | `FiniteSum`, s |\n|---|---|---|---|---|")
    with distcat.Cluster(workers=1, runtime="local", device="cpu", threads=1) as cluster:
        for name, (data, width) in problems(arguments.rows).items():
            total = distcat.FiniteSum(logistic_sum, np.zeros(width), convex=True)
            losses = {"built-in": "logistic", "loss": own, "sum": total}
            with cluster.load(data) as shards:
                for solver in ("auto", "catalyst-svrg"):
                    base, *others = race(shards, losses, solver, arguments.repeats).values()
                    cells = " | ".join(f"{seconds:.3f} ({seconds / base:.2f}x)" for seconds in others)
                    print(f"| {name} | `{solver}` | {base:.3f} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
