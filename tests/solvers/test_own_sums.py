"""Methods and checkpoints on a finite sum, where separate features meet."""

import numpy as np
import pandas as pd
import pytest

import distcat
from distcat.solvers import SVRG, Iterate, monitor, published

pytestmark = pytest.mark.filterwarnings("ignore::distcat.ConvergenceWarning")
X = np.random.default_rng(0).normal(size=(400, 5))
DATA = distcat.Dataset(X, X @ np.arange(5.0) + np.sin(np.arange(400)))


def squares(w, X, y, weight, xp):
    error = X @ w - y
    return weight @ error**2 / 2, X.T @ (weight * error)


def fit(shards, dtype=None, **options):
    with distcat.Cluster(1, "local") as cluster:
        loss = distcat.FiniteSum(squares, np.zeros(5), convex=True, dtype=dtype)
        return distcat.fit(cluster.load(DATA, shards), loss, l2=0.01, **options)


def test_a_full_gradient_takes_one_pass_on_any_shards():
    history = fit(8, solver="published-fista", max_iter=4, tol=0).history
    assert history[3].own.passes - history[2].own.passes == pytest.approx(1)


def test_float32_resumes_on_other_shards(tmp_path):
    fit(1, np.float32, max_iter=1, checkpoint=tmp_path)
    resumed = fit(3, np.float32, checkpoint=tmp_path)
    assert resumed.converged and resumed.history[0].iteration == 1


def test_a_method_may_change_its_point_in_place():
    class Overshooting:
        def start(self, problem, x):
            return Iterate(monitor(problem, x))

        def steps(self, problem, state):
            x = state.point.x.copy()
            for k, step in enumerate([0.5, 5.0, 5.0], 1):
                x -= step * problem.evaluate(x.copy())[0].gradient
                yield Iterate(monitor(problem, x), k)

    result = fit(1, solver=Overshooting(), max_iter=3)
    w = result.parameters
    assert result.objective == pytest.approx(
        np.mean((X @ w - X @ np.arange(5.0) - np.sin(np.arange(400))) ** 2) / 2 + w @ w / 200
    )


def test_a_published_inner_method_runs_alone():
    assert fit(1, solver=published(SVRG(step_size=0.01)), max_iter=1).settings["method"] == "published-svrg"


def test_a_huge_column_is_named():
    table = {"when": 1e12 * np.arange(6.0), "town": list("ababab"), "y": np.arange(6.0) % 4}
    assert any(
        "'when' varies" in note
        for note in distcat.fit(distcat.read(pd.DataFrame(table)), "squared", l2=1.0).notes
    )
