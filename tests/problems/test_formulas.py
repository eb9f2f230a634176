"""Properties of every built-in loss, of the elastic net, and of the driver's linear algebra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import xlogy

from distcat.data.block import Block
from distcat.kernels.backend import Frame
from distcat.kernels.cpu.backend import CpuBackend
from distcat.kernels.view import View
from distcat.losses import LOSSES
from distcat.problems.penalty import ElasticNet
from distcat.solvers.newton import lasso
from distcat.solvers.newton.arrow import Arrow

SCALAR = [name for name, loss in LOSSES.items() if loss.formula is not None]
seeds = st.integers(0, 10_000).map(np.random.default_rng)


def target(loss, rng):
    return rng.choice([-1.0, 1.0]) if loss.binary else rng.poisson(2) + 0.5 * (not loss.accepts(0.0))


@pytest.mark.parametrize("name", SCALAR)
@given(seeds)
def test_derivatives_agree_with_finite_differences(name, rng):
    loss, z, step = LOSSES[name], rng.uniform(-4, 4), 1e-6
    y = target(loss, rng)
    below, at, above = (loss.formula(z + d, y, loss.parameter) for d in (-step, 0, step))
    assert at[0] >= loss.minimum
    assert at[1] == pytest.approx((above[0] - below[0]) / (2 * step), rel=1e-6, abs=1e-6)
    second = (above[1] - below[1]) / (2 * step)
    assert second <= (loss.smoothness or np.inf) + 1e-6
    if loss.convex and second > 0:  # elsewhere the formulas give a stand-in, for the metric's sake
        assert at[2] == pytest.approx(second, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("z", [-700.0, 700.0])
def test_the_logistic_loss_keeps_its_precision_far_out(z):
    value, derivative, _ = LOSSES["logistic"].formula(z, 1.0, 0.0)
    assert value == pytest.approx(np.logaddexp(0, -z), rel=1e-14, abs=0)
    assert derivative == pytest.approx(-np.exp(-np.logaddexp(0, z)), rel=1e-12, abs=0)


def random_penalty(rng):
    return ElasticNet(*(rng.exponential(size=6) * rng.integers(2, size=6) for _ in range(2)))


@given(seeds)
def test_the_prox_is_optimal_and_meets_fenchel_young_with_equality(rng):
    penalty, x, step = random_penalty(rng), rng.normal(size=6) * 3, rng.exponential()
    z = penalty.prox(x, step)
    np.testing.assert_allclose(penalty.subgradient(z, (z - x) / step), 0, atol=1e-10)
    scale, conjugate = penalty.conjugate((x - z) / step)
    assert scale == pytest.approx(1)
    assert penalty.value(z) + conjugate == pytest.approx((x - z) / step @ z, abs=1e-9)


@given(seeds)
def test_the_scaled_conjugate_meets_fenchel_young(rng):
    penalty, x, v = random_penalty(rng), rng.normal(size=6) * 100, rng.normal(size=6) * 3
    v[penalty.free] = 0
    scale, conjugate = penalty.conjugate(v)
    assert 0 < scale <= 1
    assert penalty.value(x) + conjugate >= scale * v @ x - 1e-9


@given(seeds)
def test_an_arrow_matrix_solves_and_minimises_like_its_dense_form(rng):
    rows = np.c_[rng.normal(size=(40, 3)), np.eye(5)[np.arange(40) % 5]]
    dense = rows.T @ rows
    arrow = Arrow(dense[:3, :3].copy(), dense[3:, :3].copy(), dense.diagonal()[3:].copy())
    x, gradient, l1 = rng.normal(size=8), rng.normal(size=8) * 10, rng.exponential(5, size=8)
    np.testing.assert_allclose(dense @ arrow.solve(gradient[:, None])[:, 0], gradient, atol=1e-8)
    z = lasso.minimise(arrow, x, gradient, l1, 1e-10)
    np.testing.assert_allclose(
        ElasticNet(l1, 0 * l1).subgradient(z, gradient + dense @ (z - x)), 0, atol=1e-7
    )


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_pass_over_a_large_dense_block(dtype, threads):
    rng = np.random.default_rng(0)
    X, model = rng.normal(size=(5003, 41)).astype(dtype), rng.normal(size=(42, 1)) / 10
    y, weight, offset = rng.poisson(2, 5003) * 1.0, rng.integers(3, size=5003) * 1.0, rng.normal(size=5003)
    backend = CpuBackend([Block(X, np.arange(5003), y, weight, offset)], 41, threads)
    rows = backend.open(View(LOSSES["poisson"]), Frame(np.zeros(41), np.ones(41), 1.0))
    loss, gradient, curvature = rows.evaluate(model, keep=True)
    A = np.c_[X, np.ones(5003)]
    z = A @ model[:, 0] + offset
    assert loss == pytest.approx(weight @ (np.exp(z) - y * z + xlogy(y, y) - y), rel=1e-12)
    assert curvature == pytest.approx(weight @ np.exp(z), rel=1e-12)
    np.testing.assert_allclose(gradient[:, 0], weight * (np.exp(z) - y) @ A, rtol=1e-9)
    # The snapshot holds each row's curvature and derivative.
    np.testing.assert_allclose(rows.diagonal(np.zeros(41))[1], weight * np.exp(z) @ A[:, :-1] ** 2, rtol=1e-9)
    np.testing.assert_allclose(rows.difference(model, np.arange(5003), remember=False), 0, atol=1e-9)
