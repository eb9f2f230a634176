"""JAX functions as finite sums, on the CPU. They skip unless distcat[jax] is installed."""

import numpy as np
import pytest
from scipy import sparse

import distcat
from distcat import FiniteSum, InputError
from tests.problems.dlpack import assert_same_by_dlpack
from tests.problems.sums import classes, regression, sharded

jax = pytest.importorskip("jax")
jnp = jax.numpy


def cross_entropy(layer, X, y):
    W, b = layer
    return -(y * jax.nn.log_softmax(X @ W + b)).sum(axis=1)


@pytest.mark.parametrize(
    ("dtype", "form", "function"),
    [
        (np.float32, sparse.csr_array, cross_entropy),
        (np.float64, np.asarray, lambda *given: cross_entropy(*given).mean()),
    ],
)
def test_a_softmax_is_certified_at_the_built_in_optimum(dtype, form, function):
    (X, y), weight, traced = classes(), np.linspace(0, 2, 400), []
    X[abs(X) < 0.1] = 0

    def counting(layer, X, y):
        traced.append(len(y))
        return function(layer, X, y)

    loss = FiniteSum.from_jax(counting, (np.zeros((12, 3), dtype), np.zeros(3, dtype)), convex=True)
    with sharded(distcat.Dataset(form(X), y, weight), 2) as shards:
        result = distcat.fit(shards, loss, l2={"0": 0.01})
    expected = distcat.fit(distcat.Dataset(X, y.argmax(1), weight), "multinomial", l2=0.01, tol=1e-10)
    assert result.converged and result.objective == pytest.approx(expected.objective, rel=1e-6)
    W, _ = loss.restore(result)
    assert isinstance(W, jax.Array) and W.dtype == dtype and len(traced) <= 10 < result.rounds
    np.testing.assert_allclose(W.T, expected.coef, atol=5e-3)


def test_a_float32_pytree_passes_the_gradient_check_and_converges_on_ray(ray_cluster):
    def network(p, X, y):
        return (jnp.tanh(X @ p["hidden"][0]["W"]) @ p["v"] + p["c"] - y) ** 2

    rng, (X, y) = np.random.default_rng(0), regression()
    start = {"hidden": [{"W": jnp.array(rng.standard_normal((6, 2)))}], "v": jnp.ones(2), "c": 0.0}
    loss = FiniteSum.from_jax(network, start)
    with ray_cluster.load(distcat.Dataset(X, y)) as shards:
        result = distcat.fit(shards, loss, l2=0.1)
        fitted = loss.restore(result)
        assert len(distcat.fit(shards, loss, l2=0.1, warm_start=fitted, tol=1e-4).history) <= 2
    assert distcat.check_gradient(distcat.Dataset(X, y), loss) < 1e-3
    assert result.converged and set(result.parameters) == {"hidden.0.W", "v", "c"}
    ridge = sum((leaf**2).sum() for leaf in jax.tree.leaves(fitted))
    assert result.objective == pytest.approx(float(network(fitted, X, y).mean() + 0.05 * ridge), rel=1e-5)


def test_a_bare_array_and_no_targets():
    X, _ = regression(77)
    loss = FiniteSum.from_jax(lambda centre, X, y: (X - centre) ** 2, np.zeros(6))
    np.testing.assert_allclose(loss.restore(distcat.fit(distcat.Dataset(X), loss)), X.mean(axis=0), atol=1e-6)


@pytest.mark.parametrize(
    ("function", "start", "message"),
    [
        (None, np.zeros(6), "takes a function"),
        (cross_entropy, {"w": np.zeros(6, int)}, "int64"),
        (cross_entropy, {"a.b": 0.0, "a": {"b": 0.0}}, "share a name"),
        (lambda w, X, y: (X @ w - y) ** 2, np.zeros((6, 1)), "a column meets a vector"),
        (lambda w, X, y: w**2, np.zeros(6), "one for each row"),
    ],
)
def test_mistakes_are_named(function, start, message):
    with pytest.raises(InputError, match=message):
        distcat.fit(distcat.Dataset(*regression()), FiniteSum.from_jax(function, start))


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_devices_arrays_go_by_dlpack_and_never_over_the_bus(form, monkeypatch):
    monkeypatch.setattr("distcat.problems.finite_sum.jax_function._device", lambda xp: jax.devices("cpu")[0])
    assert_same_by_dlpack(FiniteSum.from_jax(cross_entropy, (np.eye(12, 3), np.ones(3))), form, monkeypatch)


def test_a_loss_with_a_penalty_in_it_is_refused():
    loss = FiniteSum.from_jax(lambda w, X, y: ((X @ w - y) ** 2).sum() + 40 * w @ w, np.zeros(2))
    with pytest.raises(InputError, match="neither the mean nor the sum"):
        distcat.fit(distcat.Dataset(np.eye(8, 2), np.arange(8.0)), loss)
