"""A sweep's runs as Arrow tables, and as text."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from distcat.experiments.grid import AXES, varying
from distcat.experiments.runs import COSTS, PARTS, Run, grouped
from distcat.text import printable

_TEXT, _WHOLE, _REAL = pa.string(), pa.int64(), pa.float64()
_LABELS = {
    "solver": _TEXT,
    "seed": _WHOLE,
    "rows": _WHOLE,
    "workers": _WHOLE,
    "shards": _WHOLE,
    "split": _TEXT,
    "dirichlet": _REAL,
    "simulated_latency": _REAL,
    "simulated_bandwidth": _REAL,
    "runtime": _TEXT,
    "device": _TEXT,
    "threads": _WHOLE,
    "machines": _WHOLE,
    "status": _TEXT,
    "optimum": _REAL,
    "optimum_kind": _TEXT,
}
_SPENT = (*COSTS, "simulated_seconds", *PARTS, *(f"monitoring_{cost}" for cost in COSTS))
_MEASURES = {
    name: _WHOLE if name.endswith(("iteration", "rounds", "bytes")) else _REAL
    for name in ("iteration", "objective", "error", "gap", *_SPENT)
}


def labels(run: Run) -> dict[str, Any]:
    """The columns that are the same all through a run."""
    setting, is_named = run.setting, isinstance(run.setting.split, str)
    found = {"solver": run.solver, "seed": run.seed, "status": run.trace.status} | setting._asdict()
    found |= {"dirichlet": None} if is_named else {"split": "dirichlet", "dirichlet": setting.split}
    found |= {"simulated_latency": setting.latency, "simulated_bandwidth": setting.bandwidth}
    found |= dict(zip(("optimum", "optimum_kind"), run.optimum or (), strict=False))
    found |= run.hardware._asdict() if run.hardware else {}
    return {name: found.get(name) for name in _LABELS}


def history_table(runs: Sequence[Run]) -> pa.Table:
    """A run that failed before its first iteration has one row, without measures."""
    lengths = np.array([max(1, len(run)) for run in runs], int)
    table = pa.Table.from_pylist(list(map(labels, runs)), pa.schema(_LABELS))
    table = table.take(np.repeat(np.arange(len(runs)), lengths))
    for name, kind in _MEASURES.items():
        values = np.concatenate([[], *(run.column(name) if len(run) else [np.nan] for run in runs)])
        table = table.append_column(name, pa.array(values, mask=np.isnan(values)).cast(kind))
    return table


def runs_table(runs: Sequence[Run], tol: float) -> pa.Table:
    rows = []
    for run in runs:
        row = labels(run) | {"method": run.trace.method, "message": run.trace.message}
        row["reached"] = run.first_within(tol) is not None
        if len(run):
            row |= {name: run.spent(name, tol) for name in ("iteration", *_SPENT)}
            row["error"] = run.least_error
        rows.append(row)
    measures = {name: kind for name, kind in _MEASURES.items() if name not in ("objective", "gap")}
    columns = _LABELS | {"method": _TEXT, "reached": pa.bool_()} | measures | {"message": _TEXT}
    return pa.Table.from_pylist(rows, pa.schema(columns))


def summary(runs: Sequence[Run], tol: float) -> str:
    """A line for each solver in each setting, with medians over the seeds."""
    if not runs:
        return "No run has ended."
    axes = varying(run.setting for run in runs)
    lines = [["setting", "solver", "reached", "rounds", "passes", "MB", "seconds", "error", ""]]
    for (setting, solver), own in grouped(runs, "setting", "solver").items():
        reached = [run.first_within(tol) is not None for run in own]
        cells = ["-"] * 5
        if begun := [run for run in own if len(run)]:
            rounds, passes, size, seconds = (np.median([r.spent(cost, tol) for r in begun]) for cost in COSTS)
            error = np.median([run.least_error for run in begun])
            cells = [*map(_number, (rounds, passes, size / 1e6, seconds)), f"{error:.1e}"]
        remarks = sorted({run.trace.status for run, done in zip(own, reached, strict=True) if not done})
        remarks += ["simulated network"] * setting.is_simulated
        count = f"{sum(reached)} of {len(own)}"
        lines.append([setting.words(axes) or "default", printable(solver), count, *cells, ", ".join(remarks)])
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    table = [
        "  ".join(
            f"{c:{side}{w}}" for c, side, w in list(zip(line, "<<>>>>>><", widths, strict=True))[not axes :]
        )
        for line in lines
    ]
    fixed = [axis for axis in AXES if axis not in axes]
    same = runs[0].setting.words(fixed) if fixed else ""
    failures = (f"{r.solver} failed: {r.trace.message}" for r in runs if r.trace.status == "failed")
    return "\n".join(
        [
            f"Costs to a relative error of {tol:g}, or to the end; medians of seeds, without monitoring.",
            *map(str.rstrip, table),
            *([f"In every run: {same}."] if same else []),
            *provenance(runs),
            *map(printable, dict.fromkeys(failures)),
        ]
    )


def provenance(runs: Sequence[Run]) -> list[str]:
    """Sentences on what the errors and the seconds rest on."""
    kinds = dict.fromkeys(run.optimum.kind for run in runs if run.optimum)
    lines = [f"Errors are against the {' or '.join(kinds)} optimum."] if kinds else []
    if hardware := [run.hardware for run in runs if run.hardware]:
        lines.append(f"{max(hardware).words()}.")
    if any(r.hardware and (r.setting.workers or 1) * r.hardware.threads > r.hardware.cores for r in runs):
        lines.append("Some runs had more threads than cores.")
    return lines


def _number(value: Any) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
