"""The projection to more workers."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from distcat.experiments.figures.style import Canvas, log_scale, panels, plain
from distcat.experiments.projection import MOST_WORKERS, TERMS, Projection
from distcat.text import counted

_SHOWN = 1e-3  # of the least total: smaller terms leave the picture


def draw(canvas: Canvas, projections: Sequence[Projection]) -> Figure:
    figure, grid = panels(len(projections), 2 if len(projections) == 4 else 3, 3.4, sharey=True)
    workers = np.unique(np.geomspace(2, MOST_WORKERS, 60).round().astype(int)).tolist()
    totals = np.array([[projection.seconds(count) for count in workers] for projection in projections])
    for axes, projection, total in zip(grid, projections, totals, strict=True):
        terms = [projection.model.terms(projection.rows, count) for count in workers]
        axes.plot(workers, total, "k", linewidth=2, label="total")
        for name, label in TERMS.items():
            axes.plot(workers, [term[name] or np.nan for term in terms], "--", linewidth=1.2, label=label)
        miss = "" if np.isnan(projection.miss) else f"\nup to {projection.miss:.0%} off the measured times"
        axes.set_title(plain(projection.solver) + miss, size=9)
        axes.set(xlabel="workers, a shard each", xlim=(2, MOST_WORKERS))
        axes.set_ylim(_SHOWN * totals.min(), 2 * totals.max())
        if axes.get_subplotspec().is_first_col():
            axes.set_ylabel("projected seconds")
        log_scale(axes, "x")
        log_scale(axes, "y")
    most = {
        axis: max(getattr(s, axis) or 0 for s in canvas.settings) for axis in ("workers", "shards", "rows")
    }
    basis = ", ".join(counted(count, axis[:-1]) for axis, count in most.items())
    return canvas.finish(
        figure,
        f"Projection, not measured: {projections[0].rows:,} rows to an error of {canvas.tol:g}",
        grid[0].lines,
        f"A cost model fitted to runs of at most {basis}, with the network that they had.",
    )
