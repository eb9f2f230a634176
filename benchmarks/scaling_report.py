"""The table and plots of the scaling experiments."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter
from scaling_model import TERMS, CostModel, Run

MOST_WORKERS = 1000
PARTS = "compute", "waiting", "communication", "driver"
TITLES = {
    "strong": "Strong scaling: the same rows on more workers",
    "weak": "Weak scaling: the same rows for each worker",
    "size": "Data size",
    "shards": "Shards",
    "latency": "Added latency (simulated by a sleep in each round)",
}

Experiments = dict[str, list[Run]]


def write(out: Path, setting: str, experiments: Experiments, models: dict[str, CostModel], rows: int) -> str:
    """Write the Markdown page and its plots, and return the page. `rows` is the size to project to."""
    out.mkdir(parents=True, exist_ok=True)
    _measured(experiments).savefig(out / "scaling.png", dpi=100)
    _time_split(experiments["strong"]).savefig(out / "scaling-time.png", dpi=100)
    _projected(models, rows).savefig(out / "scaling-projection.png", dpi=100)
    lines = ["# Scaling experiments", "", setting, "", "![Measured scaling](scaling.png)", ""]
    lines += ["![Where the time goes](scaling-time.png)", ""]
    for name, runs in experiments.items():
        lines += [f"## {TITLES[name]}", "", *_runs_table(runs), ""]
    lines += _projection(models, experiments, rows)
    page = "\n".join(lines) + "\n"
    (out / "scaling.md").write_text(page)
    return page


def _table(head: Sequence[str], rows: Iterable[Sequence[Any]]) -> list[str]:
    return ["| " + " | ".join(map(str, row)) + " |" for row in (head, ["---"] * len(head), *rows)]


def _runs_table(runs: list[Run]) -> list[str]:
    head = ["Solver", "Rows", "Workers", "Shards", "Added ms", "Seconds", "Rounds", "Passes", "ms a pass"]
    return _table(
        [*head, "MB a round", *(part.capitalize() for part in PARTS)],
        (
            [
                *(run.solver, f"{run.rows:,}", run.workers, run.shards, f"{1e3 * run.latency:g}"),
                f"{run.seconds:.2f}" + ("" if run.converged else " (not converged)"),
                *(run.rounds, f"{run.passes:.0f}", f"{1e3 * run.seconds / run.passes:.1f}"),
                f"{run.bytes / run.rounds / 1e6:.2f}",
                *(f"{getattr(run, part) / run.seconds:.0%}" for part in PARTS),
            ]
            for run in sorted(runs)
        ),
    )


def _projection(models: dict[str, CostModel], experiments: Experiments, rows: int) -> list[str]:
    measured = {*experiments["strong"], *experiments["weak"], *experiments["size"]}
    table = []
    for solver, model in models.items():
        runs = [run for run in measured if run.solver == solver]
        miss = max(abs(model.seconds(run.rows, run.workers) / run.seconds - 1) for run in runs)
        term, workers = model.bottleneck(rows, MOST_WORKERS)
        where = f"from {workers} workers" if workers else "still less than the work on rows"
        seconds = [f"{model.seconds(rows, workers):,.0f}" for workers in (10, 100, MOST_WORKERS)]
        growth = f"shards^{model.rounds[1]:.2f}"
        table.append([solver, *seconds, f"{TERMS[term]} ({where})", growth, f"{miss:.0%}"])
    head = ["Solver", "10 workers, s", "100 workers, s", f"{MOST_WORKERS:,} workers, s", "First bottleneck"]
    return [
        f"## Projection to {MOST_WORKERS:,} workers",
        "",
        f"**This is a projection, not a measurement**: a cost model fitted to the runs above, applied to "
        f"{rows:,} rows of the same kind. It assumes that the network stays as fast as the one measured, "
        "and that rounds grow with the shards as they did here. The first bottleneck is the first "
        "overhead to outweigh the work on rows.",
        "",
        *_table([*head, "Rounds grow as", "Worst miss on the measured runs"], table),
        "",
        "![Projected time](scaling-projection.png)",
    ]


def _lines(axes: Any, runs: list[Run], x: Callable[[Run], float], y: Callable[[Run], float]) -> None:
    for solver in dict.fromkeys(run.solver for run in runs):
        points = sorted((x(run), y(run)) for run in runs if run.solver == solver)
        axes.plot(*zip(*points, strict=True), marker="o", label=solver)
    ticks = sorted({x(run) for run in runs})
    if ticks[0] > 0:
        axes.set_xscale("log")
    axes.set_xticks(ticks, [f"{tick:,g}" if tick < 1e6 else f"{tick:,.0f}" for tick in ticks])
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.set_ylim(0, 1.1 * max(map(y, runs)))
    axes.grid(alpha=0.3)


def _measured(experiments: Experiments) -> Figure:
    figure = Figure(figsize=(13, 7.5), layout="constrained")
    panels = [
        ("strong", "Strong scaling", "workers", lambda r: r.workers, "seconds", lambda r: r.seconds),
        ("weak", "Weak scaling", "workers", lambda r: r.workers, "seconds", lambda r: r.seconds),
        ("size", "Data size", "rows", lambda r: r.rows, "seconds", lambda r: r.seconds),
        ("shards", "Rounds", "shards", lambda r: r.shards, "rounds", lambda r: r.rounds),
        ("shards", "Traffic", "shards", lambda r: r.shards, "driver's MB", lambda r: r.bytes / 1e6),
        ("latency", "Added latency", "ms a round", lambda r: 1e3 * r.latency, "seconds", lambda r: r.seconds),
    ]
    for axes, (name, title, x_label, x, y_label, y) in zip(figure.subplots(2, 3).flat, panels, strict=True):
        _lines(axes, experiments[name], x, y)
        axes.set(title=title, xlabel=x_label, ylabel=y_label)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=6)
    return figure


def _time_split(runs: list[Run]) -> Figure:
    runs = sorted(runs, key=lambda run: (run.solver, run.workers))
    figure = Figure(figsize=(9, 1.5 + 0.35 * len(runs)), layout="constrained")
    axes, left = figure.subplots(), np.zeros(len(runs))
    for part in PARTS:
        seconds = [getattr(run, part) for run in runs]
        axes.barh([f"{run.solver} on {run.workers}" for run in runs], seconds, left=left, label=part)
        left += seconds
    axes.invert_yaxis()
    axes.set(
        title="Where the time goes, by solver and workers", xlabel="seconds", xlim=(0, 1.03 * left.max())
    )
    figure.legend(loc="outside lower center", ncols=len(PARTS))
    return figure


def _projected(models: dict[str, CostModel], rows: int) -> Figure:
    figure = Figure(figsize=(max(9, 4.3 * len(models)), 5), layout="constrained")
    workers = np.unique(np.geomspace(2, MOST_WORKERS, 40).round().astype(int))
    panels = figure.subplots(1, len(models), sharey=True, squeeze=False)[0]
    for axes, (solver, model) in zip(panels, models.items(), strict=True):
        terms = [model.terms(rows, count) for count in workers]
        axes.loglog(workers, [sum(term.values()) for term in terms], "k", linewidth=2, label="total")
        for name, label in TERMS.items():
            axes.loglog(workers, [term[name] or np.nan for term in terms], "--", label=label)
        axes.set(title=solver, xlabel="workers")
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.0f}"))
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("projected seconds")
    figure.suptitle(f"Projection for {rows:,} rows: not measured")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure
