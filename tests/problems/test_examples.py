"""The examples, run as scripts on two Ray workers."""

import runpy
import traceback
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest

import distcat
from tests.problems.sums import regression

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def run(ray_cluster, monkeypatch):
    """Runs an example as `__main__`, so that the workers can get its code only by value."""

    def shared(workers):
        assert workers == 2
        return nullcontext(ray_cluster)

    def run(name):
        found = runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        assert found["result"].converged and found["result"].settings["shards"] == 2
        return found, found["result"]

    monkeypatch.setattr(distcat, "Cluster", shared)
    return run


def test_custom_loss(run):
    found, result = run("custom_loss")
    residual = found["y"] - result.predict(found["X"])
    assert result.gap <= 1e-6 * result.objective
    # The defining balance of an expectile.
    assert 0.9 * residual[residual > 0].sum() == pytest.approx(-0.1 * residual[residual < 0].sum(), rel=1e-2)


def test_custom_penalty(run):
    _, result = run("custom_penalty")
    assert result.gap <= 1e-6 * result.objective
    assert np.linalg.matrix_rank(result.coef, tol=1e-3) == 2


def test_custom_method_and_schedule(run):
    found, result = run("custom_method")
    reference = distcat.fit(distcat.Dataset(found["X"], found["y"]), "logistic", l1=1e-3, l2=1e-3, tol=1e-9)
    assert result.objective == pytest.approx(reference.objective, rel=1e-6)
    assert [record.alpha for record in result.history[1:3]] == [3 / 4, 3 / 5]


@pytest.mark.parametrize("folder", [".", "../tests/released/0.1.0/examples"], ids=["today's", "released"])
def test_two_layer_network(run, folder):
    found, result = run(f"{folder}/two_layer_network")
    assert found["explained"] > 0.9
    assert result.gap is None and result.stationarity < 1e-2


def test_a_workers_exception_has_its_traceback_and_shard(ray_cluster):
    X, y = regression()
    X[-1, 0] = 99.0

    def fragile(w, X, y, weight, xp):
        if X.max() == 99:
            raise ZeroDivisionError("row 99")
        return weight @ (X @ w), X.T @ weight

    with ray_cluster.load(distcat.Dataset(X, y), shuffle=False) as shards:
        with pytest.raises(ZeroDivisionError, match="row 99") as caught:
            distcat.fit(shards, distcat.FiniteSum(fragile, np.zeros(6)), l2=1.0)
        shown = "".join(traceback.format_exception(caught.value))
        assert "in fragile" in shown and "shard 1" in shown
        assert distcat.fit(shards, "squared", l2=1.0).converged
