"""Epochs: the Numba kernel's steps at width 1, and the same optimum at any width."""

import numpy as np
import pytest

import distcat
from distcat.kernels.cuda import width
from distcat.kernels.cuda.check import relative_error, trial_epoch
from distcat.kernels.cuda.gpu import open_gpu
from distcat.kernels.cuda.trial import make_trial
from distcat.losses import LOSSES
from distcat.solvers.inner.svrg import SAGA, SVRG
from distcat.solvers.outer.catalyst import Catalyst
from tests.kernels.cuda.problems import dataset, fit_on_gpu
from tests.kernels.cuda.test_kernels import DENSE, LOGISTIC, MULTINOMIAL, both_layouts, opened


@pytest.fixture
def widths(monkeypatch):
    """The width of each launch on the fit's own rows. Fits take these epochs, and not the lanes'."""
    monkeypatch.setattr("distcat.solvers.inner.svrg.has_shared_epochs", lambda problem: False)
    chosen, choose = [], width.Width.choose
    monkeypatch.setattr(width.Width, "choose", lambda *given: chosen.append(choose(*given)) or chosen[-1])
    return chosen


@both_layouts
@pytest.mark.parametrize("loss", [LOGISTIC, MULTINOMIAL], ids=lambda loss: loss.name)
@pytest.mark.parametrize("remember", [False, True], ids=["svrg", "saga"])
def test_one_warp_takes_the_numba_kernels_steps(gpu, kind, loss, remember):
    trial = make_trial(kind, loss, 3 if loss.multiclass else 1)
    ours, theirs, _ = opened(gpu, trial)
    epoch = trial_epoch(
        np.random.default_rng(0).normal(0, 0.02, (trial.width + 1, trial.view.outputs)), remember
    )
    steps, x, gradient = ours.steps(epoch), epoch.start.flatten(), epoch.gradient.flatten()
    for number, piece in enumerate(ours.pieces):
        with piece.state("u") as state:
            arguments = piece.chunk.matrix() | state | steps.arguments | steps.draw(piece, state, 60)
            steps.take(piece, arguments, 1)
        samples = gpu.download(arguments["samples"]).astype(np.int64)
        importance = trial.blocks[number].weight * arguments["factor"]
        if epoch.by_curvature:
            importance[samples] *= gpu.download(arguments["inverse"])
        draws = samples, importance, epoch.step, arguments["memory"]
        theirs._run_block(theirs.piece(number), epoch, draws, gradient, x)
    found = gpu.download(steps.iterate()).ravel()
    assert relative_error(found, x) < 1e-11
    assert 0 < np.count_nonzero(x == 0) < len(x)
    assert np.array_equal(found == 0, x == 0)


@pytest.mark.parametrize("sparse", [False, True], ids=["dense", "sparse"])
@pytest.mark.parametrize("solver", ["catalyst-svrg", "catalyst-saga"])
def test_a_wide_epoch_reaches_the_optimum_and_its_zeros(gpu, widths, sparse, solver):
    data = dataset(LOGISTIC, sparse, rows=200, width=20)
    expected = distcat.fit(data, "logistic", l1=0.02, l2=0.01, tol=1e-12)
    result = fit_on_gpu(data, "logistic", l1=0.02, l2=0.01, tol=1e-10, solver=solver)
    assert result.converged
    assert result.objective == pytest.approx(expected.objective, rel=2e-10)
    assert 0 < np.count_nonzero(expected.coef) < 20
    assert np.array_equal(result.coef == 0, expected.coef == 0)
    assert np.median(widths) >= 8


def correlated(share):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 20)) + share * rng.normal(size=(200, 1))
    return distcat.Dataset(X, X @ rng.normal(size=20) + rng.normal(size=200))


def test_correlated_columns_get_a_narrower_epoch(gpu, widths):
    medians = []
    for share in (0, 3):
        assert fit_on_gpu(correlated(share), "squared", l2=0.1, tol=1e-3, solver="catalyst-svrg").converged
        medians.append(np.median(widths))
        widths.clear()
    assert medians[0] >= 4 * medians[1]


@pytest.mark.filterwarnings("ignore::distcat.ConvergenceWarning")
@pytest.mark.parametrize("remember", [False, True], ids=["svrg", "saga"])
def test_too_wide_an_epoch_backs_off(emulate, widths, monkeypatch, remember):
    """Without the solver's own safeguard, and with a control in which the width stays."""
    emulate()
    monkeypatch.setattr(width, "STABLE", np.inf)
    solver = Catalyst(SAGA() if remember else SVRG(), momentum=None, kappa=0.0, restart=False)
    options = {"loss": LOSSES["squared"], "l2": 0.5, "tol": 1e-4, "solver": solver, "max_iter": 25}
    result = fit_on_gpu(correlated(3), **options)
    assert result.converged
    assert widths[:2] == [16, 4]

    monkeypatch.setattr(width.Width, "back_off", lambda self: None)
    assert fit_on_gpu(correlated(3), **options | {"max_iter": 2}).objective > 2 * result.objective


def test_the_width_returns_quickly_to_half_of_what_failed_and_slowly_beyond(emulate):
    emulate(threads=1024)
    rows = opened(open_gpu(), make_trial(DENSE, LOGISTIC, 1))[0]
    for _ in range(3):
        rows.width.back_off()
    seen = []
    for _ in range(11):
        seen.append(rows.width.choose(rows.pieces[0], step=1.0, steps=10_000))
        rows.width.recover()
    assert seen == [1, 2, 4, 8, 16, 32, 40, 50, 62, 64, 64]
