"""What every named solver must do, and how a solver is named."""

import copy
import pickle
import re
import sys
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
from sklearn.linear_model import ElasticNet, LogisticRegression

import distcat
from distcat.problems.finite_sum.definition import FiniteSum
from distcat.runtime.task import LOCAL_MODULES
from distcat.solvers import (
    AGM,
    MISO,
    NAPG,
    PPM,
    RWAPG,
    SAG,
    SNAPG,
    SVRG,
    Catalyst,
    ChambolleDossal,
    Constant,
    Function,
    Gueler,
    ProximalGradient,
    Relaxed,
    iterate,
    open_problem,
)
from distcat.solvers.gradient.rwapg import FORMS
from distcat.solvers.registry import SOLVERS, as_solver
from tests.solvers.problems import Exact, iterates, quadratic, run, table

L1, L2 = 0.02, 0.02
SETTINGS = [
    *(RWAPG(form=form) for form in FORMS[:3]),
    AGM("similar-triangles"),
    SNAPG("variance-reduced", batch=120),
    Gueler(SVRG(), error=lambda k: (k + 1) ** -3),
    Catalyst(SVRG(), mu="estimate"),
    Catalyst(SVRG(), warm_start="better", gradient_start=True),
    Catalyst(MISO(), kappa="theory", rule="C1"),
    Catalyst(SVRG(), kappa="theory", rule="C2"),
]
EVERY = pytest.mark.parametrize(
    "solver", [*SOLVERS, *SETTINGS], ids=lambda s: s if isinstance(s, str) else None
)


def documented():
    """Each name in the tables of methods, with the rest of its row."""
    page = (Path(__file__).parents[2] / "docs/methods.md").read_text("utf-8")
    found = {}
    for header, body in re.findall(r"^\| Name (.*)\n((?:\|.*\n)+)", page, re.MULTILINE):
        for row in body.splitlines():
            _, names, rest = row.split("|", 2)
            rest = re.sub(r"As `(\w+)`", lambda same: found[same[1]], rest)
            for name in re.findall(r"`(.+?)`", names):
                found[name] = rest
                if "Object" not in header or name == "proximal-gradient":  # inner methods
                    found[f"catalyst-{name}"] = rest
    return found


DOCUMENTED = documented()


@pytest.fixture(scope="module")
def shardings(cluster):
    return [cluster.load(distcat.Dataset(*table()), shards=count) for count in (1, 3)]


@pytest.fixture(scope="module")
def optima():
    """From scikit-learn, whose solvers share no code with these."""
    X, y = table()
    model = LogisticRegression(C=1 / (L2 * len(y)), solver="newton-cholesky", tol=1e-12).fit(X, y)
    w, z = model.coef_[0], model.decision_function(X)
    logistic = np.mean(np.logaddexp(0, z) - y * z) + L2 * w @ w / 2
    model = ElasticNet(L1 + L2, l1_ratio=L1 / (L1 + L2), tol=1e-14).fit(X, y)
    v = model.coef_
    squared = np.mean((model.predict(X) - y) ** 2) / 2 + L1 * np.abs(v).sum() + L2 * v @ v / 2
    return {"logistic": (logistic, w), "squared": (squared, v)}


@EVERY
@pytest.mark.parametrize(("loss", "l1"), [("logistic", 0.0), ("squared", L1)])
def test_every_method_reaches_one_optimum_on_one_shard_and_on_three(shardings, optima, solver, loss, l1):
    optimum, coef = optima[loss]
    is_l2_only = isinstance(solver, str) and "L2 only" in DOCUMENTED[solver].replace("L1 and L2 only", "")
    for shards in shardings:
        if l1 and is_l2_only:
            with pytest.raises(distcat.InputError, match=r"L1.*Use"):
                distcat.fit(shards, loss, l1, L2, solver=solver)
            continue
        result = distcat.fit(shards, loss, l1, L2, solver=solver, max_iter=3000)
        assert result.converged
        assert -1e-13 <= result.objective - optimum <= 1e-6 * optimum
        assert np.sum((result.coef - coef) ** 2) <= 2e-6 * optimum / L2  # by strong convexity
        assert all(r.gap >= r.objective - optimum - 1e-13 for r in result.history)
        assert result.gap <= 1e-6 * result.objective


def test_the_documented_names_are_the_registered_ones():
    assert sorted(DOCUMENTED) == sorted(SOLVERS)


GENERAL = ["rwapg", "free-rwapg", "m-fista", "napg", "snapg", "agm", "gueler", "catalyst-proximal-gradient"]


@pytest.mark.parametrize("name", [*GENERAL, "catalyst-svrg"])
def test_passing_a_state_back_resumes_exactly(shardings, name):
    solver = SOLVERS[name]
    with open_problem(shardings[1], "logistic", L1, L2) as problem:
        states = run(solver, problem, 8)
    kept = copy.deepcopy(states[3])
    with open_problem(shardings[1], "logistic", L1, L2) as problem:
        resumed = list(islice(solver.steps(problem, states[3]), 5))
    np.testing.assert_array_equal(iterates(resumed), iterates(states[4:]))
    assert pickle.dumps(kept) == pickle.dumps(copy.deepcopy(states[3]))


@pytest.mark.filterwarnings("ignore::distcat.ConvergenceWarning")
@pytest.mark.parametrize(
    "solver", ["free-rwapg", "napg", "snapg", "agm", Catalyst(SVRG(), mu="estimate")], ids=str
)
def test_a_checkpoint_holds_the_whole_state(shardings, tmp_path, solver):
    def fit(max_iter, **more):
        return distcat.fit(shardings[1], "logistic", L1, L2, solver=solver, tol=0, max_iter=max_iter, **more)

    fit(3, checkpoint=tmp_path)
    resumed = fit(6, checkpoint=tmp_path)
    assert [r.objective for r in resumed.history] == [r.objective for r in fit(6).history[3:]]


@pytest.mark.parametrize(
    "solver", [*GENERAL, Catalyst(SVRG("synchronous")), SNAPG("variance-reduced")], ids=str
)
def test_a_plain_function_needs_no_data(solver):
    case = quadratic(0.1, 0.02)
    assert case.error(run(solver, case.problem(), 100)[-1].point.x) < 1e-4 * case.D0


def least_squares(w, X, y, weight, xp):
    residual = X @ w - y
    return weight @ residual**2 / 2, X.T @ (weight * residual)


@pytest.mark.parametrize("name", GENERAL)
def test_a_users_finite_sum(shardings, name):
    X, y = table()
    with open_problem(shardings[1], FiniteSum(least_squares, np.zeros(8), convex=True), l2=0.5) as problem:
        last = run(name, problem, 40)[-1]
    np.testing.assert_allclose(last.point.x, np.linalg.solve(X.T @ X + 120 * np.eye(8), X.T @ y), atol=1e-3)


@pytest.mark.parametrize("name", ["snapg", "gueler", "catalyst-proximal-gradient", "ppm", "catalyst-miso"])
def test_a_non_convex_problem_is_refused(shardings, name):
    with pytest.raises(distcat.InputError, match=r"needs a convex loss.*4wd-catalyst"):
        distcat.fit(shardings[0], "cauchy", solver=name)


@pytest.mark.parametrize(
    "name", ["rwapg", "napg", "snapg", "agm", "gueler", "catalyst-sag", "miso", "finito"]
)
def test_degenerate_data(cluster, name):
    one_row, constant = distcat.Dataset([[2.0]], [1.0]), distcat.Dataset(np.zeros((5, 2)), np.arange(5.0))
    for data, objective in ((one_row, 0.1), (constant, 3.0)):
        result = distcat.fit(cluster.load(data), "squared", l2=1.0, fit_intercept=False, solver=name)
        assert result.converged
        assert result.objective == pytest.approx(objective, rel=1e-6)


PLUGIN = """
from distcat.solvers import NAPG

def gradient(x, part):
    return (part.evaluate(x)[1],)

class Halved:
    def first(self, q):
        return 1.0
    def next(self, k, alpha, q):
        return max(4 / (k + 5), q**0.5)

class Descent:
    def kappa(self, problem, at):
        return problem.mean_smoothness(at)
    def step(self, subproblem, at):
        step = 1 / subproblem.problem.mean_smoothness(at)
        [slope] = subproblem.problem.gather(lambda part: gradient(at.x, part))
        return subproblem.prox(at.x - step * slope, step)

class Needy:
    def __init__(self, number): ...

solver, number = NAPG(shrink=0.5), 3
"""


@pytest.fixture
def plugin(tmp_path, monkeypatch):
    (tmp_path / "my_methods.py").write_text(PLUGIN)
    monkeypatch.chdir(tmp_path)
    path = list(sys.path)
    yield
    LOCAL_MODULES.discard(sys.modules.pop("my_methods", None))
    assert sys.path == path


@pytest.mark.parametrize(("name", "kind"), [("solver", NAPG), ("Halved", RWAPG), ("Descent", Catalyst)])
def test_module_object_names_a_solver_a_schedule_or_an_inner_method(plugin, shardings, optima, name, kind):
    assert isinstance(as_solver(f"my_methods:{name}"), kind)
    result = distcat.fit(shardings[1], "logistic", l2=L2, solver=f"my_methods:{name}")
    assert result.objective == pytest.approx(optima["logistic"][0], rel=1e-6)


def test_a_module_that_the_workers_lack_travels_to_them(ray_cluster, plugin, optima):
    with ray_cluster.load(distcat.Dataset(*table())) as shards:
        result = distcat.fit(shards, "logistic", l2=L2, solver="my_methods:Descent", tol=1e-3)
    assert result.objective == pytest.approx(optima["logistic"][0], rel=1e-3)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("fist", "Unknown solver 'fist'.*fista"),
        ("absent_module:solver", "no module absent_module"),
        ("my_methods:absent", "has no absent"),
        ("my_methods:number", "is not a solver"),
        ("my_methods:Needy", "needs arguments"),
        ("./my_methods.py:solver", "module:object"),
        (RWAPG, "is not a solver"),
    ],
)
def test_a_bad_name_is_explained(plugin, given, message):
    with pytest.raises(distcat.InputError, match=message):
        as_solver(given)


def started(solver):
    return run(solver, quadratic().problem(), 2)


class TooSmall:
    def first(self, q):
        return 1.0

    def next(self, k, alpha, q):
        return q / 2


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: RWAPG(form="4"), "form must be one of"),
        (lambda: RWAPG(momentum=0.9), "momentum must be an object"),
        (lambda: RWAPG(L=np.nan), "L must be a finite number, above 0"),
        (lambda: RWAPG(mu="guess"), "estimate"),
        (lambda: RWAPG(mu="estimate", monotone=True), "plain momentum form"),
        (lambda: Relaxed(1.5), "at most 1"),
        (lambda: Constant(1.0), "below 1"),
        (lambda: ChambolleDossal(1), "at least 2"),
        (lambda: NAPG(shrink=0), "shrink"),
        (lambda: SNAPG(batch=2.5), "whole"),
        (lambda: SAG(-1.0), "step_size"),
        (lambda: PPM(error=0.1), "function of k"),
        (lambda: Catalyst("svrg"), "inner must be an object"),
        (lambda: Catalyst(Exact(None), kappa="theory"), "theoretical_kappa"),
        (lambda: Catalyst(SVRG(), warm_start="best"), "better"),
        (lambda: started("v-fista"), "needs strong convexity"),
        (lambda: started("miso"), "needs a linear model"),
        (lambda: started(AGM("entropy")), "needs the simplex"),
        (lambda: started(RWAPG(mu=5.0)), "above the smoothness"),
        (lambda: started(RWAPG(Constant(0.01), mu=0.1)), r"must start in \(q, 1\]"),
        (lambda: started(RWAPG(TooSmall(), mu=0.1)), r"must lie in \(q, 1\)"),
        (lambda: started(RWAPG(Relaxed(rho=lambda k: -1))), r"rho\(0\) is -1"),
        (lambda: started(PPM(step_size=lambda k: 0)), r"step_size\(0\)"),
        (lambda: iterate("fista", distcat.Dataset(*table())), "open_problem"),
        (lambda: iterate("fista", quadratic().problem(), [1.0]), "20 numbers"),
        (lambda: iterate("fista", Function(np.sum, np.sum, [1.0])), "gradient returned shape"),
        (lambda: iterate("fista", Function(np.abs, np.sign, [1.0])), "one number"),
        (lambda: iterate("fista", Function(lambda x: np.nan, np.sign, [1.0])), "not finite at the start"),
        (lambda: Function(np.sum, np.sign, [[1.0]]), "vector"),
        (
            lambda: run(ProximalGradient(), Function(lambda x: np.inf if x.any() else 0, np.exp, [0.0]), 1),
            "No step",
        ),
    ],
)
def test_bad_settings_are_refused_with_the_reason(attempt, message):
    with pytest.raises(distcat.InputError, match=message):
        attempt()
