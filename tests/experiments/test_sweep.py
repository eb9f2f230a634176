"""Sweeps over real fits: what the table says, and what survives a failure or an interruption."""

import json
import runpy
import signal
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import rosen, rosen_der

import distcat
from distcat import Dataset, InputError
from distcat.data.sample import RowSample
from distcat.experiments import places
from distcat.experiments.experiment import Experiment
from distcat.experiments.results import Sweep
from distcat.experiments.sweep import sweep
from tests.data.loading import load

RANDOM = np.random.default_rng(0)
X = RANDOM.standard_normal((120, 4))
Y = X @ [1.0, -2.0, 0.5, 0.0] + RANDOM.standard_normal(120)
DATA = Dataset(X, Y)
RIDGE = {"l2": 0.1, "fit_intercept": False}
BEST = np.linalg.solve(X.T @ X / 120 + 0.1 * np.eye(4), X.T @ Y / 120)
OPTIMUM = np.mean((X @ BEST - Y) ** 2) / 2 + 0.05 * BEST @ BEST


class State(NamedTuple):
    point: object
    figures: dict


@dataclass
class Descent:
    step: float = 0.5
    mishap: object = None  # called after the second step

    def start(self, problem, x):
        return State(problem.evaluate(x)[0], {})

    def steps(self, problem, state):
        for k in range(10**6):
            if k == 2 and self.mishap:
                self.mishap()
            x = problem.penalty.prox(state.point.x - self.step * state.point.gradient, self.step)
            yield (state := self.start(problem, x))


def squares(w, X, y, weight, xp):
    residual = X @ w - y
    return weight @ residual**2 / 2, X.T @ (weight * residual)


@pytest.fixture
def fits(monkeypatch):
    """The solver and seed of each run that is really made."""
    made, run = [], Experiment.run
    monkeypatch.setattr(Experiment, "run", lambda self, *args: made.append(args[1:3]) or run(self, *args))
    return made


def test_the_table_holds_the_fits_own_histories_and_their_true_error():
    results = sweep(DATA, "squared", ["fista", "svrg"], shards=[1, 3], seeds=[0, 4], **RIDGE)
    assert results.runs["reached"].to_pylist() == [True] * 8
    assert pa.table(results) == results.table
    table = results.select(solver="svrg", shards=3, seed=4).table.to_pydict()
    with distcat.Cluster(1, "local") as cluster:
        shards, last = cluster.load(DATA, 3, seed=4), table["iteration"][-1]
        with pytest.warns(distcat.ConvergenceWarning):
            fit = distcat.fit(shards, "squared", solver="svrg", seed=4, tol=0, max_iter=last + 1, **RIDGE)
    history = fit.history[:-1]
    assert table["objective"] == [record.objective for record in history]
    for cost in ("rounds", "passes", "bytes"):
        assert table[cost] == [getattr(record.own, cost) for record in history]
        totals = np.add(table[cost], table[f"monitoring_{cost}"])
        assert_allclose(totals, [getattr(record, cost) for record in history])
    assert_allclose(table["error"], np.array(table["objective"]) / OPTIMUM - 1, atol=2e-9)
    assert table["error"][-1] <= 1e-6 < table["error"][-2]
    assert set(table["optimum_kind"]) == {"certified"}
    parts = sum(np.array(table[part]) for part in ("compute", "waiting", "communication", "driver"))
    assert_allclose(parts, table["seconds"], atol=1e-6)


def test_a_network_is_added_to_the_same_run_and_labelled(fits):
    results = sweep(DATA, "squared", "fista", latency=[0, 0.25], bandwidth=[None, 1000], **RIDGE)
    plain, *slowed = results.runs.to_pylist()
    assert len(fits) == 1 and len(slowed) == 3 and plain["simulated_seconds"] == 0
    for run in slowed:
        added = run["rounds"] * run["simulated_latency"] + run["bytes"] / (
            run["simulated_bandwidth"] or np.inf
        )
        assert run["simulated_seconds"] == pytest.approx(added) and added > 0
        assert run["seconds"] == pytest.approx(plain["seconds"] + added)
    assert results.summary().count("simulated network") == 3


def test_each_size_has_its_own_penalty_and_optimum():
    def made(rows):
        return Dataset(X[:rows], Y[:rows])

    runs = sweep(
        made, "squared", "lbfgs", rows=[40, 120], l2=lambda rows: 12 / rows, fit_intercept=False
    ).runs
    small = distcat.fit(made(40), "squared", l2=0.3, fit_intercept=False, tol=1e-10).objective
    assert runs["rows"].to_pylist() == [40, 120]
    assert_allclose(runs["optimum"], [small, OPTIMUM], rtol=1e-8)
    assert sweep(DATA, "squared", rows=50, shards=2, split=[0.5, "label"], l2=1).runs.select(
        ["rows", "split", "dirichlet"]
    ).to_pydict() == {"rows": [50, 50], "split": ["dirichlet", "label"], "dirichlet": [0.5, None]}


@pytest.mark.parametrize("memory", [None, 1e6])
def test_samples_are_exact_nested_spread_and_the_same_on_any_shards(tmp_path, memory):
    (tmp_path / "rows").write_text("".join(f"{k % 2} 1:{k}\n" for k in range(1000)))
    data = distcat.read(tmp_path / "rows", memory=memory)
    few, more = load(RowSample(data, 100), 3), load(RowSample(data, 300))
    assert set(few.X[:, 0]) == set(load(RowSample(data, 100)).X[:, 0]) < set(more.X[:, 0])
    assert few.y.mean() == pytest.approx(0.5, abs=0.05)
    assert np.bincount(few.X[:, 0].astype(int) // 250).tolist() == pytest.approx([25] * 4, abs=2)


def test_without_a_certificate_the_optimum_is_the_best_known():
    loss = distcat.FiniteSum(squares, np.zeros(4))
    parts = [Dataset(X[:30], Y[:30]), Dataset(X[30:], Y[30:])]
    table = sweep(parts, loss, {"mine": Descent()}, l2=0.1, tol=1e-4).table.to_pydict()
    assert (table["optimum_kind"][0], table["split"][0], table["status"][0]) == (
        "best known",
        "given",
        "converged",
    )
    assert table["optimum"][0] == pytest.approx(OPTIMUM) and table["optimum"][0] <= min(table["objective"])


def test_the_search_for_an_optimum_without_a_certificate_is_limited_too():
    def valley(w, X, y, weight, xp):
        return weight.sum() * rosen(w), weight.sum() * rosen_der(w)

    with distcat.Cluster(1, "local") as cluster:
        shards = cluster.load(DATA)
        sweep(shards, distcat.FiniteSum(valley, np.zeros(30)), Descent(1e-4), max_rounds=3)
        assert 30 < shards.rounds < 60


def test_an_optimum_of_zero_gives_errors_relative_to_the_start():
    table = sweep(Dataset(X, X[:, 0]), "squared", "fista", fit_intercept=False, optimum=0).table.to_pydict()
    assert_allclose(table["error"], np.array(table["objective"]) / table["objective"][0])


def test_limits_end_a_run_that_is_too_slow():
    runs = [
        sweep(DATA, "squared", Descent(1e-4), **limit, **RIDGE).runs.to_pylist()[0]
        for limit in ({"max_rounds": 7}, {"max_passes": 9})
    ]
    assert [(run["status"], run["reached"]) for run in runs] == [("max_rounds", False), ("max_passes", False)]
    assert (runs[0]["rounds"], runs[1]["passes"]) == (7, 9)


def test_the_others_go_on_when_a_run_fails_or_diverges(tmp_path, fits):
    solvers = {
        "=broken": Descent(mishap=lambda: 1 / 0),
        "wild": Descent(1e30),
        "sag": "sag",
        "sound": Descent(),
    }
    for _ in range(2):
        results = sweep(DATA, "squared", solvers, l1=0.01, l2=1e-9, folder=tmp_path)
    assert results.runs["status"].to_pylist() == ["failed", "diverged", "failed", "reached"]
    assert results.select(solver="=broken").table["iteration"].to_pylist() == [0, 1, 2]
    assert results.select(solver="sag").table["iteration"].to_pylist() == [None]
    assert "=broken failed: ZeroDivisionError" in results.summary()
    assert [solver for solver, _ in fits[4:]] == ["=broken", "sag"]  # only failures are tried again
    assert "'=broken" in (tmp_path / "sweep-runs.csv").read_text()
    with pytest.raises(ZeroDivisionError):
        sweep(DATA, "squared", solvers["=broken"], **RIDGE)


def test_workers_that_cannot_be_had_fail_only_their_own_runs(monkeypatch):
    start = places.Cluster.__init__

    def at_most_two(self, workers, runtime, threads=None):
        if workers > 2:
            raise distcat.ClusterError("Too many.")
        start(self, workers, runtime, threads=threads)

    monkeypatch.setattr(places.Cluster, "__init__", at_most_two)
    monkeypatch.setattr("distcat.runtime.local.usable_cores", lambda: 4)
    results = sweep(DATA, "squared", workers=[1, 2, 3], cluster={"runtime": "local"}, **RIDGE)
    assert results.runs["status"].to_pylist() == ["reached", "reached", "failed"]
    assert results.runs["threads"].to_pylist() == [2, 2, None]  # and not 4 for the lone worker


def test_an_interrupted_sweep_returns_its_runs_and_resumes(tmp_path, fits, monkeypatch):
    arguments = {"solvers": ["fista", "svrg"], "seeds": 2, "shards": 2, "folder": tmp_path, **RIDGE}
    with monkeypatch.context() as patch:
        fit = Experiment._fit

        def interrupting(self, shards, **options):
            if len(fits) == 3:
                signal.raise_signal(signal.SIGINT)
            return fit(self, shards, **options)

        patch.setattr(Experiment, "_fit", interrupting)
        first = sweep(DATA, "squared", **arguments)
    assert not first.complete and len(first.runs) == 2
    whole = sweep(DATA, "squared", **arguments)
    assert whole.complete and fits[3:] == [("fista", 1), ("svrg", 1)]
    assert whole.select(seed=0).table == first.table
    assert (
        Sweep.open(tmp_path).table
        == whole.table
        == pyarrow.parquet.read_table(tmp_path / "sweep-history.parquet")
    )
    wider = sweep(DATA, "squared", **arguments | {"shards": [1, 2], "latency": [0, 1]})
    assert len(fits) == 5 + 4 and wider.select(shards=2, latency=0).table == whole.table


def test_a_different_experiment_uses_no_stored_run(tmp_path, fits):
    def scaled(factor):
        return distcat.FiniteSum(
            lambda w, X, y, s, xp: squares(w, X, factor * y, s, xp), np.zeros(4), convex=True
        )

    def same():
        return {
            "data": Dataset(X.copy(), Y),
            "loss": scaled(1),
            "solvers": {"a": Descent()},
            "l2": 0.1,
            "tol": 0.01,
        }

    changes = [
        {},
        {"data": Dataset(X, np.r_[Y[:-1], 0])},
        {"data": Dataset(X[::-1], Y[::-1])},
        {"data": Dataset(X, Y, np.arange(120))},
        {"loss": scaled(2)},
        {"solvers": {"a": Descent(0.4)}},
        {"solvers": {"a": {"solver": Descent(), "max_iter": 2}}},
        {"l2": 0.2},
        {"tol": 0.02},
        {"max_rounds": 4},
        {"optimum": 0.5},
        {"shards": 2},
        {"seeds": [1]},
        {"cluster": {"threads": 7}},
    ]
    for count, change in enumerate(changes, 1):
        sweep(**same() | change, folder=tmp_path)
        assert len(fits) == count, change
    sweep(**same() | {"solvers": {"renamed": Descent()}}, folder=tmp_path)
    assert len(fits) == len(changes)


def test_damaged_and_newer_files(tmp_path, fits):
    sweep(DATA, "squared", folder=tmp_path, **RIDGE)
    for file in (tmp_path / "runs").iterdir():
        file.write_bytes(file.read_bytes()[:40])
    assert sweep(DATA, "squared", folder=tmp_path, **RIDGE).runs["reached"].to_pylist() == [True]
    assert len(fits) == 2
    stored = json.loads((tmp_path / "sweep.json").read_text())
    for change, message in ({"version": 2}, "Upgrade distcat"), ({"content": {}}, "is damaged"):
        (tmp_path / "sweep.json").write_text(json.dumps(stored | change))
        with pytest.raises(InputError, match=message):
            Sweep.open(tmp_path)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"solvers": ["fista", "fista"]}, "Two solvers are called 'fista'"),
        ({"solvers": "nope"}, "Unknown solver"),
        ({"solvers": {"a": {"l2": 1}}}, "l2 must be the same for every solver"),
        ({"solvers": []}, "empty list"),
        ({"seed": 1}, "Give seeds"),
        ({"l3": 1}, "neither does fit"),
        ({"l2": -1}, "l2 must"),
        ({"workers": [1, 0]}, "workers=0 is not a count"),
        ({"latency": -1}, "latency must"),
        ({"split": "odd"}, "split 'odd' is unknown"),
        ({"grids": [{"solvers": 1}]}, "no axis 'solvers'"),
        ({"cluster": {"workers": 2}}, "cluster must be"),
        ({"rows": 121}, "has 120 rows, not 121"),
        ({"rows": [10, 20], "optimum": 1}, "its own optimum"),
        ({"data": [DATA, DATA], "shards": 3}, "list of data sets is the shards"),
        ({"data": lambda rows: DATA}, "give rows too"),
    ],
)
def test_bad_arguments_are_refused_before_any_run(arguments, message, fits):
    with pytest.raises(InputError, match=message):
        sweep(**{"data": DATA, "loss": "squared"} | arguments)
    assert not fits


def test_the_example_s_method_on_ray_and_unlike_shards(ray_cluster):
    mine = runpy.run_path(str(Path(__file__).parents[2] / "examples/compare_methods.py"))["LocalMomentum"]()
    [run] = sweep(DATA, "squared", mine, cluster=ray_cluster, shards=3, split=0.3, **RIDGE).runs.to_pylist()
    assert (run["solver"], run["runtime"], run["workers"], run["reached"]) == (
        "LocalMomentum",
        "ray",
        2,
        True,
    )
    # Two rounds an iteration, after the survey and the step size; evaluating its iterates is not charged.
    assert run["rounds"] == 2 + 2 * run["iteration"] and run["monitoring_rounds"] > run["iteration"]


def test_a_stored_sweep_of_version_1_opens():
    table = distcat.Sweep.open(Path(__file__).parent / "sweep-v1").table
    assert table["shards"].to_pylist() == [1, 1, 2, 2] and table["rounds"].to_pylist() == [2, 3, 2, 3]
    assert_allclose(table["objective"], [0.5859375, 0.0734289617486] * 2)
