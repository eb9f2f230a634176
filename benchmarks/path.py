"""A path of 50 penalties against 50 cold fits: rounds, passes and seconds.

    python benchmarks/path.py [--suite FOLDER] [PROBLEM ...]

Without `--suite` the problems are synthetic. With it, they are those of `suite.py` in that folder.
Both sides run on the same loaded shard, to the same certified tolerance, after a warm-up.
"""

import argparse
import importlib
import sys
import time

import numpy as np
import scipy.sparse as sp

import distcat

SYNTHETIC = {
    "dense-squared": ("squared", 100_000, 50, None),
    "dense-logistic": ("logistic", 100_000, 50, None),
    "dense-multinomial": ("multinomial", 20_000, 20, None),
    "sparse-poisson": ("poisson", 100_000, 300, 15),
    "wide-logistic": ("logistic", 5_000, 20_000, 50),
}


def synthetic(name):
    loss, rows, width, nonzeros = SYNTHETIC[name]
    rng = np.random.default_rng(0)
    if nonzeros is None:
        X = rng.normal(size=(rows, width)) + rng.normal(size=(rows, 1))
    else:
        columns = (width * rng.random(rows * nonzeros) ** 3).astype(int)
        X = sp.csr_array(
            (rng.random(len(columns)), (np.arange(len(columns)) // nonzeros, columns)), (rows, width)
        )
    z = X @ (rng.normal(size=(width, 4)) * (rng.random((width, 1)) < 0.3))
    z = (z - z.mean(axis=0)) / z.std(axis=0)
    y = {
        "squared": z[:, 0] + rng.normal(size=rows),
        "logistic": 2 * z[:, 0] + rng.logistic(size=rows) > 1,
        "multinomial": (z + rng.gumbel(size=z.shape)).argmax(axis=1),
        "poisson": rng.poisson(np.exp(z[:, 0] / 2)),
    }[loss]
    return distcat.Dataset(X, y), {"loss": loss}


def from_suite(folder, name):
    sys.path.insert(0, folder)
    problem = importlib.import_module("suite").load(name)
    data = distcat.Dataset(problem.X, problem.y, problem.sample_weight)
    return data, {"loss": problem.loss, "fit_intercept": problem.fit_intercept}


def timed(run):
    wall, cpu = time.perf_counter(), time.process_time()
    outcomes = run()
    if any(one.status == "interrupted" for one in outcomes):
        raise SystemExit("Interrupted.")
    totals = [sum(one.rounds for one in outcomes), sum(one.passes for one in outcomes)]
    return outcomes, np.array([*totals, time.perf_counter() - wall, time.process_time() - cpu])


def compare(shards, l1_ratio, options):
    distcat.fit_path(shards, l1_ratio=l1_ratio, penalties=3, tol=1e-2, **options)
    [path], warm = timed(lambda: [distcat.fit_path(shards, l1_ratio=l1_ratio, **options)])
    fits, cold = timed(
        lambda: [distcat.fit(shards, l1=step.l1, l2=step.l2, **options) for step in path.steps]
    )
    for step, fit in zip(path.steps, fits, strict=True):
        if abs(step.objective - fit.objective) > max(step.gap, fit.gap) + 1e-12 * fit.objective:
            raise SystemExit(f"The objectives differ by more than their gaps at the penalty {step.penalty}.")
    digits = 0, 0, 2, 2
    cells = [f"{a:.{d}f} / {b:.{d}f} = {a / b:.2f}" for a, b, d in zip(warm, cold, digits, strict=True)]
    return [
        *cells,
        f"{sum(step.status == 'converged' for step in path.steps)} / {sum(f.converged for f in fits)}",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("problems", nargs="*")
    parser.add_argument("--suite", help="a folder with a suite.py, whose load(name) gives a problem")
    parser.add_argument("--l1-ratio", type=float, nargs="+", default=[1.0, 0.5, 0.0])
    parser.add_argument("--threads", type=int)
    arguments = parser.parse_args()
    print("| Problem | l1_ratio | Rounds | Passes | Seconds | CPU seconds | Converged |\n" + "|---" * 7 + "|")
    for name in arguments.problems or SYNTHETIC:
        data, options = synthetic(name) if name in SYNTHETIC else from_suite(arguments.suite, name)
        with distcat.Cluster(workers=1, runtime="local", threads=arguments.threads) as cluster:
            shards = cluster.load(data)
            for l1_ratio in arguments.l1_ratio:
                print(
                    "|",
                    " | ".join([name, f"{l1_ratio:g}", *compare(shards, l1_ratio, options)]),
                    "|",
                    flush=True,
                )


if __name__ == "__main__":
    main()
