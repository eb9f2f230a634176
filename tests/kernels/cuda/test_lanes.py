"""The GPU's lanes: their sums against the CPU's, their epoch against NumPy, whole fits, and their costs."""

import numpy as np
import pytest
import scipy.sparse as sp

import distcat
from distcat.arrays import on_host, placed
from distcat.data.block import Block, Csr
from distcat.kernels.backend import LaneSetup, ModelEpoch
from distcat.kernels.cpu.backend import CpuBackend
from distcat.kernels.cpu.lanes import STEP
from distcat.kernels.cuda import batches, lanes
from distcat.kernels.cuda.backend import CudaBackend
from distcat.kernels.cuda.gpu import open_gpu
from distcat.kernels.cuda.program import Kind, signatures, source
from distcat.kernels.view import View
from distcat.losses import LOSSES
from tests.kernels.cuda.problems import dataset, fit_on_gpu
from tests.kernels.cuda.test_sanitizers import replay

BATCHES = 4


class Case:
    """Column 0 is full and far from 0, column 1 constant, and the last few empty if the rows are sparse."""

    def __init__(self, sparse, K, rows=150, width=45, dtype=np.float32):
        rng, self.K, self.sparse = np.random.default_rng(0), K, sparse
        X = rng.normal(1, 1, (rows, width)).astype(dtype)
        if sparse:
            X *= rng.random((rows, width)) < 1 / np.arange(1, width + 1) ** 0.7
            X[5], X[:, -3:] = 1, 0
        X[:, 0], X[:, 1] = 1000 + rng.normal(size=rows), 0
        self.X, self.y = X.astype(float), np.arange(rows) % max(K, 2)
        self.weight = rng.uniform(0.5, 2, rows) * (np.arange(rows) % 9 > 0)
        self.view = View(LOSSES["logistic" if K == 1 else "multinomial"], np.arange(float(max(K, 2))))
        self.blocks = []
        for part in np.array_split(np.arange(rows), [rows * 2 // 3]):
            stored = sp.csr_array(X[part])
            features = Csr(stored.data, stored.indices, stored.indptr, width) if sparse else X[part]
            self.blocks.append(Block(features, part, self.y[part] * 1.0, self.weight[part]))
        shift, scale = np.eye(width)[0] * 1000, np.append(rng.uniform(0.5, 2, width), 1.0)
        scale[1], unit = 0, np.append(rng.uniform(0.5, 1, width).astype(np.float32), 1.0)
        self.shifted = np.column_stack([self.X - shift, np.ones(rows)])
        # As if another shard like it held as much again.
        squares, weight = 2 * self.weight @ self.shifted**2, 2 * self.weight.sum()
        self.setup = LaneSetup(scale, shift, unit, squares, weight, False, [0])
        self.x = rng.normal(0, 0.1, (width + 1, K)) * (rng.random((width + 1, K)) < 0.6)
        self.x[0] = 0
        self.slope = rng.normal(0, 0.1, self.x.size).astype(np.float32)

    def lanes(self, gpu):
        return CudaBackend(gpu, self.blocks, self.X.shape[1]).lanes(self.view, self.setup)

    def epoch(self, l1, remember):
        weights = np.full(self.x.size, 0.02) if l1 else None
        return ModelEpoch(self.slope, 0.5, 0.8, 0.01, 0.2, remember, weights, np.full(self.x.size, 0.03))

    def step(self, opened, epoch, xp=np):
        x = placed(xp, self.x)
        opened.evaluate(x.ravel(), x[-1], True)
        return on_host(opened.epoch(placed(xp, epoch)).dense())


@pytest.fixture(autouse=True)
def few_batches(monkeypatch):
    """So that tiny data has common columns, and is sorted in several goes."""
    monkeypatch.setattr(batches, "LEAST_BATCHES", BATCHES)
    monkeypatch.setattr(batches, "SORTED_AT_ONCE", 700)


def dealt(opened):
    """The rows of each batch, in the order of the steps."""
    parts, found = opened._plan.parts, []
    starts = np.cumsum([0] + [part.piece.rows for part in parts])
    turns = lanes._in_turn(parts)
    for number, batch in turns if all(part.resident for part in parts) else sorted(turns):
        order = on_host(parts[number]._stowed["order"]).reshape(parts[number].batches, -1)[batch]
        found.append(starts[number] + order[order >= 0])
    return found


def reference_step(case, epoch, rows_of, alpha=None, beta=None):
    """The recurrence at the head of model_epoch.cu, in float64. Sparse rows need no `alpha` and `beta`."""
    setup, x, s, K = case.setup, case.x, case.weight, case.K
    unit = setup.unit * (setup.scale > 0)
    T, stride = case.shifted * unit, (unit / np.where(unit > 0, setup.scale, 1))[:, None]
    size, z = (T**2).sum(axis=1), case.X @ (x * setup.scale[:, None])[:-1] + x[-1]
    m = 1 / (1 + np.exp(-z)) if K == 1 else np.exp(z) / np.exp(z).sum(axis=1, keepdims=True)
    H = np.array([weight * (np.diag(own) - np.outer(own, own)) for weight, own in zip(s, m, strict=True)])
    step = STEP * np.count_nonzero(s) / (np.trace(H, axis1=1, axis2=2).sum() / s.sum() * (s @ size))

    stored = np.column_stack([case.X != 0, np.ones(len(s), bool)]) | (not case.sparse)
    has = np.array([stored[rows].any(axis=0) for rows in rows_of])
    visits = np.maximum(has.sum(axis=0), 1)
    if alpha is None:
        bound = ((s > 0) * 2 / size * np.abs(T).sum(axis=1)) @ np.abs(T) / visits
        alpha, beta = lanes._heavy_ball(bound, visits, 1.0)
    alpha, beta, visits = alpha[:, None], beta[:, None], visits[:, None]
    share = 0.5 * (s @ T**2 > 0)[:, None]
    rate = step * setup.weight * share * stride / visits
    l1 = 0 * x if epoch.l1 is None else epoch.l1.reshape(x.shape) / epoch.size
    zero = -x / np.where(stride > 0, stride * epoch.size, np.inf)
    drift = -rate * epoch.length * (epoch.slope.reshape(x.shape) + np.sign(x) * l1)
    threshold = alpha * rate * epoch.length * l1
    shrink = 1 / (1 + alpha * rate * (epoch.l2.reshape(x.shape) + epoch.kappa) * stride)

    def soft(v, part):
        centre = part * threshold * np.sign(zero)
        is_held = (np.abs(v - zero - centre) <= part * threshold) & (threshold > 0)
        return v - np.clip(v - zero, centre - part * threshold, centre + part * threshold), is_held

    p, v, total, weights, held = (np.zeros(x.shape) for _ in range(5))
    for number, (rows, j) in enumerate(zip(rows_of, has, strict=True), 1):
        ahead, change = soft(p + alpha * drift / 2, 0.5)[0], np.zeros(x.shape)
        for i in rows:
            implicit = np.eye(K) + step * H[i] * size[i] / 2
            change += np.outer(T[i], np.linalg.solve(implicit, step * H[i] @ (T[i] @ ahead)))
        new, is_held = soft(p + beta * v + alpha * (drift - change), 1.0)
        new = np.where(is_held, zero, new * shrink)
        v[j], p[j], held[j] = (new - p)[j], new[j], is_held[j]
        total[j] += number**2 * p[j]
        weights[j] += number**2
        drift -= epoch.remember * change / visits
    return share * stride * np.where(held, p, total / np.maximum(weights, 1)), held.any()


@pytest.mark.parametrize("sparse", [False, True], ids=["dense", "sparse"])
@pytest.mark.parametrize(
    ("K", "l1", "remember"), [(1, False, True), (1, True, False), (3, True, True), (33, False, False)]
)
def test_an_epoch_follows_its_recurrence(gpu, residence, sparse, K, l1, remember):
    case = Case(sparse, K, rows=150 if K < 33 else 66)
    opened, epoch = case.lanes(gpu), case.epoch(l1, remember)
    found = case.step(opened, epoch, gpu.cupy if remember else np)
    rows_of = dealt(opened)
    assert sorted(np.concatenate(rows_of)) == np.flatnonzero(case.weight).tolist()
    assert all(part.resident == (residence == "resident") for part in opened._plan.parts)
    facts = on_host(opened._plan.facts)
    expected, holds_some = reference_step(case, epoch, rows_of, *([] if sparse else facts[:, 3:].T))
    assert holds_some == l1 and facts[-1, 4] > 0  # the prox and the heavy ball both had work
    np.testing.assert_allclose(found, expected, atol=2e-5 * np.abs(expected).max())  # float32's rounding


@pytest.mark.parametrize("sparse", [False, True], ids=["dense", "sparse"])
def test_no_batch_overshoots_whatever_the_curvature(gpu, sparse):
    case = Case(sparse, 1, rows=600)
    opened = case.lanes(gpu)
    T = case.shifted * case.setup.unit * (case.setup.scale > 0)
    T = T[:, slice(None) if opened._on_host is None else opened._on_host]
    alpha, beta = on_host(opened._plan.facts)[:, 3:].T
    T *= np.sqrt(2 / (T**2).sum(axis=1, keepdims=True) * alpha / (2 + 2 * beta))  # a heavy ball's limit
    loads = [np.linalg.norm(T[rows], 2) ** 2 for rows in dealt(opened)]
    assert 0.3 < np.mean(loads) <= max(loads) < 1.05


@pytest.mark.parametrize(("sparse", "K"), [(False, 3), (True, 1)])
def test_sums_and_shares_are_those_of_the_cpu(gpu, residence, sparse, K):
    case = Case(sparse, K, dtype=np.float64)
    point, moving = (case.x.ravel(), case.x[-1] + 0.3), case.setup.scale > 0
    ours, theirs = case.lanes(gpu), CpuBackend(case.blocks, case.X.shape[1], 1).lanes(case.view, case.setup)
    (loss, gradient, curvature), expected = ours.evaluate(*point, True), theirs.evaluate(*point, True)
    assert (loss, curvature) == pytest.approx((expected[0], expected[2]), rel=1e-12)
    np.testing.assert_allclose(gradient.dense(), expected[1].dense(), rtol=1e-10, atol=1e-14)
    total = theirs.curvatures().dense()[:, 0]
    np.testing.assert_allclose(ours.curvatures().dense()[moving, 0], total[moving], rtol=1e-5)

    ours.divide(*point, 4 * total)
    swept, share = ours.swept, on_host(ours._share)
    np.testing.assert_allclose(share[share > 0], 0.25, rtol=1e-5)
    ours.snapshot(point[0].copy(), point[1])
    assert ours.swept == swept


def test_a_shard_slows_only_in_columns_of_which_it_has_too_much():
    slowing = lanes._slowing(np.array([0.11, 1.0, 1.0]), np.array([500.0, 500.0, 2.0]), usual=0.1)
    assert slowing.tolist() == [1, 10, 1]


@pytest.mark.parametrize("sparse", [False, True], ids=["dense", "sparse"])
@pytest.mark.parametrize(
    ("solver", "loss", "l1", "shards"),
    [
        ("qning-saga", "poisson", 0, 2),
        ("catalyst-saga", "logistic", 0.01, 1),
        ("catalyst-svrg", "multinomial", 0.01, 2),
    ],
)
def test_a_fit_takes_about_the_rounds_that_it_takes_on_cpus(
    gpu, monkeypatch, sparse, solver, loss, l1, shards
):
    monkeypatch.setattr(batches, "LEAST_BATCHES", 16)
    data, options = dataset(LOSSES[loss], sparse), {"l1": l1, "l2": 0.03, "solver": solver}
    with distcat.Cluster(shards, "local", threads=1) as cluster:
        expected = distcat.fit(cluster.load(data), loss, **options)
    result = fit_on_gpu(data, loss, shards=shards, **options)
    assert result.converged and result.rounds <= 2.5 * expected.rounds
    assert result.objective == pytest.approx(expected.objective, rel=1e-6)


def test_a_shard_with_no_weight_or_no_entries_takes_no_harm(gpu):
    X, y = sp.csr_array(np.eye(12, 4)), np.arange(12) % 2
    with distcat.Cluster(1, "local", device="cuda") as cluster:
        data = distcat.Dataset(X, y, (np.arange(12) // 4 != 1) * 1.0)
        result = distcat.fit(cluster.load(data, 3, shuffle=False), "logistic", l2=0.1, solver="qning-saga")
    assert result.objective == pytest.approx(distcat.fit(data, "logistic", l2=0.1).objective, rel=1e-6)


@pytest.mark.parametrize(
    ("sparse", "K", "launches"), [(True, 1, 3), (True, 3, 4), (False, 1, 3), (False, 3, 6)]
)
def test_an_epoch_on_device_vectors_never_waits_and_moves_no_byte(emulate, sparse, K, launches):
    cupy, case = emulate(), Case(sparse, K)
    opened, epoch = case.lanes(open_gpu()), placed(cupy, case.epoch(True, True))
    case.step(opened, epoch, cupy)
    before = cupy.cost()
    opened.epoch(epoch)
    cost = cupy.cost() - before
    assert (cost.waits, cost.bytes) == (0, 0)
    assert cost.launches <= launches * len(dealt(opened)) + 8


@pytest.mark.filterwarnings("ignore::distcat.ConvergenceWarning")
@pytest.mark.parametrize(
    ("solver", "l1", "caps"), [("qning-saga", 0, (65, 13, 128)), ("catalyst-saga", 0.01, (110, 25, 256))]
)
def test_only_scalars_cross_the_bus_in_an_iteration(emulate, solver, l1, caps):
    """The caps are on launches besides the batches', waits, and bytes. A vector here has 2,408."""
    cupy, costs = emulate(), []
    data, options = dataset(LOSSES["logistic"], True, width=300), {"l1": l1, "l2": 0.01, "solver": solver}
    fit_on_gpu(
        data, "logistic", callback=lambda record: costs.append(cupy.cost()) or len(costs) > 8, **options
    )
    launches, waits, moved = np.median(np.diff(costs, axis=0)[1:], axis=0)
    assert np.less_equal((launches - 3 * BATCHES, waits, moved), caps).all(), (launches, waits, moved)


def test_only_a_shards_own_columns_of_host_vectors_cross_the_bus(emulate):
    cupy, case = emulate(), Case(True, 1, rows=30, width=2000)
    case.blocks = case.blocks[1:]
    opened, epoch = case.lanes(open_gpu()), case.epoch(True, True)
    case.step(opened, epoch)
    before, own = cupy.cost(), np.count_nonzero(case.X[20:].any(axis=0)) + 1
    case.step(opened, epoch)
    assert own < 300
    assert (cupy.cost() - before).bytes <= own * (8 + 8 + 4 + 4) + 64  # x, the gradient, the slope, the step


@pytest.mark.parametrize("sparse", [False, True], ids=["dense", "sparse"])
def test_no_bad_access_undefined_behaviour_or_race(emulate, builds, sparse):
    cupy, kind = emulate(threads=128), Kind("float32", sparse)
    cupy.recording, launches, text = [], [], source(*batches.model_epoch(kind))
    for K in 1, 3, 33:
        case = Case(sparse, K, rows=40)
        opened = case.lanes(open_gpu())
        opened.evaluate(case.x.ravel(), case.x[-1], True)
        before = len(cupy.recording)
        opened.epoch(case.epoch(True, True))
        launches += cupy.recording[before:]
    assert {launch.split(b" ", 1)[0].decode() for launch in launches} == signatures(kind, text).keys()
    for sanitizer in "address", "thread":
        done = replay(builds, sanitizer, text, launches)
        assert done.returncode == 0, done.stderr.decode()
        assert int(done.stdout) == len(launches)


@pytest.mark.parametrize("architecture", [80, 89, 90])
@pytest.mark.parametrize("sparse", [False, True], ids=["dense", "sparse"])
def test_no_kernel_spills_or_has_a_compare_and_swap(sparse, architecture):
    from tests.kernels.cuda.test_nvrtc import checked, swaps  # which skips without CuPy

    code = checked(batches.model_epoch(Kind("float32", sparse)), architecture)
    assert {kernel: local for kernel, (local, _) in code.resources().items() if local} == {}
    assert swaps(code.ptx) == []
