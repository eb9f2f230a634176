"""Sweep workers, data size, shards and latency on a click log; write a page with plots and a projection.

\b
python benchmarks/scaling.py
python benchmarks/scaling.py --address auto --data s3://bucket/scaling --workers 1,4,16,64
"""

import logging
import shlex
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
import pages
import pyarrow.csv
from synthetic import click_folder

import distcat
from distcat.cli.parsing import COUNT, LARGE_COUNT, SECONDS, list_of

STRENGTH = 20  # l2 times the rows: about the best for held-out clicks
PROJECTED = 10, 100, 1000  # workers


def design(rows: list[int], workers: list[int], shards: list[int], latency: list[float]) -> list[dict]:
    """Each grid varies one thing, from the fewest rows on the most workers."""
    weak = [{"workers": count, "rows": min(rows) * count // min(workers)} for count in workers]
    return [{"workers": workers}, *weak, {"rows": rows}, {"shards": shards}, {"latency": latency}]


def sections(results: distcat.Sweep, rows: int, workers: int, out: Path, project_rows: int) -> Iterator[str]:
    figures = results.figures(project_rows)
    figures["error"] = results.select(rows=rows, workers=workers, shards=workers, latency=0).figures()[
        "error"
    ]
    few = [count for count in results.runs["workers"].unique().to_pylist() if count]
    figures["time"] = results.select(rows=rows, shards=few, latency=0).figures()["time"]
    for name, title in {
        "error": "Error",
        "speed-up": "Strong and weak scaling",
        "by-rows": "Data size",
        "by-shards": "Shards",
        "by-latency": "Latency (simulated)",
        "time": "Where the time goes",
        "projection": "Projection",
    }.items():
        if name in figures:
            figures[name].savefig(out / f"scaling-{name}.png", dpi=90)
            yield f"## {title}\n\n![{title}](scaling-{name}.png)"
    if projections := results.projections(project_rows):
        yield (
            "**This is a projection, not a measurement**: [a cost model](../scaling.md#the-projection) "
            f"fitted to these runs, applied to {project_rows:,} rows of the same kind."
        )
        header = ["Solver", *(f"{count:,} workers, s" for count in PROJECTED), "First bottleneck"]
        yield pages.table(
            [*header, "Rounds grow as", "Worst miss on the measured runs"],
            (
                [
                    p.solver,
                    *map(p.seconds, PROJECTED),
                    p.bottleneck(),
                    f"shards^{p.model.rounds[1]:.2f}",
                    f"{p.miss:.0%}",
                ]
                for p in projections
            ),
        )
    pyarrow.csv.write_csv(results.runs, out / "scaling.csv")
    yield f"## All settings\n\n[Every run](scaling.csv), as CSV.\n\n```text\n{results.summary()}\n```"


@click.command(help=__doc__, context_settings={"show_default": True})
@click.option("--workers", default="1,2", callback=list_of(COUNT))
@click.option("--rows", default="250000,500000,1000000", callback=list_of(LARGE_COUNT))
@click.option("--shards", default="1,2,4,8,16,32,64", callback=list_of(COUNT))
@click.option("--latency", default="0,10ms,50ms", callback=list_of(SECONDS))
@click.option("--solvers", default="auto,catalyst-saga,lbfgs", callback=list_of(click.STRING))
@click.option("--bits", type=click.IntRange(1, 27), default=20, help="Hash into 2^bits columns.")
@click.option("--tol", type=click.FloatRange(0, min_open=True), default=1e-4)
@click.option("--seeds", type=COUNT, default=3)
@click.option("--project-rows", type=LARGE_COUNT, default=10**9, help="The data size of the projection.")
@click.option("--address", help="The Ray cluster. Default: a private one on this machine.")
@click.option("--device", type=click.Choice(["cpu", "cuda"]), default="cpu")
@click.option("--threads", type=COUNT, default=1, help="For each worker.")
@click.option("--data", help="A folder or URI that all nodes can read, to keep the generated data in.")
@click.option("--keep", help="A folder to keep the runs in, so that the same command resumes.")
@click.option("--out", type=click.Path(path_type=Path), default=pages.RESULTS)
def main(bits: int, tol: float, seeds: int, data: str | None, keep: str | None, out: Path, **o: Any) -> None:
    if o["address"] and not data:
        raise click.UsageError("With --address, give --data: a folder or URI that all nodes can read.")
    logging.basicConfig(format="%(message)s")
    logging.getLogger("distcat").setLevel(logging.INFO)
    base = {"rows": min(o["rows"]), "workers": max(o["workers"])}
    with tempfile.TemporaryDirectory() as scratch:
        results = distcat.sweep(
            lambda rows: distcat.read(click_folder(data or scratch, rows, bits), target="label"),
            "logistic",
            o["solvers"],
            l2=lambda rows: STRENGTH / rows,
            grids=design(o["rows"], o["workers"], o["shards"], o["latency"]),
            cluster={name: o[name] for name in ("address", "device", "threads")},
            **{"tol": tol, "seeds": seeds, "folder": keep} | base,
        )
    setting = (
        f"Written by `{shlex.join(['python', 'benchmarks/scaling.py', *sys.argv[1:]])}`. Logistic loss with "
        f"l2 = {STRENGTH}/n, to a relative error of {tol:g}, on [a synthetic click log]"
        f"(../datasets.md#a-click-log) in 2^{bits} columns. Times leave out start-up, loading, compilation "
        "and the certificate."
    )
    out.mkdir(parents=True, exist_ok=True)
    parts = sections(results, **base, out=out, project_rows=o["project_rows"])
    click.echo(pages.write(out / "scaling.md", "Scaling experiments", [setting, *parts]))


if __name__ == "__main__":
    main()
