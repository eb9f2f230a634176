"""What `auto` does with a finite sum."""

from dataclasses import replace

import numpy as np
import pytest

import distcat
from distcat.penalties import MCP, GroupLasso, NonNegative
from tests.problems.sums import regression, sharded, squares

SQUARES = distcat.FiniteSum(squares, np.zeros(30), convex=True, minimum=0.0)


def many_rows(spread, rows=30_000):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((rows, 30)) * np.geomspace(1, 1 / spread, 30)
    return distcat.Dataset(X, X @ rng.standard_normal(30) + rng.standard_normal(rows))


def passes(data, loss=SQUARES, **options):
    """Of auto, as a share of L-BFGS's; and its result."""
    result, yardstick = (distcat.fit(data, loss, solver=name, **options) for name in ("auto", "lbfgs"))
    assert result.converged and result.objective == pytest.approx(yardstick.objective, rel=1e-6)
    return result.passes / yardstick.passes, result


@pytest.mark.parametrize("terms", [{}, {"l1": 1e-3}, {"penalty": NonNegative()}], ids=["l2", "l1", "box"])
def test_epochs_take_over_where_rows_are_many_and_lbfgs_is_slow(terms):
    share, result = passes(many_rows(30), l2=1e-5, **terms)
    assert result.settings["method"] == "lbfgs+svrg" and share < 0.6
    assert (result.parameters == 0).any() == bool(terms)


def test_an_easy_problem_is_left_to_lbfgs():
    share, result = passes(many_rows(2), l2=1e-3)
    assert result.settings["method"] == "lbfgs" and share == 1


def test_epochs_that_fail_cost_little():
    """Shards that each have their own columns make poor epochs."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((32_000, 30)) * np.geomspace(1, 0.01, 30)
    X[:16_000, ::2] *= 0.01
    X[16_000:, 1::2] *= 0.01
    with sharded(distcat.Dataset(X, X.sum(axis=1) + rng.standard_normal(len(X))), 2, shuffle=False) as shards:
        share, result = passes(shards, l2=1e-5)
    assert any(record.figures.get("epoch") for record in result.history) and share < 1.25


def test_a_resumed_race_takes_the_same_steps(tmp_path):
    data, options = many_rows(30), {"l2": 1e-5, "tol": 1e-9}
    whole = distcat.fit(data, SQUARES, **options)
    second_epoch = [record.iteration for record in whole.history if record.figures.get("epoch")][1]
    with pytest.warns(distcat.ConvergenceWarning):
        distcat.fit(data, SQUARES, max_iter=second_epoch - 1, checkpoint=tmp_path, **options)
    assert np.array_equal(
        distcat.fit(data, SQUARES, checkpoint=tmp_path, **options).parameters, whole.parameters
    )


@pytest.mark.parametrize(
    ("convex", "penalty", "method"),
    [
        (False, NonNegative(), "lbfgs"),
        (True, GroupLasso(0.1, range(6)), "catalyst-svrg"),
        (True, MCP(0.1), "4wd-catalyst"),
    ],
)
def test_few_rows_and_other_penalties(convex, penalty, method):
    loss = replace(SQUARES, start=np.zeros(6), convex=convex)
    result = distcat.fit(distcat.Dataset(*regression()), loss, l2=0.1, penalty=penalty)
    assert result.converged and result.settings["method"] == method
