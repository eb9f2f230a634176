from pathlib import Path

import numpy as np
import pytest

OWN = """
import distcat

def squares(w, X, y, weight, xp):
    return weight @ (X @ w - y) ** 2 / 2, X.T @ (weight * (X @ w - y))

loss = distcat.FiniteSum(squares, [0.0, 0.0], convex=True)
"""


@pytest.fixture
def files(run):
    rows = np.random.default_rng(0).standard_normal((60, 3))
    for name, own in ("a.csv", rows[:20]), ("b.csv", rows[20:]):
        np.savetxt(name, own, delimiter=",", header="u,v,y", comments="")
    return "a.csv b.csv"


def test_a_sweep_writes_its_tables_and_resumes(run, files):
    line = (
        f"sweep {files} -o out --loss squared --l2 0.1 --solver lbfgs,fista --shards 2 --rows 5e1 --seeds 3,"
    )
    line += " --latency 0,10ms --bandwidth 8Mbit --penalty-factor u=2 --figures none"
    first, again = run(line), run(line + " --json")
    assert "simulated network" in first.out and "(stored)" not in first.err
    assert again.err.count("(stored)") == 2
    found = {
        (r["rows"], r["seed"], r["simulated_latency"], r["simulated_bandwidth"]) for r in again.json["runs"]
    }
    assert found == {(50, 3, 0, 1e6), (50, 3, 0.01, 1e6)}
    assert {"sweep.json", "sweep-history.parquet", "sweep-runs.csv"} < {p.name for p in Path("out").iterdir()}


def test_a_users_sum_on_the_given_shards_with_a_solver_that_fails(run, files):
    pytest.importorskip("matplotlib")
    Path("swept_sum.py").write_text(OWN)
    found = run(
        f"sweep {files} -o out --loss swept_sum:loss --l2 1 --split given --solver lbfgs,sdca --json", 3
    ).json
    assert [(r["shards"], r["status"]) for r in found["runs"]] == [(2, "reached"), (2, "failed")]
    assert found["figures"] == ["error.png", "time.png"] and Path("out/error.png").stat().st_size


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--latency 10", "such as 10ms"),
        ("--rows 1.5", "not a whole number"),
        ("--split given,label", "each DATA is a shard"),
        ("--wait 3", "need --workers"),
        ("--rows 5,6 --optimum 1", "Drop --optimum"),
    ],
)
def test_bad_flags(run, files, flags, message):
    assert message in run(f"sweep {files} -o out --loss squared --figures none {flags}", 2).err
