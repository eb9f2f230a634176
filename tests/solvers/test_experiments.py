"""The benchmarks' orderings, on fewer starts and one condition number."""

import numpy as np
import pytest
from click.testing import CliRunner

from benchmarks import catalyst, momentum
from distcat.solvers import RWAPG


def medians(instance):
    return [momentum.median_iterations(runs) for runs in momentum.compare(instance).values()]


@pytest.mark.parametrize("size", [256, 1024])
def test_on_the_quadratic_estimating_mu_beats_being_told_too_small_a_one(size):
    v_fista, m_fista, free = medians(momentum.quadratic(size, starts=3, seed=0))
    assert free < m_fista < v_fista < np.inf


def test_the_estimate_of_mu_nears_the_least_eigenvalue_that_matters():
    instance = momentum.quadratic(256, starts=1, seed=0)
    run = momentum.measure(instance, RWAPG(L=1.0, mu="estimate"), instance.starts[0], 1000)
    assert 1 / 255 <= run.mu[-1] <= 3 / 255


def test_on_the_lasso_m_fista_beats_v_fista():
    v_fista, m_fista, free = medians(momentum.lasso(64, 128, starts=1, seed=0))
    assert m_fista < v_fista < np.inf
    assert free < np.inf


@pytest.mark.parametrize("name", ["svrg", "miso"])
def test_catalyst_saves_passes_on_an_ill_conditioned_problem(cluster, name):
    solvers = [name, f"catalyst-{name}"]
    passes = catalyst.passes(catalyst.race(cluster.load(catalyst.digits()), "logistic", 300, solvers, 600))
    assert passes[f"catalyst-{name}"] < 0.9 * passes.get(name, 600)


def test_the_commands_take_a_users_file_and_solver(tmp_path):
    rows = np.random.default_rng(0).standard_normal((50, 3))
    np.savetxt(tmp_path / "rows.csv", rows, delimiter=",", header="a,b,y", comments="")
    shared = ["--solver", "distcat.solvers:ChambolleDossal", "--out", str(tmp_path)]
    data = [str(tmp_path / "rows.csv"), "--target", "y", "--loss", "squared"]
    for command, arguments in (
        (momentum.main, ["--starts", "1", "--max-iter", "5", "--l1", "30"]),
        (catalyst.main, [*data, "--max-passes", "9"]),
    ):
        result = CliRunner().invoke(command, [*arguments, *shared], catch_exceptions=False)
        assert result.exit_code == 0, result.output
        assert "| distcat.solvers:ChambolleDossal |" in result.output
    assert len(list(tmp_path.glob("*.png"))) == 5
