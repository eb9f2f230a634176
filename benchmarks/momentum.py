"""V-FISTA, M-FISTA and Free R-WAPG on a quadratic and on the LASSO, after Li and Wang (2025).

    python benchmarks/momentum.py [--solver NAME_OR_MODULE:OBJECT]...

It measures delta_k = log2((F(x_k) - F*) / (F(x_0) - F*)) from shared random starts, prints the median
first k at which that is -30, and plots it. V-FISTA is given L and mu, and the others neither.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np
import pages
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

from distcat import InputError
from distcat.arrays import Array
from distcat.experiments.figures.style import band
from distcat.solvers import RWAPG, Constant, Function, iterate

TARGET = -30
FREE = "Free R-WAPG"


class Instance(NamedTuple):
    title: str
    problem: Function
    optimum: float
    v_fista: RWAPG
    starts: Array


class Run(NamedTuple):
    delta: Array  # from k = 0, until the target is met
    mu: Array


def quadratic(size: int, starts: int, seed: int) -> Instance:
    """Its least non-zero eigenvalue is about 1 / size, far above the mu that V-FISTA is told."""
    L, mu = 1.0, 1e-5
    diagonal = np.append(0, np.linspace(mu, L, size)[1:])
    problem = Function(lambda x: x @ (diagonal * x) / 2, lambda x: diagonal * x, np.zeros(size), minimum=0.0)
    points = np.random.default_rng(seed).standard_normal((starts, size))
    return Instance(f"Quadratic, N = {size}", problem, 0.0, RWAPG(Constant(), L=L, mu=mu), points)


def lasso(rows: int, size: int, starts: int, seed: int, strength: float = 1.0) -> Instance:
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((rows, size))
    b, L = A @ (-1.0) ** np.arange(size), np.linalg.norm(A, 2) ** 2

    def value(x: Array) -> float:
        residual = A @ x - b
        return residual @ residual / 2

    problem = Function(value, lambda x: (A @ x - b) @ A, np.zeros(size), l1=strength, minimum=0.0)
    for state in islice(iterate(RWAPG(L=L, restart=True), problem), 0, 10**6, 100):
        dual = (A @ state.point.x - b) * min(1, strength / np.abs(state.point.gradient).max())
        if state.point.objective + dual @ (dual / 2 + b) < 1e-9:
            break
    else:
        raise RuntimeError("The reference solution's duality gap did not fall below 1e-9.")
    # With fewer rows than columns mu is 0, so V-FISTA's momentum is 1: the limit of a small alpha.
    v_fista, points = RWAPG(Constant(1e-15), L=L), rng.standard_normal((starts, size))
    return Instance(f"LASSO, {rows} x {size}", problem, state.point.objective, v_fista, points)


def measure(instance: Instance, solver: Any, start: Array, max_iter: int) -> Run:
    errors, mu = [], []
    for state in islice(iterate(solver, instance.problem, start), max_iter + 1):
        errors.append(state.point.objective - instance.optimum)
        mu.append(state.figures.get("mu", np.nan))
        if not 2.0**TARGET * errors[0] < errors[-1] < np.inf:
            break
    return Run(np.log2(np.maximum(np.array(errors) / errors[0], 2.0**TARGET)), np.array(mu))


def compare(instance: Instance, others: tuple[str, ...] = (), max_iter: int = 20_000) -> dict[str, list[Run]]:
    solvers = {
        "V-FISTA": instance.v_fista,
        "M-FISTA": RWAPG(L=1.0, monotone=True),
        FREE: RWAPG(L=1.0, mu="estimate"),
        **{name: name for name in others},
    }
    return {name: [measure(instance, s, x, max_iter) for x in instance.starts] for name, s in solvers.items()}


def median_iterations(runs: list[Run]) -> float:
    return float(np.median([len(run.delta) - 1 if run.delta[-1] <= TARGET else np.inf for run in runs]))


def by_k(values: Array) -> tuple[Array, Array]:
    return np.arange(len(values)), values


def plot(results: dict[str, dict[str, list[Run]]], file: Path) -> None:
    figure = Figure(figsize=(9, 6), layout="constrained")
    for (top, bottom), (title, runs) in zip(figure.subplots(2, len(results)).T, results.items(), strict=True):
        for number, (name, group) in enumerate(runs.items()):
            band(top, [by_k(2**run.delta) for run in group], label=name, color=f"C{number}")
        top.set(title=title, xlabel="k", ylabel="relative error", ylim=(2.0**TARGET, 4))
        top.set_yscale("log", base=2)
        top.legend(loc="upper right")
        band(bottom, [by_k(run.mu) for run in runs[FREE]], color="C2")
        bottom.set(xlabel="k", ylabel=f"{FREE}'s estimate of mu", yscale="log")
    file.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(file, dpi=90)


def families(starts: int, seed: int, strength: float) -> Iterator[tuple[str, list[Instance]]]:
    yield "quadratic", [quadratic(size, starts, seed) for size in (256, 1024)]
    yield "lasso", [lasso(64, size, starts, seed, strength) for size in (256, 128)]


@click.command(help=__doc__)
@click.option("--solver", "others", multiple=True, help="A further solver, inner method or schedule.")
@click.option("--starts", type=click.IntRange(1), default=30, show_default=True)
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True)
@click.option("--l1", type=click.FloatRange(0, min_open=True), default=1.0, show_default=True)
@click.option("--max-iter", type=click.IntRange(1), default=20_000, show_default=True)
@click.option("--out", type=click.Path(file_okay=False, path_type=Path), default=pages.RESULTS)
def main(others: tuple[str, ...], starts: int, seed: int, l1: float, max_iter: int, out: Path) -> None:
    print(
        "| Problem |",
        " | ".join(["V-FISTA", "M-FISTA", FREE, *others]),
        "|\n|---|" + "---:|" * (3 + len(others)),
    )
    with threadpool_limits(1):
        for family, instances in families(starts, seed, l1):
            results = {}
            for instance in instances:
                try:
                    results[instance.title] = runs = compare(instance, others, max_iter)
                except InputError as error:
                    raise click.UsageError(str(error)) from None
                medians = " | ".join(f"{median_iterations(group):g}" for group in runs.values())
                print(f"| {instance.title} | {medians} |", flush=True)
            plot(results, out / f"momentum-{family}.png")


if __name__ == "__main__":
    main()
