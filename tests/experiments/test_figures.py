"""The figures show the numbers that made-up runs were given, and say what was not measured."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from distcat import InputError
from distcat.experiments.grid import Setting
from distcat.experiments.hardware import Hardware
from distcat.experiments.projection import Probe
from distcat.experiments.results import Sweep
from distcat.experiments.runs import RECORDED, Optimum, Run, Trace

matplotlib = pytest.importorskip("matplotlib")
ODD = "_a $\\frac$"  # Matplotlib hides labels that start with _, and parses what stands between dollars


def run(solver, seed, workers, latency):
    """An iteration takes (1 + seed) / workers seconds and gains a digit. The odd solver stops after two."""
    k = np.arange(3.0 if solver == ODD else 6.0)
    seconds = (k + 1) * (1 + seed) / workers
    history = dict.fromkeys(RECORDED, 0 * k) | {"iteration": k, "objective": 1 + 0.5 * 0.1**k}
    history |= {"rounds": k + 1, "passes": k + 1, "bytes": 8 * k + 8, "seconds": seconds, "compute": seconds}
    setting, hardware = Setting(1000, workers, workers, latency=latency), Hardware("ray", "cpu", 1, 1, 2, "")
    return Run(solver, seed, setting, Trace("reached", history=history), hardware, Optimum(1.0, "certified"))


@pytest.fixture(scope="module")
def results():
    grid = [(1, 0), (4, 0), (4, 0.5)]
    runs = [run(solver, seed, *place) for place in grid for solver in ("b", ODD) for seed in range(3)]
    return Sweep(runs, 1e-5, [Probe(w, size, 1e-3, 1e-4) for w in (1, 4) for size in (8, 10**5)])


@pytest.fixture(scope="module")
def figures(results):
    return results.figures()


def text_of(figure):
    return " ".join(text.get_text() for text in figure.findobj(matplotlib.text.Text)).replace("\n", " ")


def test_the_figures_that_the_grid_can_fill_are_drawn_and_labelled(figures):
    errors = ["error-1workers-1shards", "error-4workers-4shards"]
    assert list(figures) == [*errors, "by-workers", "speed-up", "by-latency", "time", "projection"]
    for name in (errors[1], "by-latency", "time"):
        assert "simulated" in text_of(figures[name])
    assert "simulated" not in text_of(figures[errors[0]])
    assert "Projection, not measured" in text_of(figures["projection"])
    assert [axes.get_title().split()[0] for axes in figures["projection"].axes] == [
        "b"
    ]  # the other fell short
    assert "more threads than cores" in text_of(figures["speed-up"])


def test_a_band_spans_the_seeds_around_their_median(figures):
    axes = figures["error-1workers-1shards"].axes[3]
    seconds, error = axes.lines[0].get_data()
    assert seconds[-1] == 12 and error[seconds == 6] == pytest.approx(5e-3)
    corners = axes.collections[0].get_paths()[0].vertices
    assert_allclose(np.unique(corners[corners[:, 0] == 6, 1]), [5e-6, 5e-2])


def test_speed_up_and_simulated_latency(figures):
    _, reached, fell_short = figures["speed-up"].axes[0].lines
    assert_allclose([reached.get_ydata(), fell_short.get_ydata()], [[1, 4], [1, 4]])
    assert "(to 5.0e-03)" in text_of(figures["speed-up"])
    reached, fell_short = figures["by-latency"].axes[0].lines
    assert_allclose(reached.get_xydata(), [[0, 3], [500, 6]])
    assert np.isnan(fell_short.get_ydata()).all()


def test_files_are_written_whatever_a_solver_is_called(results, tmp_path):
    one = results.select(workers=1)
    assert one.plot(tmp_path, format="svg") == [str(tmp_path / name) for name in ("error.svg", "time.svg")]
    assert "_a " in (tmp_path / "error.svg").read_text()
    with pytest.raises(InputError, match="has no folder"):
        one.plot()
