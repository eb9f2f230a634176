"""R-WAPG: its forms agree, and its bound and those of its special cases hold at every step."""

from itertools import pairwise

import numpy as np
import pytest

from distcat import InputError
from distcat.solvers import RWAPG, ChambolleDossal, Constant, Function, Relaxed
from distcat.solvers.gradient import line_search, rwapg
from distcat.solvers.momentum import next_alpha, theta
from tests.solvers.problems import (
    Wandering,
    alphas,
    assert_below,
    assert_same,
    energies,
    flat,
    iterates,
    quadratic,
    relaxations,
    run,
)

STEPS = 120
K = np.arange(1, STEPS + 1)
SCHEDULES = [
    Relaxed(),
    Relaxed(0.3),
    Relaxed(0.5, 0.9),
    Relaxed(rho=1.2),
    Constant(0.1),
    ChambolleDossal(),
    Wandering(),
]


@pytest.fixture(params=[0.0, 0.02], ids=["smooth", "l1"])
def case(request):
    return quadratic(l1=request.param)


def errors(case, solver):
    return np.array([case.error(x) for x in iterates(case.run(solver))[1:]])


def coefficients(states):
    """Each theta_k, read off the points."""
    steps = np.diff(iterates(states), axis=0)
    return [(s.y.x - s.point.x) @ step / (step @ step) for s, step in zip(states[1:], steps, strict=True)]


def fista_t(count):
    t = [1.0]
    for _ in range(count):
        t.append((1 + np.sqrt(1 + 4 * t[-1] ** 2)) / 2)
    return np.array(t)


def check_bound(case, schedule, mu, form="momentum"):
    xs = iterates(case.run(RWAPG(schedule, form, L=1.0, mu=mu)))
    assert_below(*energies(case, xs, alphas(schedule, mu, STEPS), 1.0, mu))


@pytest.mark.parametrize("c", [1e-18, 1e-4, 0.3, 1.0, 1e12])
@pytest.mark.parametrize("q", [0.0, 1e-6, 0.5])
def test_next_alpha_solves_its_equation_without_cancelling(c, q):
    a = next_alpha(c, q)
    assert q <= a < 1
    assert a * (a + c) == pytest.approx(c + q * a, rel=1e-14)


@pytest.mark.parametrize("q", [0.0, 0.01])
def test_alphas_and_relaxations_give_each_other_and_the_same_theta(q):
    a = alphas(Wandering(), q, 30)
    for alpha, following, rho in zip(a, a[1:], relaxations(a, q), strict=False):
        assert_same(next_alpha(rho * alpha**2, q), following)
        assert_same(theta(alpha, following, q), rho * alpha * (1 - alpha) / (rho * alpha**2 + following))
        assert_same(following * (following - q) / (1 - following), rho * alpha**2)


def test_the_proximal_gradient_inequality(case):
    for state in case.run(RWAPG(L=1.0), 30)[:-1]:
        y = state.y.x
        G = y - case.T(y)
        for x in (case.optimum, state.point.x, y, -y):
            assert_below(
                case.F(case.T(y)) + G @ (x - y) + G @ G / 2 + case.mu * (x - y) @ (x - y) / 2, case.F(x)
            )


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("mu", [0.0, 1e-3])
def test_the_four_forms_agree_and_meet_the_bound(case, schedule, mu):
    first, *others = (case.run(RWAPG(schedule, form, L=1.0, mu=mu), 40) for form in rwapg.FORMS)
    for states in others:
        assert_same(iterates(states), iterates(first))
        assert_same([s.y.x for s in states], [s.y.x for s in first])
        assert_same([s.v for s in states], [s.v for s in first])
    assert_same(iterates(first)[1:], [case.T(s.y.x) for s in first[:-1]])
    check_bound(case, schedule, mu)


def test_the_forms_still_agree_while_the_line_search_raises_l(case):
    runs = [case.run(RWAPG(form=form, L=0.01, mu=case.mu), 40) for form in rwapg.FORMS]
    assert runs[0][1].L < runs[0][-1].L <= 2
    for states in runs[1:]:
        assert_same(iterates(states), iterates(runs[0]))


@pytest.mark.parametrize("factor", [0.0, 0.99, 1.05])
def test_a_wrong_momentum_coefficient_breaks_the_bound(monkeypatch, factor):
    case = flat() if factor < 1 else quadratic()
    check_bound(case, Relaxed(), case.mu)
    monkeypatch.setattr(rwapg, "theta", lambda *given: factor * theta(*given))
    with pytest.raises(AssertionError, match="over its bound"):
        check_bound(case, Relaxed(), case.mu)


def test_a_valid_schedule_need_not_converge():
    class Vanishing:
        def first(self, q):
            return 1.0

        def next(self, k, alpha, q):
            return 0.5 if k % 2 else 1e-3

    case = quadratic()
    assert errors(case, RWAPG(Vanishing(), L=1.0, mu=0.0))[-1] > case.D0
    xs = iterates(case.run(RWAPG(Vanishing(), L=1.0, mu=0.0), 6))
    assert_below(*energies(case, xs, alphas(Vanishing(), 0.0, 6), 1.0, 0.0))


def test_fista(case):
    solver, t = RWAPG(L=1.0, mu=0.0), fista_t(STEPS)
    states = case.run(solver)
    assert_same([s.alpha for s in states], 1 / t)
    assert_same(coefficients(states), (t[:-1] - 1) / t[1:])
    assert_below(errors(case, solver), 2 * case.R**2 / (K + 1) ** 2)


@pytest.mark.parametrize("d", [2, 3, 7.5])
def test_chambolle_dossal(case, d):
    solver, k = RWAPG(ChambolleDossal(d), L=1.0, mu=0.0), K - 1
    states = case.run(solver)
    rho = relaxations(np.array([s.alpha for s in states]), 0.0)
    assert_same(rho, (k + d) ** 2 / ((k + 1) * (k + d + 1)))
    assert rho.min() >= 1
    assert_same(coefficients(states), k / (k + d + 1))
    assert_below(errors(case, solver), (d / (k + d)) ** 2 * case.R**2 / 2)


def test_v_fista(case):
    solver, a = RWAPG(Constant(), L=1.0, mu=case.mu), np.sqrt(case.mu)
    assert_same(relaxations(alphas(Constant(), case.mu, 3), case.mu), 1.0)
    assert_same(coefficients(case.run(solver)), (1 - a) / (1 + a))
    assert_below(errors(case, solver), (1 - a) ** K * (case.D0 + case.mu * case.R**2 / 2))


@pytest.mark.parametrize("a", [0.005, 0.1, 0.9])
def test_any_constant_alpha(case, a):
    q = case.mu
    assert_same(relaxations(alphas(Constant(a), q, 3), q), (a - q) / (a * (1 - a)))
    first = (1 - a) * case.D0 + a * (a - q) * case.R**2 / 2
    assert_below(errors(case, RWAPG(Constant(a), L=1.0, mu=q)), max(1 - a, 1 - q / a) ** (K - 1) * first)


def test_an_l2_penalty_counts_as_part_of_f():
    case, l2 = quadratic(), 0.05
    apart = Function(case.f, case.gradient, case.x0, l2=l2)
    within = Function(lambda x: case.f(x) + l2 * x @ x / 2, lambda x: case.gradient(x) + l2 * x, case.x0)
    assert_same(iterates(run(RWAPG(L=1.0), apart, 40)), iterates(run(RWAPG(L=1 + l2, mu=l2), within, 40)))


@pytest.mark.parametrize("L", [1.0, 1e-3])
def test_m_fista_never_rises_and_keeps_fistas_bound(L):
    case, t = quadratic(0.03, 0.02), fista_t(STEPS)
    states = case.run(RWAPG(L=L, mu=0.0, monotone=True))
    assert (np.diff([s.point.objective for s in states]) <= 0).all()
    assert np.diff([s.point.objective for s in case.run(RWAPG(L=L, mu=0.0))]).max() > 1e-8
    assert_below([case.error(s.point.x) for s in states[1:]], 2 * states[-1].L * case.R**2 / (K + 1) ** 2)
    for k, (before, after) in enumerate(pairwise(states)):
        z, x = case.T(before.y.x, after.L), after.point.x
        assert_same(after.y.x, x + t[k] / t[k + 1] * (z - x) + (t[k] - 1) / t[k + 1] * (x - before.point.x))


def test_free_rwapg_follows_its_recurrence(case):
    states = case.run(RWAPG(L=1.0, mu="estimate"), 40)
    assert (states[0].mu, states[0].alpha) == (0.5, 1.0)
    for before, after, coefficient in zip(states, states[1:], coefficients(states), strict=False):
        a, move = before.alpha, after.y.x - before.y.x
        assert_same(after.alpha, next_alpha(a * a, before.mu / after.L))
        assert_same(coefficient, a * (1 - a) / (a * a + after.alpha))
        assert_same(after.mu, min(before.mu / 2 + move @ case.H @ move / (2 * move @ move), after.L / 2))


def small_residual_lasso():
    A = np.random.default_rng(1).standard_normal((40, 10))
    b = A @ (-1.0) ** np.arange(10)
    problem = Function(
        lambda x: (A @ x - b) @ (A @ x - b) / 2, lambda x: A.T @ (A @ x - b), np.zeros(10), l1=1e-3
    )
    return problem, np.linalg.norm(A, 2) ** 2


@pytest.mark.parametrize(
    "solver", [RWAPG(L=1.0, mu="estimate"), RWAPG(L=1.0, monotone=True), "napg"], ids=str
)
def test_the_guards_hold_long_after_convergence(solver):
    problem, L = small_residual_lasso()
    states = run(solver, problem, 600)
    assert max(s.L for s in states) <= 2.2 * L
    assert states[-1].L >= L / 100
    assert all(0 <= s.figures.get("mu", 0) <= s.L / 2 for s in states)
    assert states[-1].point.objective == pytest.approx(min(s.point.objective for s in states), rel=1e-12)


def test_the_test_on_values_alone_would_let_l_explode(monkeypatch):
    def by_values_alone(u, y):
        divergence = u.loss - y.loss - y.gradient @ (u.x - y.x)
        return None if abs(divergence) <= 16 * y.epsilon * (u.loss + y.loss) else divergence

    monkeypatch.setattr(line_search, "bregman", by_values_alone)
    problem, L = small_residual_lasso()
    assert run(RWAPG(L=1.0, mu="estimate"), problem, 600)[-1].L > 100 * L


def test_without_any_guard_free_rwapg_breaks_down(monkeypatch):
    for module in (line_search, rwapg):
        monkeypatch.setattr(module, "bregman", lambda u, y: u.loss - y.loss - y.gradient @ (u.x - y.x))
    with np.errstate(all="ignore"), pytest.raises(InputError, match="nan"):
        run(RWAPG(L=1.0, mu="estimate"), small_residual_lasso()[0], 600)


@pytest.mark.filterwarnings("ignore:overflow")
def test_a_step_that_overflows_is_a_failed_trial():
    problem = Function(lambda x: np.cosh(x).sum(), np.sinh, [3.0, -2.0])
    assert_same(run(RWAPG(L=1e-6, restart=True), problem, 150)[-1].point.x, 0.0)


def test_restarts_give_a_linear_rate_without_mu():
    case = quadratic(1e-2)
    plain, restarted = (case.run(RWAPG(L=1.0, mu=0.0, restart=r), 200)[-1] for r in (False, True))
    assert restarted.restarts > 0
    assert case.error(restarted.point.x) < 1e-5 * case.error(plain.point.x)


def test_l_is_found_and_its_cost_is_counted():
    problem = quadratic().problem()
    assert 0.95 <= problem.smoothness() <= 1.1
    spent = problem.passes
    problem.smoothness()
    assert 3 <= spent == problem.passes
