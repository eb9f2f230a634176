"""With the switch on, every method takes its paper's steps, or says that it has no paper."""

from dataclasses import replace
from itertools import count, islice

import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.special import softmax

import distcat
from distcat.penalties import MCP, Box, Simplex
from distcat.solvers import (
    AGM,
    MISO,
    RWAPG,
    SAGA,
    SGD,
    SNAPG,
    SVRG,
    Catalyst,
    Function,
    Newton,
    Relative,
    alone,
    open_problem,
    published,
)
from distcat.solvers.gradient.smoothness import fixed_smoothness
from distcat.solvers.registry import BASELINES, SOLVERS, as_solver
from tests.solvers.problems import Slow, assert_same, iterates, quadratic, run, table
from tests.solvers.references import ALL, L2, SEED, A, Lm, Papers, b, n

pytestmark = pytest.mark.filterwarnings("ignore::distcat.ConvergenceWarning")

STEPS = 5
OWN_BLENDS = ["auto", "newton", "proximal-newton", "lbfgs", "coordinate-descent", "qning-saga"]
SMOOTH_ONLY = "sag", "finito", "sdca", "local-sgd", "scaffold"  # in their papers
KAPPAS = {"svrg": Lm / (n + 1), "saga": 3 * Lm / (4 * n - 3), "sag": 2 * Lm / (n - 2)}
KAPPAS |= {"miso": KAPPAS["svrg"], "sdca": KAPPAS["svrg"], "finito": KAPPAS["sag"]}
SETTINGS = {
    "napg": {"L": 0.1},
    "snapg": {"L": 0.1},
    "ppm": {"step_size": 2.0},
    "gueler": {"step_size": 2.0},
    "sgd": {"step_size": 0.2, "batch": 2},
    "adam": {"step_size": 0.2, "batch": 2},
    "local-sgd": {"step_size": 0.2, "batch": 2, "local_steps": 3},
    "scaffold": {"step_size": 0.2, "batch": 2, "local_steps": 3},
    "admm": {"rho": 2.0},
    "katyusha": {"L": 9.0},
}


def every(step, points):
    return islice(points, step - 1, None, step)


REFERENCES = {
    "rwapg": Papers.apg,
    "apg": Papers.apg,
    "fista": Papers.fista,
    "m-fista": lambda p: p.fista(monotone=True),
    "v-fista": Papers.v_fista,
    "chambolle-dossal": lambda p: p.momentum(k / (k + 4) for k in count()),
    "free-rwapg": Papers.free_rwapg,
    "napg": lambda p: p.napg(0.1),
    "snapg": lambda p: every(4, p.napg(0.1, batch=1)),
    "agm": Papers.agm,
    "ppm": lambda p: p.ppm(2.0),
    "gueler": lambda p: p.gueler(2.0),
    "proximal-gradient": lambda p: p.alone(p.proximal_gradient),
    "catalyst-proximal-gradient": lambda p: p.catalyst(p.proximal_gradient, p.L - L2),
    **{name: lambda p, name=name: p.alone(getattr(p, name)) for name in KAPPAS},
    **{
        f"catalyst-{name}": lambda p, name=name: p.catalyst(
            getattr(p, name), KAPPAS[name] - L2, name in ("miso", "finito", "sdca")
        )
        for name in KAPPAS
    },
    "4wd-catalyst": lambda p: p.four_wheel(p.svrg, KAPPAS["svrg"]),
    "sgd": lambda p: every(6 // len(p.shards), p.sgd(0.2, 2)),
    "adam": lambda p: every(6 // len(p.shards), p.adam(0.2, 2)),
    "local-sgd": lambda p: p.local_sgd(0.2, 2, 3),
    "scaffold": lambda p: p.local_sgd(0.2, 2, 3, scaffold=True),
    "admm": lambda p: p.admm(2.0),
    "katyusha": lambda p: p.katyusha(9.0),
}


@pytest.fixture(scope="module")
def loaded(cluster):
    """The rows as one shard and as three, and the default L."""
    with open_problem(distcat.Dataset(A, b), "logistic", fit_intercept=False, seed=SEED) as problem:
        L = fixed_smoothness(problem)
    return {k: cluster.load(distcat.Dataset(A, b), shards=k, shuffle=False) for k in (1, 3)}, L


def fitted(data, solver, l1=0.0, steps=STEPS, **options):
    """The result, and x_1, x_2, ..."""
    points = []
    options = {
        "tol": 0,
        "max_iter": steps,
        "seed": SEED,
        "callback": lambda _, m: points.append(m.coef),
    } | options
    return distcat.fit(data, "logistic", l1, L2, False, solver, **options), points[1:]


def test_every_name_has_a_reference_or_no_paper():
    assert sorted([*REFERENCES, *OWN_BLENDS]) == sorted(["auto", *SOLVERS, *BASELINES])


@pytest.mark.parametrize(("shards", "l1"), [(1, 0.0), (3, 0.03)])
@pytest.mark.parametrize("name", REFERENCES)
def test_it_takes_the_papers_steps(loaded, name, shards, l1):
    l1 *= name.removeprefix("catalyst-") not in SMOOTH_ONLY
    solver = (
        published(replace(as_solver(name), **SETTINGS[name])) if name in SETTINGS else f"published-{name}"
    )
    steps = 25 if "fista" in name else STEPS  # by then F has risen
    result, points = fitted(loaded[0][shards], solver, l1, steps)
    expected = list(islice(REFERENCES[name](Papers(l1, loaded[1], np.split(ALL, shards))), steps))
    # Those that solve subproblems compare values, which places a point to the root of the rounding.
    np.testing.assert_allclose(
        points, expected, rtol=1e-9, atol=1e-6 if name in ("admm", "ppm", "gueler") else 1e-9
    )
    assert np.array_equal(result.coef, points[-1])
    assert not (result.settings["centred"] or result.settings["scaled"])
    assert result.settings["method"].startswith("published-")


@pytest.mark.parametrize(
    "solver", [*OWN_BLENDS, Catalyst(Newton()), Catalyst(SVRG(), mu="estimate")], ids=str
)
def test_a_method_without_a_paper_says_so(solver):
    with pytest.raises(distcat.InputError, match="has no published form"):
        published(solver)


@pytest.mark.parametrize(
    ("solver", "reference"),
    [
        (AGM(L=3.0, step_size=lambda k: k**0.5 / 4), lambda p: p.agm(lambda k: k**0.5 / 4)),
        (AGM("similar-triangles", 3.0), lambda p: p.agm(triangles=True)),
        (AGM("similar-triangles", 3.0, 0.5), lambda p: p.agm(lambda k: 0.5, triangles=True)),
        (AGM("lower-model", 3.0), lambda p: p.descent(lambda k: 1 / 3)),
        (AGM("lower-model", step_size=lambda k: k / 5), lambda p: p.descent(lambda k: k / 5)),
        (AGM("upper-model", 3.0, lambda k: k / 5), lambda p: p.descent(lambda k: 1 / (3 + 5 / k))),
        (RWAPG(L=1.0, mu="uncapped"), Papers.free_rwapg),
        (SNAPG("fixed", 3, 0.1, L2 + ALL / 1000), lambda p: every(4, p.napg(0.1, 3, L2 + ALL / 1000))),
    ],
)
def test_the_rest_of_the_family_with_the_switch_and_without(loaded, solver, reference):
    expected = list(islice(reference(Papers(0.03, 3.0, None)), STEPS))
    assert_same(fitted(loaded[0][3], published(solver), 0.03)[1], expected)
    assert_same(fitted(loaded[0][3], solver, 0.03, centre=False, scale=False)[1], expected)


def test_rows_are_numbered_as_in_the_data_however_they_are_dealt(cluster, loaded):
    dealt = cluster.load(distcat.Dataset(A, b), shards=2, shuffle=True)
    assert_same(
        fitted(dealt, "published-saga", steps=2)[1], fitted(loaded[0][1], "published-saga", steps=2)[1]
    )


@pytest.mark.parametrize(("loss", "bound"), [("logistic", 0.25), ("huber", 1.0), ("multinomial", 0.5)])
def test_the_fixed_l_holds_everywhere(loss, bound):
    X, weights = table()[0], np.arange(240) % 3
    y = (
        np.arange(240) % 10 == 0 if loss == "logistic" else np.arange(240) % 7 * 100
    )  # a start with little curvature
    rows = np.c_[X, np.ones(240)]
    with open_problem(distcat.Dataset(X, y, weights), loss) as problem:
        assert (
            1 <= fixed_smoothness(problem) / bound / np.linalg.norm(rows.T * weights @ rows / 240, 2) <= 1.051
        )


def test_uncapped_mu_may_pass_half_of_l_and_still_converge():
    case = quadratic(0.8, largest=1.0)
    capped, free = (case.run(RWAPG(L=1.0, mu=mu), 200) for mu in ("estimate", "uncapped"))
    assert max(s.mu for s in capped) == 0.5 and max(s.mu for s in free) > 0.8
    assert case.error(free[-1].point.x) < 1e-20


def test_the_answer_is_the_last_iterate_and_nothing_stalls_or_is_rejected(loaded):
    solver = alone(SAGA(step_size=5.0))
    result, points = fitted(loaded[0][1], published(solver), steps=60)
    objectives = [record.objective for record in result.history]
    assert result.status == "max_iter" and result.objective == objectives[-1] > 2 * min(objectives)
    assert np.array_equal(result.coef, points[-1]) and result.history[-1].restarts == 0


def test_wild_iterates_do_not_spoil_the_certificate(loaded):
    optimum = fitted(loaded[0][1], "auto", steps=20)[0].objective
    for solver, status in (SGD(50.0), "stalled"), (published(SGD(150.0, 12)), "max_iter"):
        result, points = fitted(loaded[0][1], solver, steps=60)
        assert result.status == status and result.history[-1].objective > 1e9
        assert result.objective - result.gap <= optimum
    assert np.array_equal(result.coef, points[-1])


@pytest.mark.parametrize("solver", [RWAPG(L=1e-6), AGM(L=1e-6), alone(SVRG(step_size=1e6))], ids=str)
def test_too_long_a_step_is_reported(solver):
    result = distcat.fit(distcat.Dataset(A, b), "squared", solver=published(solver))
    assert result.status == "diverged" and np.isfinite(result.coef).all()


@pytest.mark.parametrize("name", ["catalyst-miso", "catalyst-finito", "catalyst-sdca", "catalyst-saga"])
def test_with_an_intercept_and_weights_it_reaches_the_optimum(name):
    data = distcat.Dataset(A, b, 1 + ALL % 2)
    result = distcat.fit(data, "logistic", l2=0.1, solver=f"published-{name}", tol=1e-3)
    assert result.converged
    assert result.objective == pytest.approx(distcat.fit(data, "logistic", l2=0.1).objective, rel=1e-3)


def test_a_checkpoint_holds_a_published_table(loaded, tmp_path):
    fitted(loaded[0][1], "published-catalyst-saga", steps=3, checkpoint=tmp_path)
    resumed = fitted(loaded[0][1], "published-catalyst-saga", checkpoint=tmp_path)[1]
    assert_same(resumed, fitted(loaded[0][1], "published-catalyst-saga")[1][3:])


class Entropy:
    def gradient(self, x):
        return np.log(x)

    def inverse(self, p, step):
        return softmax(p)

    def squared_norm(self, move):
        return np.abs(move).sum() ** 2


@pytest.mark.parametrize("switch", [published, lambda solver: solver])
def test_a_bregman_function_of_ones_own(switch):
    case = quadratic()
    problem = Function(case.f, case.gradient, np.full(20, 0.05), Simplex())
    own, built_in = (run(switch(AGM(variant, 0.05)), problem, 20) for variant in (Entropy(), "entropy"))
    assert_same(iterates(own), iterates(built_in))
    assert own[-1].point.objective < own[0].point.objective


def test_a_relative_rule_of_ones_own():
    case = quadratic(l1=0.02)

    def states(rule):
        return case.run(Catalyst(Slow(case), kappa=1.0, mu=0.0, rule=rule, restart=False), 10)

    assert np.array_equal(iterates(states(Relative(lambda k: (k + 2) ** -2))), iterates(states("C2")))
    assert states(Relative(1e-8))[-1].inner_steps > 2 * states(Relative(0.5))[-1].inner_steps


@pytest.mark.parametrize(
    ("name", "loss", "penalty"),
    [
        *(
            (name, "cauchy", None)
            for name in ("rwapg", "free-rwapg", "m-fista", "napg", "agm", "proximal-gradient")
        ),
        *((name, "squared", MCP(0.05, 10.0)) for name in ("rwapg", "napg", "proximal-gradient")),
    ],
)
def test_full_gradient_methods_find_a_stationary_point_without_convexity(name, loss, penalty):
    data, options = distcat.Dataset(*table()), {"penalty": penalty, "tol": 1e-5}
    result, other = (distcat.fit(data, loss, solver=solver, **options) for solver in (name, "auto"))
    assert result.converged and result.gap is None
    assert result.objective == pytest.approx(other.objective, rel=1e-3)


@pytest.mark.parametrize(
    ("solver", "options", "expected"),
    [
        (RWAPG(L=5.0, mu=0.01), {}, "L and mu will be applied to centred and scaled"),
        (
            Catalyst(SVRG(step_size=0.1), kappa=0.1),
            {"centre": False},
            "kappa and step_size will be applied to scaled",
        ),
        (SGD(lambda t: 0.1), {"scale": False}, "step_size will be applied to centred"),
        (RWAPG(L=5.0), {"centre": False, "scale": False}, None),
        (published(RWAPG(L=5.0)), {}, None),
        *((name, {}, None) for name in ("fista", "free-rwapg", "catalyst-svrg", "auto")),
    ],
)
def test_a_constant_that_is_applied_in_other_coordinates_is_noted(solver, options, expected):
    notes = distcat.fit(distcat.Dataset(A, b), "logistic", l2=L2, solver=solver, max_iter=1, **options).notes
    assert [expected in note for note in notes if "applied" in note] == [True] * (expected is not None)


class UnitVariance(MISO):
    traits = replace(MISO.traits, scaled=True)


def test_miso_scales_by_entries_and_so_leaves_unit_rows_alone():
    rng = np.random.default_rng(0)
    X = (rng.random((2000, 100)) < np.geomspace(0.001, 0.7, 100)) * 1.0
    X[:3] = 1  # a few rows hold all the rare columns, as in text
    X /= np.maximum(np.linalg.norm(X, axis=1, keepdims=True), 1)
    y = X @ rng.standard_normal(100) + rng.logistic(size=2000) > 0

    def epochs(inner, size=1.0, scale=True):
        data = distcat.Dataset(csr_array(X * size), y)
        return len(distcat.fit(data, "logistic", 0, 1e-5 * size**2, solver=inner, scale=scale).history)

    unscaled = epochs(MISO(), scale=False)
    assert epochs(MISO()) == unscaled < epochs(UnitVariance())
    assert max(epochs(MISO(), 1e-3), epochs(MISO(), 1e3)) <= 1.2 * unscaled


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda data: distcat.fit(data, "logistic", l2=1, solver="published-miso"), "fit_intercept=False"),
        (lambda data: fitted(data, "published-sag", 0.1), "only L2"),
        (lambda data: fitted(data, "published-miso", penalty=Box(-1, 1)), "L1 and L2"),
        (lambda data: fitted(data, SNAPG(mu=[0.0, 0.1])), "each of 12 rows"),
        (lambda data: fitted(data, AGM(step_size=lambda k: -1)), r"step_size\(1\)"),
        (lambda data: fitted(data, Catalyst(SVRG(), rule=Relative(lambda k: -1))), r"delta\(0\)"),
        (lambda data: fitted(data, "published-fist"), "Unknown solver 'fist'"),
        (lambda _: published(alone(SVRG(batch=8))), "one row at a time"),
        (lambda _: published(alone(MISO(0.1))), "adds no convexity"),
        (lambda data: fitted(data, "agm", penalty=MCP(0.1)), "convex penalty"),
        (lambda _: SNAPG(mu=[-1.0]), "at least 0"),
        (lambda _: AGM(object()), "`gradient` and `inverse`"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(loaded, attempt, message):
    with pytest.raises(distcat.InputError, match=message):
        attempt(loaded[0][1])
