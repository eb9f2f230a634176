"""Cost along one axis of a sweep, and speed-up."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from distcat.experiments.figures.style import COSTS, UNITS, Canvas, is_wide, log_scale, number, panels
from distcat.experiments.series import A_SHARD_EACH, SAME_SHARE, Series

_LABELS = {
    "latency": "simulated latency, ms a round",
    "bandwidth": "simulated bandwidth, MB/s",
    "split": "split, or Dirichlet concentration",
}
_FOLLOWING = {"": (), A_SHARD_EACH: ("shards",), SAME_SHARE: ("shards", "rows")}


def costs(canvas: Canvas, all_series: Sequence[Series]) -> Figure:
    """The cost of the tolerance, in a row of panels for each series. A network changes only the seconds."""
    axis, short = all_series[0].axis, set()
    views = [
        (series, cost)
        for series in all_series
        for cost in COSTS
        if cost == "seconds" or axis not in ("latency", "bandwidth")
    ]
    figure, grid = panels(len(views))
    for axes, (series, cost) in zip(grid, views, strict=True):
        x, drawn = _positions(axes, series), []
        for solver in canvas.solvers:
            values = [
                [run.cost(cost, canvas.tol) / UNITS.get(cost, 1) for run in canvas.seeds(setting, solver)]
                for setting in series.settings
            ]
            drawn += _spans(axes, x, values, canvas.marked(solver))
            short |= {solver} if np.isinf(np.concatenate(values)).any() else set()
        is_simulated = cost == "seconds" and any(setting.is_simulated for setting in series.settings)
        axes.set_ylabel(COSTS[cost] + ", simulated network" * is_simulated)
        axes.set_title(_title(series), size=9)
        if is_wide(drawn):
            log_scale(axes, "y")
        else:
            axes.set_ylim(0, 1.1 * (max(drawn, default=0) or 1))
    keys = [canvas.key(solver, "fell short" * (solver in short), marked=True) for solver in canvas.solvers]
    gaps = "A point is missing where half the seeds or more fell short of that error." if short else ""
    return canvas.finish(
        figure, f"Cost of a relative error of {canvas.tol:g}", keys, canvas.bands("bars"), gaps
    )


def speed_up(canvas: Canvas, all_series: Sequence[Series]) -> Figure:
    """Each solver is timed to the tolerance, or else to the least error that all its runs reached."""
    figure, grid = panels(len(all_series), 3)
    levels = {}
    for solver in canvas.solvers:
        runs = [
            r for series in all_series for s in series.settings for r in canvas.seeds(s, solver) if len(r)
        ]
        sound = [run.least_error for run in runs if run.least_error < run.column("error")[0]]
        levels[solver] = max([canvas.tol, *sound])
    for axes, series in zip(grid, all_series, strict=True):
        x, is_weak = _positions(axes, series), series.tie == SAME_SHARE
        drawn = [1.0 if is_weak else count / x[0] for count in x]
        axes.plot(x, drawn, "k:", linewidth=1)
        for solver, level in levels.items():
            seconds = [[r.cost("seconds", level) for r in canvas.seeds(s, solver)] for s in series.settings]
            if seconds[0] and (base := np.median(seconds[0])) < np.inf:
                ratios = [[base / each for each in own if each < np.inf] for own in seconds]
                drawn += _spans(axes, x, ratios, canvas.marked(solver))
        is_simulated = series.settings[0].is_simulated
        axes.set_ylabel(("efficiency" if is_weak else "speed-up") + ", simulated network" * is_simulated)
        axes.set_title(f"{'Weak' if is_weak else 'Strong'} scaling\n{_title(series)}", size=9)
        if is_weak:
            axes.set_ylim(0, 1.1 * max(drawn))
        else:
            log_scale(axes, "y")
    keys = [canvas.key(s, f"to {e:.1e}" * (e > canvas.tol), marked=True) for s, e in levels.items()]
    keys.append(Line2D([], [], color="k", linestyle=":", linewidth=1, label="ideal"))
    meaning = f"Seconds to an error of {canvas.tol:g} on the fewest workers, over those on more."
    return canvas.finish(figure, "Speed-up", keys, meaning, canvas.bands("bars"))


def _title(series: Series) -> str:
    free, setting = (series.axis, *_FOLLOWING[series.tie]), series.settings[0]
    fixed = [axis for axis in setting._fields if axis not in free]
    tie = series.tie
    if tie == SAME_SHARE and setting.rows and setting.workers:
        tie = f"a shard of {setting.rows // setting.workers:,} rows each"
    words = [setting.words([axis]) for axis in fixed]
    words = list(filter(None, [*words, tie]))
    return ",\n".join(", ".join(words[k : k + 3]) for k in range(0, len(words), 3))


def _positions(axes: Any, series: Series) -> list[float]:
    """Label the horizontal axis, and return where each setting lies on it."""
    axis = series.axis
    values = [getattr(setting, axis) for setting in series.settings]
    if axis in ("split", "bandwidth"):
        unit = 1e6 if axis == "bandwidth" else 1
        x = list(map(float, range(len(values))))
        ticks = [v if isinstance(v, str) else "no limit" if v is None else number(v / unit) for v in values]
    else:
        x = [1e3 * value if axis == "latency" else value for value in values]
        ticks = list(map(number, x))
        if axis != "latency":
            axes.set_xscale("log")
        elif is_wide(x):
            axes.set_xscale("symlog", linthresh=min(filter(None, x)), linscale=0.7)
    axes.set_xticks(x, ticks, rotation=30 if sum(map(len, ticks)) > 32 else 0)
    axes.set_xticks([], minor=True)
    axes.update_datalim([(x[0], 1), (x[-1], 1)], updatey=False)
    axes.set_xlabel(_LABELS.get(axis, axis))
    return x


def _spans(
    axes: Any, x: Sequence[float], values: Sequence[Sequence[float]], look: dict[str, Any]
) -> list[float]:
    """Draw each median, with a bar over the finite values. Returns the ends of the bars."""
    medians = []
    ends: list[float] = []
    for place, own in zip(x, values, strict=True):
        median, finite = np.median(own) if own else np.inf, [value for value in own if value < np.inf]
        medians.append(median if median < np.inf else np.nan)
        if median < np.inf:
            axes.vlines(place, min(finite), max(finite), color=look["color"], alpha=0.35, linewidth=5)
            ends += min(finite), max(finite)
    axes.plot(x, medians, linewidth=1.4, **look)
    return ends
