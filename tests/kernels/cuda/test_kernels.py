"""The CUDA kernels against the Numba kernels."""

from dataclasses import replace

import numpy as np
import pytest

from distcat.data.block import Block, Csr
from distcat.kernels.backend import GramPlan
from distcat.kernels.cpu.backend import CpuBackend
from distcat.kernels.cuda import chunks
from distcat.kernels.cuda import gpu as gpu_module
from distcat.kernels.cuda import trial as trial_module
from distcat.kernels.cuda.backend import CudaBackend
from distcat.kernels.cuda.check import first_mismatch, relative_error
from distcat.kernels.cuda.gpu import open_gpu
from distcat.kernels.cuda.program import KINDS, STRETCH, Kind
from distcat.kernels.cuda.sampling import Sizes, draw
from distcat.kernels.cuda.trial import make_trial
from distcat.losses import LOSSES

DENSE, SPARSE = Kind("float32", False), Kind("float64", True)
LOGISTIC, MULTINOMIAL = LOSSES["logistic"], LOSSES["multinomial"]

both_layouts = pytest.mark.parametrize("kind", [DENSE, SPARSE], ids=str)


def opened(gpu, trial, model=None):
    """The trial's rows on the GPU and on the CPU, with one snapshot."""
    backends = CudaBackend(gpu, trial.blocks, trial.width), CpuBackend(trial.doubles(), trial.width, 1)
    pair = [backend.open(trial.view, trial.frame) for backend in backends]
    if model is None:
        model = np.random.default_rng(0).normal(0, 0.2, (trial.width + 1, trial.view.outputs))
    return *pair, [rows.evaluate(model, True) for rows in pair]


def test_trial_rows_have_the_awkward_lengths():
    for kind in KINDS[2:]:
        assert {0, 1, 31, 32, 33} <= set(np.diff(make_trial(kind, LOGISTIC, 1).blocks[0].features.indptr))


@pytest.mark.parametrize("kind", KINDS, ids=str)
@pytest.mark.parametrize("loss", [LOGISTIC, MULTINOMIAL], ids=lambda loss: loss.name)
def test_every_kernel_agrees(gpu, kind, loss):
    """The doctor's test does this for every other loss."""
    assert first_mismatch(gpu, make_trial(kind, loss, 3 if loss.multiclass else 1)) is None


@both_layouts
def test_without_weights_offsets_or_intercept(gpu, kind, residence):
    assert first_mismatch(gpu, make_trial(kind, LOGISTIC, 1, plain=True)) is None


@both_layouts
@pytest.mark.parametrize("classes", [2, 16, 17, 32, 33])
def test_classes_around_the_size_of_a_warp(gpu, kind, classes):
    assert first_mismatch(gpu, make_trial(kind, MULTINOMIAL, classes)) is None


@pytest.mark.parametrize("width", [1, 28, 32, 130])
def test_short_dense_rows(gpu, width):
    assert first_mismatch(gpu, make_trial(DENSE, LOGISTIC, 1, width)) is None


@pytest.mark.parametrize(
    ("dtype", "width", "outputs"),
    [
        *(("float32", width, 1) for width in (1024, 1025, 4096, 4097)),
        *(("float64", width, 1) for width in (2, 513, 4096, 4098)),
        *(("float32", width, 3) for width in (1, 8, 1030)),
    ],
)
def test_dense_rows_at_the_limits_of_each_variant(gpu, dtype, width, outputs):
    trial = make_trial(Kind(dtype, False), MULTINOMIAL if outputs > 1 else LOGISTIC, outputs, width)
    assert first_mismatch(gpu, trial, brief=True) is None


@pytest.mark.parametrize("kind", [DENSE, Kind("float64", False), SPARSE], ids=str)
@pytest.mark.parametrize("outputs", [1, 3])
def test_more_rows_than_the_device_takes_at_once(gpu, monkeypatch, kind, outputs):
    """Every loop turns several times, and common columns cross several stretches."""
    monkeypatch.setattr(trial_module, "_ROWS", (1300, 13))
    trial = make_trial(kind, MULTINOMIAL if outputs > 1 else LOGISTIC, outputs, None if kind.sparse else 7)
    assert first_mismatch(gpu, trial, brief=True) is None


@pytest.mark.parametrize("kind", KINDS[:2], ids=str)
def test_cublas_takes_many_classes_a_few_rows_at_a_time(emulate, monkeypatch, kind):
    cupy = emulate()
    monkeypatch.setattr(chunks, "_MOST_WORK", 1000)
    trial = make_trial(kind, MULTINOMIAL, 17)
    assert first_mismatch(open_gpu(), trial) is None
    rows = opened(open_gpu(), trial)[0]
    cupy.operations.clear()
    rows.evaluate(np.zeros((trial.width + 1, 17)), False)
    assert cupy.operations["gemm"] == 2 * (19 + 7 if kind == DENSE else 6 + 2)  # runs of 2 or 7 rows


def test_a_large_gram_matrix_is_summed_as_a_triangle(emulate, monkeypatch):
    cupy = emulate()
    monkeypatch.setattr(gpu_module, "_LEAST_TRIANGLE", 30)
    assert first_mismatch(open_gpu(), make_trial(DENSE, MULTINOMIAL, 3)) is None
    assert cupy.operations["syrk"] > 0


def test_a_common_column_takes_few_atomics(emulate):
    """Every atomic sum is made to add 1, so the gradient counts them."""
    emulate(edit=lambda text: "#define atomicAdd(place, x) atomicAdd(place, 1 + 0 * (x))\n" + text)
    trial, rows = make_trial(SPARSE, LOGISTIC, 1, plain=True), 2048
    X = Csr(np.ones(rows), np.zeros(rows, np.int32), np.arange(rows + 1), trial.width)
    backend = CudaBackend(open_gpu(), [Block(X, np.arange(rows), np.ones(rows))], trial.width)
    gradient = backend.open(trial.view, trial.frame).evaluate(np.zeros((trial.width + 1, 1)), False).gradient
    assert (gradient[0, 0], gradient[-1, 0]) == (rows / STRETCH, 4)  # the intercept's are one a block


def test_the_copy_by_columns_leaves_half_the_device_free(emulate):
    cupy, trial = emulate(), make_trial(SPARSE, LOGISTIC, 1)
    first, second = CudaBackend(open_gpu(), trial.blocks, trial.width).chunks
    assert first.by_column is not None
    cupy.used += cupy.memory // 2
    assert second.by_column is None


@pytest.mark.parametrize(
    ("targets", "least", "most"), [("(-inf, inf)", -30, 30), ("[0, 1]", 0, 1), ("(5, inf)", 5.001, 35)]
)
def test_trial_targets_span_the_losss_range(targets, least, most):
    y = make_trial(DENSE, replace(LOSSES["squared"], targets=targets), 1).blocks[0].target
    assert (y.min(), y.max()) == pytest.approx((least, most))


def test_trial_targets_avoid_where_an_undeclared_formula_fails():
    loss = replace(LOSSES["poisson"], targets="(-inf, inf)")
    assert make_trial(DENSE, loss, 1).blocks[0].target.min() == 0


@both_layouts
@pytest.mark.parametrize("loss", [LOGISTIC, MULTINOMIAL], ids=lambda loss: loss.name)
def test_extreme_predictions(gpu, kind, loss):
    trial = make_trial(kind, loss, 3 if loss.multiclass else 1)
    model = np.random.default_rng(0).normal(0, 1e3, (trial.width + 1, trial.view.outputs))
    found, expected = opened(gpu, trial, model)[2]
    assert np.isfinite(found.loss)
    assert relative_error(found[:2], expected[:2]) < 1e-12


def test_a_constant_column_has_no_spread_and_a_large_mean_hides_none(gpu):
    trial = make_trial(Kind("float64", False), LOGISTIC, 1, 2, plain=True)
    X = np.column_stack([np.full(37, 0.1), 1e9 + np.arange(37)])
    moments = CudaBackend(gpu, [replace(trial.blocks[0], features=X)], 2).moments(trial.view)
    assert moments.spread[0] == 0
    assert moments.spread[1] == pytest.approx(37 * np.arange(37).var(), rel=1e-13)


def test_draws_follow_the_sizes_in_a_shuffled_order(gpu):
    """Over several segments of the running sums, each longer than a warp."""
    trial, rng, rows = make_trial(DENSE, LOSSES["squared"], 1, 1, plain=True), np.random.default_rng(0), 1500
    weight = rng.exponential(size=rows) * (rng.random(rows) < 0.8)
    ones = np.ones((rows, 1), np.float32)
    block = replace(trial.blocks[0], features=ones, position=np.arange(rows), target=weight, weight=weight)
    piece = CudaBackend(gpu, [block], 1).open(trial.view, trial.frame).pieces[0]
    with piece.state() as state:
        samples = gpu.download(draw(piece, state, Sizes(1.0, 1.0), 4000, rng)["samples"])
        uniform = gpu.download(draw(piece, state, None, 4000, rng)["samples"])
    assert np.abs(np.bincount(samples, minlength=rows) - 4000 * weight / weight.sum()).max() < 1
    assert weight[samples].all()
    for order in (samples, uniform):  # four standard errors
        assert abs(np.corrcoef(order[1:], order[:-1])[0, 1]) < 4 / np.sqrt(4000)
    assert np.abs(np.bincount(uniform // 150) - 400).max() < 4 * np.sqrt(400)


@both_layouts
@pytest.mark.parametrize("by_class", [False, True])
def test_a_sampled_gram_matrix_is_unbiased(gpu, kind, by_class):
    trial = make_trial(kind, MULTINOMIAL, 2)
    ours, theirs, _ = opened(gpu, trial)
    plan = GramPlan(np.zeros(trial.width), (0, 0), 1.0, 0, by_class)
    exact = theirs.gram(plan).head
    samples = [ours.gram(plan._replace(share=0.8, seed=seed)).head for seed in range(25)]
    one, mean = (
        np.linalg.norm(head - exact) / np.linalg.norm(exact) for head in (samples[0], np.mean(samples, 0))
    )
    assert mean < min(0.08, one / 3)  # the error of a mean of 25 falls about fivefold
