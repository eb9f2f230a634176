"""NAPG's bound under a line search, and what SNAPG does and does not do."""

from itertools import pairwise

import numpy as np
import pytest

import distcat
from distcat.arrays import soft
from distcat.solvers import NAPG, RWAPG, SNAPG, open_problem
from distcat.solvers.gradient import napg
from distcat.solvers.momentum import next_alpha
from tests.solvers.problems import assert_below, assert_same, iterates, quadratic, run


def check_energy(case, solver, rho=1.0):
    states = case.run(solver)[1:]
    E = np.array(
        [case.error(s.point.x) + s.L * s.alpha**2 * np.sum((s.v - case.optimum) ** 2) / 2 for s in states]
    )
    assert_below(E[0], states[0].L * case.R**2 / 2)
    assert_below(E[1:], max(1, rho) * (1 - np.array([s.alpha for s in states[1:]])) * E[:-1])
    return states


@pytest.mark.parametrize("l1", [0.0, 0.02])
@pytest.mark.parametrize("mu", [0.0, 1e-3])
@pytest.mark.parametrize("shrink", [1.0, 0.9])
def test_the_energy_falls_however_l_moves(l1, mu, shrink):
    case = quadratic(l1=l1)
    states = check_energy(case, NAPG(L=0.01, mu=mu, shrink=shrink))
    L, k = np.array([s.L for s in states]), np.arange(1, len(states) + 1)
    assert (np.diff(L) > 0).any()
    assert (np.diff(L) < 0).any() == (shrink < 1)
    assert_below(
        [case.error(s.point.x) for s in states], 2 * np.maximum.accumulate(L) * case.R**2 / (k + 1) ** 2
    )
    for before, after in pairwise(states):
        assert_same(after.alpha, next_alpha(before.alpha**2 * before.L / after.L, mu / after.L))


@pytest.mark.parametrize("rho", [0.8, 1.5])
def test_a_factor_rho_costs_at_most_itself(monkeypatch, rho):
    monkeypatch.setattr(napg, "next_alpha", lambda c, q: next_alpha(rho * c, q))
    check_energy(quadratic(), NAPG(L=0.01, mu=1e-3), rho)
    if rho > 1:
        with pytest.raises(AssertionError, match="over its bound"):
            check_energy(quadratic(), NAPG(L=0.01, mu=1e-3))


def test_with_a_fixed_l_it_is_rwapg():
    case = quadratic(l1=0.02)
    assert_same(iterates(case.run(NAPG(1.0, 1e-3, 1.0))), iterates(case.run(RWAPG(L=1.0, mu=1e-3))))


class LeastSquares:
    def __init__(self, noise, rows=40):
        rng = np.random.default_rng(0)
        self.X = rng.standard_normal((rows, 10)) * np.geomspace(0.1, 1, 10)
        self.y = self.X @ np.ones(10) + noise * rng.standard_normal(rows)
        self.data = distcat.Dataset(self.X, self.y)
        self.optimum = np.linalg.lstsq(self.X, self.y)[0]
        self.Lm = (self.X**2).sum(axis=1).max()

    def error(self, x):
        return np.mean((self.X @ (x[:10] - self.optimum)) ** 2) / 2

    def open(self, cluster, shards=1, l1=0.0):
        return open_problem(cluster.load(self.data, shards=shards), "squared", l1, fit_intercept=False)


def test_snapg_on_all_rows_is_napg(cluster):
    with LeastSquares(0.3).open(cluster, 3, l1=0.01) as problem:
        assert_same(iterates(run(SNAPG("fixed", 40), problem, 30)), iterates(run(NAPG(), problem, 30)))


@pytest.mark.parametrize("noise", [0.0, 0.3])
def test_single_samples_diverge_even_with_zero_residual_and_the_fit_says_so(cluster, noise):
    shards = cluster.load(LeastSquares(noise).data)
    with pytest.warns(distcat.ConvergenceWarning, match="diverged"):
        result = distcat.fit(shards, "squared", fit_intercept=False, solver=SNAPG("fixed", 1), scale=False)
    assert result.status == "diverged"
    assert result.objective <= result.history[0].objective


def test_an_svrg_gradient_alone_would_not_save_it():
    case, rng = LeastSquares(0.3), np.random.default_rng(0)
    X, alpha = case.X, 1.0
    x = v = np.zeros(10)
    for _ in range(40):
        snapshot, gradient = x, X.T @ (X @ x - case.y) / len(X)
        for row in rng.choice(X, len(X)):
            y = alpha * v + (1 - alpha) * x
            z = y - (row * (row @ (y - snapshot)) + gradient) / case.Lm
            x, v, alpha = z, x + (z - x) / alpha, next_alpha(alpha**2, 0.0)
    assert case.error(x) > 1e3 * case.error(np.zeros(10))


@pytest.mark.parametrize("shards", [1, 3])
def test_a_growing_batch_meets_napgs_bound_once_it_is_whole(cluster, shards):
    case = LeastSquares(0.3)
    with case.open(cluster, shards) as problem:
        states = run(SNAPG(batch=1), problem, 80)
    whole = next(i for i, s in enumerate(states) if s.figures["batch"] == 40)
    assert all(s.figures["batch"] == min(40, np.ceil(1.1**s.samples)) for s in states)
    first, *later = states[whole:]
    assert first.k == 0
    assert first.point.objective <= states[0].point.objective
    distance, L = np.sum((first.point.x[:10] - case.optimum) ** 2), max(s.L for s in later)
    assert_below([case.error(s.point.x) for s in later], [2 * L * distance / (s.k + 1) ** 2 for s in later])


def test_the_variance_reduced_variant_follows_its_recurrence(cluster):
    case, l1 = LeastSquares(0.3), 0.01
    with open_problem(cluster.load(case.data, shuffle=False), "squared", l1, fit_intercept=False) as problem:
        states = run(SNAPG("variance-reduced", 1), problem, 3)
    x = v = np.zeros(10)
    for s in (1, 2, 3):
        a, gradient, vs = 2 / (s + 4), case.X.T @ (case.X @ x - case.y) / 40, []
        eta = 1 / (4 * case.Lm * a)
        for number in range(80 * (s - 1), 80 * s):
            [row] = case.X[np.random.default_rng([0, number]).choice(40, 1, replace=False)]
            v = soft(v - eta * (row * (row @ (a * (v - x))) + gradient), eta * l1)
            vs.append(v)
        x = a * np.mean(vs, axis=0) + (1 - a) * x
        assert_same(states[s].point.x[:10], x)


def test_the_variance_reduced_variant_meets_its_bound_in_the_mean(cluster):
    case, errors = LeastSquares(0.3), []
    with case.open(cluster, 2) as problem:
        for problem.seed in range(3):
            errors.append([case.error(x) for x in iterates(run(SNAPG("variance-reduced", 1), problem, 10))])
    top = 15 * errors[0][0] + 8 * case.Lm * (case.optimum @ case.optimum) / 80
    assert_below(np.mean(errors, axis=0), top / (np.arange(11) + 4) ** 2)
