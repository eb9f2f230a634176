"""Race `auto` against SciPy's L-BFGS-B on users' own finite sums. It writes docs/results/sums.md.

python benchmarks/sums.py [--seeds N] [--scale S]
"""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import click
import machine
import numpy as np
import pages
from scipy.optimize import minimize
from sum_problems import Sum, factorisation, network, softmax
from threadpoolctl import threadpool_limits

import distcat
from distcat.penalties import Box

SHARDS = 8


class Case(NamedTuple):
    name: str
    make: Callable[..., Sum]
    few: dict[str, int]  # the generator's sizes
    many: dict[str, int]
    l1: float
    box: tuple[float, float]
    error: float  # relative, to which the methods race
    most: int  # iterations with many rows


CASES = (
    Case("softmax", softmax, {"rows": 5000}, {"rows": 200_000}, 1e-3, (-0.3, 0.3), 1e-6, 200),
    Case(
        "rank-8 factorisation",
        factorisation,
        {"rows": 15_000, "users": 200, "items": 100},
        {"rows": 400_000, "users": 1000, "items": 500},
        3e-5,
        (0.0, np.inf),
        1e-6,
        250,
    ),
    Case("PyTorch network", network, {"rows": 3000}, {"rows": 100_000}, 1e-3, (-0.3, 0.3), 1e-3, 400),
)


class Trace(NamedTuple):
    rows: np.ndarray  # after each step: the objective, evaluations, rounds and processor seconds
    method: str = ""

    def at(self, target: float) -> np.ndarray:
        return self.rows[np.argmax(self.rows[:, 0] <= target), 1:]


def by_scipy(problem: Sum, most: int) -> Trace:
    """It calls the same function, on all rows at once. With L1, x is split into two non-negative halves."""
    loss, layout, rows = problem.loss, problem.loss.layout, []
    started, dtype, size = time.process_time(), loss.dtype or float, layout.size
    y, weight, l1, l2 = problem.y.astype(dtype), np.ones(len(problem.y), dtype), problem.l1, problem.l2

    def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
        x, slope = z[:size] - z[size:] if l1 else z, np.zeros(size)
        value, gradient = loss.function(layout.unflatten(x.astype(dtype)), problem.X, y, weight, np)
        layout.add(slope, layout.gradient(gradient))
        value, slope = float(value) / len(y) + l2 * x @ x / 2, slope / len(y) + l2 * x
        rows.append(
            (value + l1 * np.abs(x).sum(), len(rows) + 1, len(rows) + 1, time.process_time() - started)
        )
        return (value + l1 * z.sum(), np.append(l1 + slope, l1 - slope)) if l1 else (value, slope)

    start, bounds = layout.flatten(loss.start, "start"), problem.box and [problem.box] * size
    if l1:
        start, bounds = np.maximum(np.append(start, -start), 0), [(0, None)] * 2 * size
    options = {"ftol": 1e-11, "gtol": 0, "maxiter": most}
    minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return Trace(np.array(rows))


def by_distcat(problem: Sum, most: int, shards: int) -> Trace:
    """Loading, set-up and the stopping test are on the clock, and counted."""
    started, rows = time.process_time(), []

    def note(record: Any) -> None:
        rows.append((record.objective, record.passes, record.rounds, time.process_time() - started))

    terms = {"l1": problem.l1, "l2": problem.l2, "penalty": problem.box and Box(*problem.box)}
    with distcat.Cluster(workers=1, runtime="local", device="cpu", threads=1) as cluster:
        loaded = cluster.load(distcat.Dataset(problem.X, problem.y), shards=shards)
        result = distcat.fit(loaded, problem.loss, max_iter=most, callback=note, **terms)
    return Trace(np.array(rows), result.settings["method"])


def race(problem: Sum, error: float, most: int = 1000) -> tuple[np.ndarray, list[Trace]]:
    """What SciPy, one shard and several spend to come within `error` of the highest of their ends."""
    traces = [by_scipy(problem, most), by_distcat(problem, most, 1), by_distcat(problem, most, SHARDS)]
    target = max(trace.rows[:, 0].min() for trace in traces) * (1 + error)
    return np.array([trace.at(target) for trace in traces]), traces


def compared(spent: np.ndarray) -> list[Any]:
    (evaluations, _, seconds), (passes, rounds, ours), (_, sharded, _) = spent.tolist()
    return [
        round(evaluations),
        f"{passes:.0f} ({passes / evaluations:.2f}x)",
        f"{seconds:.2f}",
        f"{ours:.2f} ({ours / seconds:.2f}x)",
        f"{rounds:.0f}; {sharded:.0f}",
    ]


def sized(sizes: dict[str, int], scale: float) -> dict[str, int]:
    return sizes | {"rows": int(sizes["rows"] * scale)}


def with_few_rows(seeds: int, scale: float) -> Iterator[list[Any]]:
    for case in CASES:
        for name, terms in {"L2": {}, "L2, L1": {"l1": case.l1}, "L2, box": {"box": case.box}}.items():
            problems = (case.make(**sized(case.few, scale), seed=seed) for seed in range(seeds))
            spent, traces = zip(*(race(one._replace(**terms), case.error) for one in problems), strict=True)
            ratios = [one[1, 0] / one[0, 0] for one in spent]
            whole = round(np.mean([one[1].rows[-1, 1] for one in traces]))
            yield [case.name, name, *compared(np.mean(spent, axis=0)), f"{max(ratios):.2f}x", whole]


def with_many_rows(scale: float) -> Iterator[list[Any]]:
    for case in CASES:
        sizes = sized(case.many, scale)
        spent, traces = race(case.make(**sizes), case.error, case.most)
        yield [case.name, sizes["rows"], f"`{traces[1].method}`", *compared(spent)]


@click.command(help=__doc__)
@click.option("--seeds", default=3, help="Of each problem with few rows.")
@click.option("--scale", default=1.0, help="Multiplies the rows.")
@click.option("--output", type=Path, default=pages.RESULTS / "sums.md")
def main(seeds: int, scale: float, output: Path) -> None:
    import torch

    torch.set_num_threads(1)
    threadpool_limits(1)
    warnings.simplefilter("ignore", distcat.ConvergenceWarning)
    for case in CASES:  # imports and compilation stay off the clock
        race(case.make(**case.few)._replace(l1=case.l1), case.error, 3)
    header = ["SciPy's evaluations", "`auto`'s", "SciPy, s", "`auto`, s", f"Rounds on 1 shard; on {SHARDS}"]
    few = pages.table(["Problem", "Terms", *header, "Worst seed", "Whole fit"], with_few_rows(seeds, scale))
    many = pages.table(["Problem", "Rows", "Method", *header], with_many_rows(scale))
    parts = [INTRODUCTION, FEW.format(seeds=seeds), few, MANY, many]
    click.echo(pages.write(output, "Finite sums of your own", parts, ["torch"]))


INTRODUCTION = """
`python benchmarks/sums.py` fits three [finite sums](../extending.md#any-finite-sum) with `solver="auto"`,
and with SciPy's L-BFGS-B calling the same function. Both keep ten pairs, and run on one thread.

| Problem | Parameters | Data, all generated | Relative error to reach |
|---|---|---|---|
| Softmax, in NumPy | 50 x 10 | Correlated columns | 1e-6 |
| Rank-8 factorisation, with sparse gradients | 2,400, or 12,000 | Items of unequal popularity | 1e-6 |
| PyTorch network, in float32 | 20 x 16 x 4, with tanh | A smaller network's noisy labels | 1e-3 |

The error is measured from the highest objective at which one of three runs ends: SciPy's, and distcat's on
one shard and on eight. The last two problems are not convex, so rounding alone can lead the runs to
different minima, by paths of different length. An evaluation is a pass over the rows, so an epoch counts as
two. Seconds are processor time, and distcat's include loading and set-up. `auto`'s constants were set on
these generators, at other sizes.
"""

FEW = """
## Few rows

With 5,000, 15,000 and 3,000 rows, `auto` runs L-BFGS. Figures are means over {seeds} seeds. "Worst seed" is
the largest ratio of evaluations. "Whole fit" is the evaluations until `fit` has shown that it meets its
default tolerance, or has taken 1,000 iterations.
"""

MANY = """
## Many rows

Here `auto` [races L-BFGS against epochs](../extending.md#solvers-and-speed), if each shard has enough rows.
L-BFGS alone would take about a round for each of SciPy's evaluations. These are single runs with L2 alone,
cut off at 200, 250 and 400 iterations.
"""

if __name__ == "__main__":
    machine.restart_without_kernel_overrides()
    main()
