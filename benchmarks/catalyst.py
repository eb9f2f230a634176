"""Catalyst's inner methods and stopping rules, in passes over real data.

    python benchmarks/catalyst.py [DATA... --target COLUMN] [--solver NAME_OR_MODULE:OBJECT]...

The problem is L2-penalised, with no intercept, centring or scaling, so that its condition number is
exactly a row's greatest smoothness over l2. The default data is scikit-learn's digits, even against
odd. Every visit to the rows that a method makes counts, those that only evaluate the objective too.
"""

from __future__ import annotations

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import numpy as np
import pages
import pyarrow.compute as pc
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

import distcat
from distcat.solvers import Catalyst, Relaxed, alone, open_problem
from distcat.solvers.registry import INNER_METHODS, as_solver

TARGET = 1e-6  # of (F - F*) / F*
INNER = ("proximal-gradient", "svrg", "saga", "sag", "miso", "finito")
PLAIN, FAST, RULES = "alone", "with Catalyst", ("C1", "C2")
CONDITIONS = (1, 10, 100, 1000)  # times the rows
SHOWN = 100  # the condition at which convergence is plotted


def race(shards: Any, loss: str, condition: float, solvers: dict[str, Any], max_passes: int) -> distcat.Sweep:
    """On the problem whose condition number is `condition` times its rows."""
    with open_problem(shards, loss, fit_intercept=False) as problem:
        l2 = problem.row_smoothness(problem.evaluate(problem.start)[0]) / (condition * problem.rows)
    as_given = {"fit_intercept": False, "centre": False, "scale": False}
    return distcat.sweep(shards, loss, solvers, l2=l2, tol=TARGET, max_passes=max_passes, **as_given)


def passes(results: distcat.Sweep) -> dict[str, float]:
    """To the target, for each solver that reached it."""
    return {run["solver"]: run["passes"] for run in results.runs.to_pylist() if run["reached"]}


def digits() -> distcat.Dataset:
    from sklearn.datasets import load_digits

    X, digit = load_digits(return_X_y=True)
    return distcat.Dataset(X / 16, digit % 2)


def forms(solver: Any) -> dict[str, Any]:
    """A Catalyst also runs without acceleration, and with C1 and C2 as the paper states them."""
    if not isinstance(solver, Catalyst) or solver.momentum is None:
        return {FAST: solver}
    rules = {rule: replace(solver, momentum=Relaxed(None), rule=rule, restart=False) for rule in RULES}
    return {PLAIN: alone(solver.inner), FAST: solver, **rules}


def plot_curves(results: distcat.Sweep, names: list[str], labels: dict[str, str], file: Path) -> None:
    figure = Figure(figsize=(9, 2.6 * math.ceil(len(names) / 3)), layout="constrained")
    for number, name in enumerate(names, 1):
        axes = figure.add_subplot(math.ceil(len(names) / 3), 3, number)
        for form, label in labels.items():
            curve = results.table.filter(pc.field("solver") == f"{name} {form}")
            axes.semilogy(curve["passes"], np.maximum(curve["error"], TARGET / 10), label=label)
        axes.set(
            title=name, xlabel="passes", ylabel="relative error" if number % 3 == 1 else "", ylim=(TARGET, 10)
        )
    figure.axes[0].legend()
    figure.savefig(file, dpi=90)


def plot_conditions(costs: dict[int, dict[str, float]], names: list[str], file: Path) -> None:
    figure = Figure(figsize=(7.5, 4.5), layout="constrained")
    axes = figure.add_subplot()
    for number, name in enumerate(names):
        for form, style, label in (FAST, "o-", name), (PLAIN, "x--", None):
            line = [own.get(f"{name} {form}", math.nan) for own in costs.values()]
            axes.loglog(CONDITIONS, line, style, color=f"C{number}", label=label)
    axes.set(xlabel="condition number / rows", ylabel=f"passes to a relative error of {TARGET:g}")
    axes.set_title("With Catalyst (solid) and alone (dashed)")
    figure.legend(loc="outside right center")
    figure.savefig(file, dpi=90)


def report(shards: Any, loss: str, solvers: dict[str, Any], max_passes: int, out: Path) -> None:
    names, results = list(solvers), {}
    for condition in CONDITIONS:
        wanted = (PLAIN, FAST, *RULES) if condition == SHOWN else (PLAIN, FAST)
        entrants = {
            f"{n} {form}": s for n in names for form, s in forms(solvers[n]).items() if form in wanted
        }
        results[condition] = race(shards, loss, condition, entrants, max_passes)
    costs = {condition: passes(found) for condition, found in results.items()}

    def cell(condition: int, name: str, form: str) -> str:
        return f"{cost:.0f}" if (cost := costs[condition].get(f"{name} {form}")) is not None else "-"

    rows = (
        [name, *(f"{cell(c, name, PLAIN)} / {cell(c, name, FAST)}" for c in CONDITIONS)] for name in names
    )
    print(pages.table(["Alone / with Catalyst", *(f"{c} n" for c in CONDITIONS)], rows), end="\n\n")
    rules = {FAST: "one-pass", **{rule: rule for rule in RULES}}
    rows = ([name, *(cell(SHOWN, name, form) for form in rules)] for name in names)
    print(pages.table([f"Rule, at {SHOWN} n", *rules.values()], rows))
    plot_conditions(costs, names, out / "catalyst-condition.png")
    plot_curves(results[SHOWN], names, {PLAIN: PLAIN, FAST: FAST}, out / "catalyst-inner.png")
    plot_curves(results[SHOWN], names, rules, out / "catalyst-rules.png")


@click.command(help=__doc__)
@click.argument("data", nargs=-1)
@click.option("--target", help="The target's column.")
@click.option("--loss", default="logistic", show_default=True)
@click.option("--solver", "others", multiple=True, help="A further solver, inner method or schedule.")
@click.option("--shards", type=click.IntRange(1), default=1, show_default=True)
@click.option("--max-passes", type=click.IntRange(1), default=5000, show_default=True)
@click.option("--out", type=click.Path(file_okay=False, path_type=Path), default=pages.RESULTS)
def main(
    data: tuple[str, ...],
    target: str | None,
    loss: str,
    others: tuple[str, ...],
    shards: int,
    max_passes: int,
    out: Path,
) -> None:
    out.mkdir(parents=True, exist_ok=True)
    try:
        solvers = {name: Catalyst(INNER_METHODS[name]) for name in INNER}
        solvers |= {name: as_solver(name) or name for name in others}
        source = distcat.read(list(data), target=target) if data else digits()
        with threadpool_limits(1), distcat.Cluster(workers=1, runtime="local", device="cpu") as cluster:
            report(cluster.load(source, shards=shards), loss, solvers, max_passes, out)
    except distcat.InputError as error:
        raise click.UsageError(str(error)) from None


if __name__ == "__main__":
    main()
