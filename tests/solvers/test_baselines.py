"""The baselines work with their defaults, on any sum and any runtime, from the public interface alone."""

import ast
import re
import runpy
import warnings
from pathlib import Path

import numpy as np
import pytest

import distcat
from distcat import solvers
from distcat.penalties import Box
from distcat.solvers import SGD, Scaffold, TopK
from distcat.solvers.registry import BASELINES
from tests.solvers.problems import table
from tests.solvers.test_interface import lose_a_shard

pytestmark = pytest.mark.filterwarnings("ignore::distcat.ConvergenceWarning")

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs/own-methods.md").read_text("utf-8")
X, y = table()


def sigmoid_squares(w, X, y, weight, xp):
    p = 1 / (1 + xp.exp(-X @ w))
    return weight @ (p - y) ** 2, X.T @ (2 * weight * (p - y) * p * (1 - p))


CASES = {
    "badly scaled": (X * np.geomspace(1e-2, 1e3, 8) + 50, y, {"loss": "logistic", "l2": 1e-3}),
    "lasso": (X, 100 * X[:, 0] + 50 * y, {"loss": "squared", "l1": 1.0}),
    "poisson": (X, np.round(np.exp(X[:, 0])), {"loss": "poisson", "l2": 0.01}),
    "classes in a box": (
        X,
        y + (X[:, 0] > 0),
        {"loss": "multinomial", "l2": 0.01, "penalty": Box(-0.5, 0.5)},
    ),
    "non-convex sum": (X, y, {"loss": distcat.FiniteSum(sigmoid_squares, np.zeros(8)), "l2": 0.01}),
}


@pytest.mark.parametrize("case", CASES)
def test_with_its_defaults_each_removes_most_of_the_error(cluster, case):
    *arrays, options = CASES[case]
    shards = cluster.load(distcat.Dataset(*arrays), shards=3)
    best = distcat.fit(shards, **options, solver="lbfgs", tol=1e-5).objective
    results = {name: distcat.fit(shards, **options, solver=name, max_iter=10) for name in BASELINES}
    left = {name: (r.objective - best) / (r.history[0].objective - best) for name, r in results.items()}
    assert min(left.values()) > -1e-4 and max(left.values()) < 0.25, left
    assert max(left["admm"], left["katyusha"]) < 0.005, left


@pytest.fixture(scope="module")
def unlike(cluster):
    """Shards that differ in their classes, sizes and weights; and the optimum."""
    order = np.argsort(y + X[:, 0] / 4)
    parts = [distcat.Dataset(X[i], y[i], 1 + i % 2) for i in np.split(order, [50, 130])]
    shards = cluster.load(parts)
    return shards, distcat.fit(shards, "logistic", l2=0.05, tol=1e-10).objective


EXACT = {"step_size": 0.3, "batch": 200, "local_steps": 10}  # whole gradients, so that only drift is left


def test_local_sgd_drifts_where_shards_differ(unlike):
    result = distcat.fit(unlike[0], "logistic", l2=0.05, solver=solvers.LocalSGD(**EXACT), max_iter=20)
    assert result.objective > 1.001 * unlike[1]


@pytest.mark.parametrize("solver", [Scaffold(**EXACT), "admm", "katyusha"], ids=str)
def test_the_others_reach_the_optimum_there_even_after_a_shard_is_lost(unlike, solver):
    def lose(record):
        return lose_a_shard(unlike[0]) if record.iteration == 4 else None

    result = distcat.fit(unlike[0], "logistic", l2=0.05, solver=solver, callback=lose, max_iter=100)
    assert result.converged and result.history[-1].iteration > 4
    assert result.objective == pytest.approx(unlike[1], rel=1e-6)


@pytest.mark.parametrize("name", ["sgd", "adam", "local-sgd", "katyusha"])
def test_those_without_state_on_the_workers_resume_exactly(unlike, tmp_path, name):
    def objectives(max_iter, **more):
        result = distcat.fit(unlike[0], "logistic", l2=0.05, solver=name, max_iter=max_iter, **more)
        return [record.objective for record in result.history]

    objectives(2, checkpoint=tmp_path)
    assert objectives(4, checkpoint=tmp_path)[1:] == objectives(4)[3:]


def test_a_default_step_that_proves_too_long_is_halved_unless_published():
    def quartic(w, X, y, weight, xp):  # almost flat at the start
        z = X @ w
        return weight @ (z**4 / 4 - y * z), X.T @ (weight * (z**3 - y))

    data, loss = distcat.Dataset(X, y), distcat.FiniteSum(quartic, np.full(8, 0.01))
    for solver in SGD(), Scaffold(), solvers.Katyusha(batch=16):
        assert distcat.fit(data, loss, solver=solver, max_iter=16).objective < -0.05
        assert distcat.fit(data, loss, solver=solvers.published(solver), max_iter=16).status == "diverged"


@pytest.mark.parametrize("name", ["sgd", "adam", "local-sgd"])
def test_noise_near_the_start_undoes_no_iteration(name):
    result = distcat.fit(
        distcat.Dataset([[1.0], [2.0], [4.0]], [1.0, -2.0, 0.0]), "squared", solver=name, max_iter=6
    )
    assert len({record.objective for record in result.history}) > 5


def test_top_k_saves_bytes_both_ways(cluster):
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((400, 300))
    shards = cluster.load(distcat.Dataset(rows, rows[:, :40] @ rng.standard_normal(40)), shards=2)
    whole, top = (
        distcat.fit(shards, "squared", l2=0.5, solver=SGD(0.02, 20, compress), max_iter=8)
        for compress in (None, TopK(6))
    )
    sent = [result.history[-1].own.bytes - result.history[1].own.bytes for result in (whole, top)]
    assert sent[0] == 70 * 2 * 8 * 301 and sent[1] <= 70 * 2 * 12 * 12
    assert top.objective < 1.1 * whole.objective


def test_on_ray_each_repeats_the_local_fit_through_a_loss(ray_cluster, cluster):
    def coef(shards, solver):
        def lose(record):
            return lose_a_shard(shards) if record.iteration == 1 else None

        return distcat.fit(shards, "logistic", l2=0.05, solver=solver, max_iter=2, callback=lose).coef

    data = distcat.Dataset(X[:18], y[:18])
    with ray_cluster.load(data, shards=2) as shards:
        for solver in [*BASELINES, SGD(compress=TopK(2))]:
            np.testing.assert_allclose(
                coef(shards, solver), coef(cluster.load(data, shards=2), solver), atol=1e-9
            )


def test_they_use_only_the_documented_interface():
    helpers = "distcat.errors", "distcat.arrays"
    for path in (ROOT / "distcat/solvers/baselines").glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and re.match(r"distcat\.(?!solvers\.baselines)", node.module):
                assert node.module in helpers or {a.name for a in node.names} <= set(solvers.__all__), (
                    path.name
                )
            is_offered = r"(problem|shard|workers|net)(\.(penalty|shards|elastic_net))*|penalty"
            if isinstance(node, ast.Attribute) and re.fullmatch(is_offered, ast.unparse(node.value)):
                assert re.search(rf"[`.]{node.attr}[`(.]", PAGE), ast.unparse(node)


def test_the_example_solver_works_with_and_without_compression(unlike):
    own = runpy.run_path(str(ROOT / "examples/own_solver.py"))["LocalMomentum"]
    for solver in own(), own(TopK(3)):
        result = distcat.fit(unlike[0], "logistic", l2=0.05, solver=solver, max_iter=15)
        assert result.objective < 1.1 * unlike[1]


@pytest.mark.parametrize("code", re.findall(r"```python\n(.*?)```", PAGE, re.S), ids=len)
def test_the_code_in_the_manual_converges(code):
    with warnings.catch_warnings(action="error"):
        exec(code, {"distcat": distcat, "data": distcat.Dataset(*table(400, 4))})
