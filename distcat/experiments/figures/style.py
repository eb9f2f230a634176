"""What all figures share: each solver's look, the frame, and bands over seeds."""

import math
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from distcat.arrays import Array
from distcat.experiments.grid import Setting
from distcat.experiments.runs import Run, grouped
from distcat.experiments.tables import provenance
from distcat.text import counted, printable

PANEL = 3.3, 2.9  # inches
COSTS = {"rounds": "rounds", "passes": "passes", "bytes": "MB through the driver", "seconds": "seconds"}
UNITS = {"bytes": 1e6}
_MARKERS, _DASHES = "osD^vP*X<>", ("-", "--", ":", "-.")
_POINTS = 2000  # the most on a band
_LETTERS = 14  # of a caption, in an inch


def plain(text: str) -> str:
    """A user's text, which Matplotlib must not take for a formula."""
    return printable(text).replace("$", r"\$")


class Canvas:
    """The runs of a whole sweep, so that a solver looks the same in every figure."""

    def __init__(self, runs: Sequence[Run], tol: float) -> None:
        self.runs, self.tol = runs, tol
        self.solvers, self.settings = list(grouped(runs, "solver")), list(grouped(runs, "setting"))
        self._cells = grouped(runs, "setting", "solver")

    def seeds(self, setting: Setting, solver: str) -> list[Run]:
        return self._cells.get((setting, solver), [])

    def look(self, solver: str) -> dict[str, Any]:
        number = self.solvers.index(solver)
        return {"color": f"C{number % 10}", "linestyle": _DASHES[number // 10 % len(_DASHES)]}

    def marked(self, solver: str) -> dict[str, Any]:
        marker = _MARKERS[self.solvers.index(solver) % len(_MARKERS)]
        return self.look(solver) | {"marker": marker, "markersize": 5}

    def key(self, solver: str, remark: str = "", marked: bool = False) -> Line2D:
        look = self.marked(solver) if marked else self.look(solver)
        return Line2D([], [], label=plain(solver) + (f" ({remark})" if remark else ""), **look)

    def bands(self, shape: str = "bands") -> str:
        count = len(grouped(self.runs, "seed"))
        return f"Medians of {counted(count, 'seed')}; {shape} span them all." if count > 1 else "One seed."

    def finish(
        self, figure: Figure, title: str, keys: Sequence[Any], *remarks: str, of: Sequence[Run] = ()
    ) -> Figure:
        """Add the title, and below the panels a legend and a caption on the runs `of`, by default all."""
        width, height = figure.get_size_inches()
        caption = " ".join(filter(None, [*remarks, *provenance(of or self.runs)]))
        lines = textwrap.wrap(caption, int(_LETTERS * width))
        labels = [key.get_label() for key in keys]
        columns = max(1, min(len(keys), int(width / (0.7 + 0.07 * max(map(len, labels), default=0)))))
        text, legend = 0.1 + 0.15 * len(lines), 0.1 + 0.22 * math.ceil(len(keys) / columns)
        figure.set_size_inches(width, height := height + text + legend + 0.3)
        below = (text + legend) / height
        figure.set_layout_engine("constrained", rect=(0, below, 1, 1 - below))
        figure.suptitle(title)
        place: dict[str, Any] = {
            "loc": "lower center",
            "bbox_to_anchor": (0.5, text / height),
            "borderaxespad": 0,
        }
        shown = figure.legend(keys, ["-"] * len(keys), ncols=columns, frameon=False, **place)
        for entry, label in zip(shown.get_texts(), labels, strict=True):
            entry.set_text(label)  # given at once, one that starts with _ would be left out
        figure.text(0.5, 0.05 / height, "\n".join(lines), ha="center", va="bottom", size=8, color="0.35")
        return figure


def panels(count: int, columns: int = 4, height: float = PANEL[1], **shared: Any) -> tuple[Figure, list[Any]]:
    columns = min(count, columns)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(max(7.0, PANEL[0] * columns), height * rows))
    grid = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for unused in grid[count:]:
        unused.remove()
    for axes in grid[:count]:
        axes.grid(alpha=0.25)
        axes.set_axisbelow(True)
    return figure, grid[:count]


def log_scale(axes: Any, side: str) -> None:
    """With numbers as people write them. Call it once the data is drawn."""
    axes.set(**{f"{side}scale": "log"})
    axis = getattr(axes, f"{side}axis")
    low, high = axis.get_view_interval()
    steps = (1, 1.2, 1.5, 2, 3, 5, 7) if high < 5 * low else (1, 2, 5) if high < 100 * low else (1,)
    axis.set_major_locator(LogLocator(subs=steps))
    axis.set_major_formatter(FuncFormatter(lambda value, _: number(value)))
    axis.set_minor_formatter(NullFormatter())


def number(value: float) -> str:
    return f"{value:,.0f}" if value >= 1000 else f"{value:g}"


def is_wide(values: Iterable[float]) -> bool:
    """Whether a linear scale would hide the small ones."""
    positive = [value for value in values if 0 < value < math.inf]
    return bool(positive) and max(positive) > 20 * min(positive)


def band(axes: Any, curves: Sequence[tuple[Array, Array]], **look: Any) -> None:
    """The median of curves of positive values, within the least and the greatest.

    A curve that has ended keeps its last value. The median stops once most of them have ended.
    """
    x = np.unique(np.concatenate([x for x, _ in curves]))
    if len(x) > _POINTS:  # denser at the start, for a logarithmic axis
        x = x[np.unique(np.geomspace(1, len(x), _POINTS).round().astype(int)) - 1]
    if len(curves) == 1 and len(curves[0][0]) <= _POINTS:
        axes.plot(*curves[0], linewidth=1.4, **look)
        return
    values = np.array([np.interp(x, own, np.log(y)) for own, y in curves])
    low, middle, high = np.exp(np.quantile(values, [0, 0.5, 1], axis=0))
    running = x <= sorted(own[-1] for own, _ in curves)[len(curves) // 2]
    axes.fill_between(x, low, high, color=look["color"], alpha=0.2, linewidth=0)
    axes.plot(x[running], middle[running], linewidth=1.4, **look)
