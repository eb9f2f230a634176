"""Error against rounds, passes, bytes and seconds."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from distcat.experiments.figures.style import COSTS, UNITS, Canvas, band, is_wide, log_scale, panels
from distcat.experiments.grid import Setting
from distcat.experiments.runs import Run, grouped

_MISHAPS = "failed", "diverged", "stalled"
_RISE = 100  # times the first error: a run that goes higher leaves the picture
_ROUNDING = 1e-16


def draw(canvas: Canvas, setting: Setting, runs: Sequence[Run]) -> Figure:
    """For one measured setting, with a panel of seconds for each network."""
    networks = list(grouped(runs, "setting"))
    views = [(cost, networks[0]) for cost in COSTS if cost != "seconds"] + [("seconds", n) for n in networks]
    figure, grid = panels(len(views), 3 if len(views) in (5, 6, 9) else 4, sharey=True)
    errors = np.concatenate([run.column("error") for run in runs])
    first = max(run.column("error")[0] for run in runs)
    floor = max(errors.min(), canvas.tol, _ROUNDING) / 2
    top = 2 * max(min(errors.max(), _RISE * first), 10 * floor)
    wide = False
    for axes, (cost, network) in zip(grid, views, strict=True):
        ends = []
        for solver in canvas.solvers:
            curves = [
                (r.column(cost) / UNITS.get(cost, 1), np.clip(r.column("error"), floor / 10, 10 * top))
                for r in canvas.seeds(network, solver)
                if len(r)
            ]
            if curves:
                band(axes, curves, **canvas.look(solver))
                ends += [x[-1] for x, error in curves if error[-1] < top]
        label = COSTS[cost]
        if cost == "seconds" and network.is_simulated:
            label += f", simulated {network.words(['latency', 'bandwidth'])}"
        axes.set(xlabel=label, yscale="log", ylim=(floor, top))
        if axes.get_subplotspec().is_first_col():
            axes.set_ylabel("relative error")
        wide |= is_wide(ends)
    for axes in grid:
        if wide:
            log_scale(axes, "x")
        else:
            axes.set_xlim(left=0)
    keys = [canvas.key(solver, _mishaps(canvas.seeds(networks[0], solver))) for solver in canvas.solvers]
    return canvas.finish(figure, setting.words(), keys, canvas.bands(), "Monitoring is not counted.", of=runs)


def _mishaps(seeds: Sequence[Run]) -> str:
    counts = Counter(run.trace.status for run in seeds if run.trace.status in _MISHAPS)
    told = (status if n == len(seeds) else f"{n} of {len(seeds)} {status}" for status, n in counts.items())
    return ", ".join(told) if seeds else "not run"
