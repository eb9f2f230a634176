"""L-BFGS on finite sums, against SciPy's."""

from dataclasses import replace
from itertools import islice, pairwise

import numpy as np
import pytest
from scipy.optimize import minimize, rosen, rosen_der

import distcat
from distcat.penalties import Box
from distcat.solvers import Function, iterate
from tests.problems.sums import classes, ratings, sharded, softmax


def softmax_sum():
    return distcat.FiniteSum(softmax, np.zeros((12, 3)), convex=True, minimum=0.0), *classes()


def by_scipy(loss, X, y, l2, l1=0.0, penalty=None):
    """The objective at each evaluation. With L1, x is the difference of two non-negative halves."""
    layout, values = loss.layout, []
    x, size = layout.flatten(loss.start, "start"), layout.size

    def objective(z):
        x, slope = z[:size] - z[size:] if l1 else z, np.zeros(size)
        value, gradient = loss.function(layout.unflatten(x), X, y, np.full(len(y), 1 / len(y)), np)
        layout.add(slope, layout.gradient(gradient))
        values.append(value + l2 * x @ x / 2 + l1 * z.sum())
        return values[-1], np.append(l1 + slope + l2 * x, l1 - slope - l2 * x) if l1 else slope + l2 * x

    bounds = [(0, None)] * 2 * size if l1 else penalty and [(penalty.lower, penalty.upper)] * size
    start = np.maximum(np.append(x, -x), 0) if l1 else x
    minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-14, "gtol": 0})
    return np.array(values)


@pytest.mark.parametrize("problem", [softmax_sum, ratings])
@pytest.mark.parametrize("terms", [{}, {"l1": 1e-3}, {"penalty": Box(-1.2, 1.5)}], ids=["l2", "l1", "box"])
def test_it_needs_about_as_many_evaluations_as_scipy_and_the_same_rounds_on_eight_shards(problem, terms):
    loss, X, y = problem()
    theirs, reached = by_scipy(loss, X, y, 1e-3, **terms), []
    target = theirs.min() * (1 + 1e-6)
    for count in (1, 8):
        with sharded(distcat.Dataset(X, y), count) as shards:
            result = distcat.fit(shards, loss, l2=1e-3, solver="lbfgs", **terms)
        assert result.converged and result.objective == pytest.approx(theirs.min(), rel=1e-6)
        reached.append(next(record for record in result.history if record.objective <= target))
    assert reached[0].passes <= 1.25 * (np.argmax(theirs <= target) + 1)
    assert reached[1].rounds == pytest.approx(reached[0].rounds, rel=0.05)


@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e8])
def test_every_step_meets_wolfes_conditions_in_any_units(unit):
    start = np.array([-1.2, 1.0, -0.5]) * unit
    function = Function(lambda x: rosen(x / unit), lambda x: rosen_der(x / unit) / unit, start, convex=False)
    points = [state.point for state in islice(iterate("lbfgs", function), 60)]
    assert points[-1].objective < 1e-20
    for old, new in pairwise(point for point in points if point.objective > 1e-10):
        before, after = old.gradient @ (new.x - old.x), new.gradient @ (new.x - old.x)
        assert new.loss - old.loss <= 1e-4 * before < 0 and after >= 0.9 * before


def test_it_steps_back_from_where_the_function_is_undefined():
    def barrier(x):
        return 100 * x.sum() - np.log(x).sum() if (x > 0).all() else np.nan

    states = iterate("lbfgs", Function(barrier, lambda x: 100 - 1 / x, [0.2, 0.05]))
    np.testing.assert_allclose(list(islice(states, 30))[-1].point.x, 0.01, rtol=1e-6)


def test_a_search_that_has_failed_is_not_paid_for_again():
    loss, X, y = softmax_sum()
    uphill = replace(loss, function=lambda *given: (softmax(*given)[0], -softmax(*given)[1]), convex=False)
    with pytest.warns(distcat.ConvergenceWarning, match="stalled"):
        result = distcat.fit(distcat.Dataset(X, y), uphill, solver="lbfgs")
    assert result.rounds < 100
