"""Bounds, monotone effects, groups and penalty factors by name, against a general optimiser."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import distcat
from distcat.cli import main
from distcat.errors import InputError
from distcat.penalties import ByName
from tests.data.tables.formulas.examples import load, policies

TABLE, FORMULA = policies(), "y ~ bs(age, df=4) + C(zone, reference=10) + fuel + years"
DATA, LOADED = distcat.read(TABLE, formula=FORMULA), load(TABLE, FORMULA)
AGE, ZONE, FUEL, YEARS = np.split(np.arange(13), [4, 9, 12])
SHAPES = {"monotone": {"age": "decreasing", "zone": "increasing"}, "bounds": {"years": (None, 0)}}


def optimum(l1=0.0, l2=0.0, group=0.0, factors=1.0):
    """By SLSQP, on (w, intercept, t) with t >= |w|. The group must not vanish."""

    def objective(v):
        w, residual = v[:13], LOADED.X @ v[:13] + v[13] - LOADED.y
        penalty = np.sum(factors * (l1 * v[14:] + l2 * w * w / 2)) + group * np.sqrt(3 * w[FUEL] @ w[FUEL])
        return np.mean(residual**2) / 2 + penalty

    def slack(v):
        return np.r_[
            -np.diff(v[AGE], prepend=0), np.diff(v[ZONE]), -v[YEARS], v[14:] - v[:13], v[14:] + v[:13]
        ]

    constraints = [{"type": "ineq", "fun": slack}, {"type": "eq", "fun": lambda v: v[ZONE[2]]}]
    options = {"ftol": 1e-13, "maxiter": 500}
    return minimize(objective, np.full(27, 0.1), method="SLSQP", constraints=constraints, options=options).fun


@pytest.mark.parametrize(
    ("weights", "group", "free"),
    [
        ({}, 0, ()),
        ({"l2": 0.01}, 0, ()),
        ({"l1": 0.002, "l2": 0.01}, 0.01, ()),
        ({"l1": 0.002, "l2": 0.1}, 0.01, AGE),
    ],
)
def test_they_combine(weights, group, free):
    penalty = ByName(**SHAPES, groups={"fuel": group} if group else {})
    factor = {"bs(age,df=4)": 0} if len(free) else None
    model = distcat.fit(DATA, "squared", penalty=penalty, penalty_factor=factor, tol=1e-9, **weights)
    assert model.converged
    expected = optimum(**weights, group=group, factors=~np.isin(np.arange(13), free))
    assert model.objective == pytest.approx(expected, rel=1e-6)
    rows = TABLE.iloc[[0] * 60].assign(age=np.arange(20, 80))
    assert (np.diff(model.predict(rows)) <= 1e-12).all()
    assert (np.diff(model.coef[ZONE]) >= -1e-12).all() and model.coef[ZONE[2]] == 0


def test_a_strong_group_vanishes_and_a_feature_overrides_its_column():
    bounds = {"zone=30": (0.5, 1), "zone": (-0.01, 0.01)}
    w = distcat.fit(DATA, "squared", penalty=ByName(bounds, groups={"fuel": 10})).coef
    assert not w[FUEL].any() and w[ZONE[-1]] == 0.5 and np.abs(w[ZONE[:-1]]).max() <= 0.01


def test_a_name_means_the_term_before_the_column():
    data = distcat.read(TABLE, formula="y ~ years + I(years**2)")
    w = distcat.fit(data, "squared", penalty=ByName({"years": (5, None)})).coef
    assert w[0] == 5 and w[1] < 0


@pytest.mark.parametrize("ratio", [0.0, 1.0])
def test_a_path_keeps_the_constraints(ratio):
    path = distcat.fit_path(DATA, "squared", ratio, 3, penalty=ByName(**SHAPES), folds=2, tol=1e-8)
    assert path.status == "converged"
    step = path.steps[1]
    assert step.objective == pytest.approx(optimum(step.l1, step.l2), rel=1e-6)
    assert ratio == 0 or path.steps[0].nonzero == 0


def test_the_command_line(tmp_path):
    TABLE.to_csv(train := tmp_path / "train.csv", index=False)
    flags = "--monotone age=decreasing --monotone zone=increasing --bounds years=:0 --group-lasso fuel=0.01"
    line = [str(train), "--formula", FORMULA, *flags.split(), "--l2", "0.01", "-o", str(tmp_path / "m.npz")]
    assert main(["fit", *line]) == 0
    expected = distcat.fit(DATA, "squared", l2=0.01, penalty=ByName(**SHAPES, groups={"fuel": 0.01}))
    assert_allclose(distcat.load(tmp_path / "m.npz").coef, expected.coef, atol=1e-6)


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        ({"bounds": {"yeers": (0, 1)}}, {}, "No feature or column is called 'yeers'.*'years'"),
        ({"bounds": {"years": (1, 0)}}, {}, "lower one first"),
        ({"bounds": {"years": 0}}, {}, "two numbers"),
        ({"monotone": {"age": "up"}}, {}, "increasing"),
        ({"monotone": {"zone=1": "increasing"}}, {}, "cannot be monotone"),
        ({"monotone": {"age": "increasing"}, "bounds": {"age": (None, -1)}}, {}, "Widen"),
        ({"monotone": {"fuel": "increasing"}}, {"l2": 1, "penalty_factor": {"fuel=gas": 2}}, "differ"),
        ({"groups": {"fuel": 1}, "bounds": {"fuel": (0, 1)}}, {}, "bounds other than 0"),
        ({"groups": {"fuel": 1, "fuel=gas": 1}}, {}, "shares features"),
        ({"groups": {"fuel": 1}}, {"standardize": True}, "standardize"),
    ],
)
def test_faults_are_named(given, options, message):
    with pytest.raises(InputError, match=message):
        distcat.fit(DATA, "squared", penalty=ByName(**given), **options)
