"""A sweep's figures. Only this package imports Matplotlib."""

from collections.abc import Iterator, Sequence

from matplotlib.figure import Figure

from distcat.experiments.figures import errors, projected, scaling, time_split
from distcat.experiments.figures.style import Canvas
from distcat.experiments.grid import AXES, Setting, varying
from distcat.experiments.projection import Projection
from distcat.experiments.runs import Run, grouped
from distcat.experiments.series import along


def draw(runs: Sequence[Run], tol: float, projections: Sequence[Projection]) -> Iterator[tuple[str, Figure]]:
    canvas = Canvas(runs, tol)
    if not (begun := [run for run in runs if len(run)]):
        return
    measured = grouped(begun, "setting.measured")
    axes = varying(measured)
    for setting, own in measured.items():
        yield "-".join(["error", *(_slug(setting, axis) for axis in axes)]), errors.draw(canvas, setting, own)
    for axis in AXES:
        if series := along(axis, canvas.settings):
            yield f"by-{axis}", scaling.costs(canvas, series)
            if axis == "workers":
                yield "speed-up", scaling.speed_up(canvas, series)
    yield "time", time_split.draw(canvas, begun)
    if projections:
        yield "projection", projected.draw(canvas, projections)


def _slug(setting: Setting, axis: str) -> str:
    value = getattr(setting, axis)
    if axis == "split":
        return value if isinstance(value, str) else f"dirichlet{value:g}"
    return f"{value}{axis}"
