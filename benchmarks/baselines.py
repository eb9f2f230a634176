"""What the baselines do with their default steps on a suite's problems; write baselines.md."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from pathlib import Path

import click
import pages
from contest.problems import from_suite
from contest.referee import Problem

import distcat
from distcat.solvers import SGD, TopK
from distcat.solvers.registry import BASELINES

SHARDS, ITERATIONS = 4, 10
SOLVERS = {**BASELINES, "sgd, top 5%": SGD(compress=TopK(0.05)), "catalyst-svrg": "catalyst-svrg"}


def rows(p: Problem) -> Iterator[list[object]]:
    with distcat.Cluster(1, runtime="local", threads=1) as cluster:
        shards = cluster.load(distcat.Dataset(p.X, p.y, p.sample_weight), shards=SHARDS)
        for name, solver in SOLVERS.items():
            result = distcat.fit(shards, p.loss, p.l1, p.l2, p.fit_intercept, solver, max_iter=ITERATIONS)
            errors = (f"{p.error(result.history[k].objective):.1e}" for k in (0, 1, -1))
            yield [p.name, name, *errors, result.own.rounds, result.own.passes, result.own.bytes / 1e6]


@click.command(help=__doc__)
@click.option("--suite", required=True, type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--problem", "names", multiple=True, help="Default: all of the suite's.")
@click.option("--output", type=click.Path(path_type=Path), default=pages.RESULTS / "baselines.md")
def main(suite: Path, names: tuple[str, ...], output: Path) -> None:
    warnings.simplefilter("ignore", distcat.ConvergenceWarning)
    command = "python benchmarks/baselines.py --suite suite.py" + "".join(f" --problem {n}" for n in names)
    header = ["Problem", "Method", "Start", "After 1", f"After {ITERATIONS}", "Rounds", "Passes", "MB"]
    parts = [
        f"```sh\n{command}\n```",
        f"The relative error (F - F*) / F* by iteration, with default settings, on {SHARDS} shards of one "
        "worker. Costs are the method's [own](../fitting.md#own-cost-and-monitoring), set-up included. "
        "The defaults were chosen on these same problems.",
        pages.table(header, [row for problem in from_suite(suite, names) for row in rows(problem)]),
    ]
    click.echo(pages.write(output, "The baselines", parts))


if __name__ == "__main__":
    main()
