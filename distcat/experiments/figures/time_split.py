"""Where the time went."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from distcat.experiments.figures.style import Canvas, number, panels, plain
from distcat.experiments.runs import PARTS, Run, grouped

# Not the solvers' colours, which mean something else in every other figure.
_LOOKS: dict[str, dict[str, Any]] = {
    **{
        part: {"facecolor": c}
        for part, c in zip(PARTS, ("#33506e", "#e2b04a", "#7fb3c8", "#b0b0b0"), strict=True)
    },
    "simulated_seconds": {"facecolor": "white", "edgecolor": "#a03030", "hatch": "////", "linewidth": 0.5},
}


def draw(canvas: Canvas, runs: Sequence[Run]) -> Figure:
    """A panel for each setting, and in it a bar for each solver: its seed of median time."""
    settings = list(grouped(runs, "setting"))
    columns = 2 if len(settings) == 4 else 3
    figure, grid = panels(len(settings), columns, 1.0 + 0.28 * len(canvas.solvers), sharey=True)
    figure.set_figwidth(max(7.0, 1.2 + 3.8 * min(columns, len(settings))))
    is_short = False
    for axes, setting in zip(grid, settings, strict=True):
        for place, solver in enumerate(canvas.solvers):
            begun = (run for run in canvas.seeds(setting, solver) if len(run))
            if not (seeds := sorted(begun, key=lambda run: run.spent("seconds", canvas.tol))):
                continue
            run = seeds[len(seeds) // 2]
            seconds = np.array([run.spent(part, canvas.tol) for part in _LOOKS])
            shares = 100 * seconds / seconds.sum()
            for look, width, end in zip(_LOOKS.values(), shares, shares.cumsum(), strict=True):
                if width:
                    axes.barh(place, width, left=end - width, height=0.7, **look)
            mark = "*" * (run.first_within(canvas.tol) is None)
            axes.text(101, place, f"{number(float(f'{seconds.sum():.3g}'))} s{mark}", va="center", size=8)
            is_short |= bool(mark)
        axes.set_yticks(range(len(canvas.solvers)), list(map(plain, canvas.solvers)))
        axes.set(
            xlabel="% of the seconds",
            xlim=(0, 124),
            xticks=range(0, 101, 25),
            ylim=(len(canvas.solvers) - 0.4, -0.6),
        )
        axes.set_title(textwrap.fill(setting.words(), 50), size=9)
        axes.grid(False, axis="y")
    keys = [Patch(label=part, **_LOOKS[part]) for part in PARTS]
    if any(setting.is_simulated for setting in settings):
        keys.append(Patch(label="simulated network", **_LOOKS["simulated_seconds"]))
    meaning = f"To an error of {canvas.tol:g}, for the seed of median time, without monitoring."
    return canvas.finish(
        figure, "Where the time went", keys, meaning, "* Ended short of that error." * is_short
    )
