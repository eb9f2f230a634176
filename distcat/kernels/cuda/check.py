"""Every kernel against the CPU, on a few rows."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from distcat.arrays import Array, soft
from distcat.kernels.backend import Epoch, GramPlan, Rows
from distcat.kernels.cpu.backend import CpuBackend
from distcat.kernels.cuda.backend import CudaBackend
from distcat.kernels.cuda.gpu import Gpu
from distcat.kernels.cuda.rows import CudaRows
from distcat.kernels.cuda.sampling import Sizes, draw
from distcat.kernels.cuda.trial import Trial

TOLERANCE = 1e-9  # sums differ in order alone, which costs about 1e-15
ROUGH = 1e-5  # for sums in float32
_BLOCKS = "each class's Gram matrix"
_MOST_PAIRED = 4  # classes whose pairs' Gram matrices are compared

Comparison = tuple[str, Any, Any]
"""What was computed, then the GPU's and the CPU's answer: an array, or a tuple of them."""


def first_mismatch(gpu: Gpu, trial: Trial, brief: bool = False) -> str | None:
    """The first result that differs from the CPU's, in words. Later ones might build on it.

    A `brief` check takes only the passes whose course depends on the rows' width.
    """
    with np.errstate(all="ignore"):
        for name, found, expected in _comparisons(gpu, trial, brief):
            if not (error := relative_error(found, expected)) <= (ROUGH if name == _BLOCKS else TOLERANCE):
                return f"{name} differs from the CPU's by {error:.2g} of its size"
    return None


def relative_error(found: Any, expected: Any) -> float:
    if isinstance(expected, tuple):
        return float(np.max([relative_error(*pair) for pair in zip(found, expected, strict=True)]))
    found, expected = np.asarray(found, float), np.asarray(expected, float)
    if found.shape != expected.shape:
        return np.inf
    # A user's loss may be undefined on some rows; it must then be so on both devices.
    differs = (found != expected) & ~(np.isnan(found) & np.isnan(expected))
    size = np.abs(expected[np.isfinite(expected)]).max(initial=1e-300)
    return float(np.abs(found[differs] - expected[differs]).max(initial=0) / size)


def _comparisons(gpu: Gpu, trial: Trial, brief: bool) -> Iterator[Comparison]:
    rng, K = np.random.default_rng(1), trial.view.outputs
    backends = CudaBackend(gpu, trial.blocks, trial.width), CpuBackend(trial.doubles(), trial.width, 1)
    backends[0].chunks[-1].by_column = None  # so that sparse rows are summed both ways
    start, other = rng.normal(0, 0.5 / np.sqrt(min(trial.width, 64)), (2, trial.width + 1, K))
    start[::3] = 0
    start[-1] *= trial.frame.intercept
    model, moments = _model(trial, start), backends[1].moments(trial.view)
    yield "moments", backends[0].moments(trial.view), moments
    yield "scores", tuple(backends[0].scores(model)), tuple(backends[1].scores(model))

    chosen = np.array([4, 0, 12, 3, 4])
    taken, stored = trial.X[chosen], trial.stored[chosen]
    sparse = taken[stored], stored.nonzero()[1], np.append(0, stored.sum(axis=1).cumsum())
    copied = tuple(map(gpu.download, backends[0].take(0, chosen)))
    yield "a copy of rows", copied, (taken,) if trial.stored.all() else sparse

    ours, theirs = backends[0].open(trial.view, trial.frame), backends[1].open(trial.view, trial.frame)

    def both(method: str, *arguments: Any) -> Comparison:
        return method, getattr(ours, method)(*arguments), getattr(theirs, method)(*arguments)

    shift = trial.frame.centre if trial.stored.all() else moments.mean * ~moments.has_zero
    batch = rng.permutation(len(trial.X))[:20]
    yield both("evaluate", model, True)
    yield both("evaluate", other, False)
    yield both("largest_row")
    yield both("diagonal", shift)
    yield both("difference", other, batch[:10], False)
    if brief:
        return
    yield both("gram", GramPlan(shift, trial.tail, 1.0, 0, False))
    if trial.view.loss.softmax and K <= _MOST_PAIRED:
        yield both("gram", GramPlan(shift, (0, 0), 1.0, 0, True))
        yield _BLOCKS, *both("gram", GramPlan(shift, (0, 0), 1.0, 0, False, each_class=0.1))[1:]
    if trial.view.loss.softmax:
        yield both("mixed_dual", 0.9, np.full(K, 0.1 / K))
    yield from _sampling(ours, trial, rng)
    yield both("difference", other, batch[:10], True)
    yield both("difference", (model + other) / 2, batch, False)
    for remember in (False, True):
        ours.evaluate(model, True), theirs.evaluate(model, True)
        yield from _steps(ours, theirs, trial, trial_epoch(start, remember))


def trial_epoch(start: Array, remember: bool) -> Epoch:
    """SVRG by curvature, or SAGA on uniform draws, with penalties under which some coefficients rest at 0."""
    rng = np.random.default_rng(2)
    gradient, centre = rng.normal(0, 0.1, (2, *start.shape))
    l1, l2 = rng.uniform(0, 1, (2, *start.shape)) * (rng.random((2, *start.shape)) < 0.7)
    l1[-1] = l2[-1] = 0
    return Epoch(start, gradient, centre, 0.3, l1, l2, remember, not remember, 1e-3, 1.0, 3)


def _model(trial: Trial, x: Array) -> Array:
    w = x[:-1] * trial.frame.scale[:, None]
    return np.vstack([w, x[-1] - trial.frame.centre @ w])


def _sampling(rows: CudaRows, trial: Trial, rng: np.random.Generator) -> Iterator[Comparison]:
    """Each row must be drawn as often as its size says, to within one."""
    gpu, piece, count = rows.gpu, rows.pieces[0], 150
    with piece.state() as state:
        drawn = draw(piece, state, Sizes(0.25, 0.5), count, rng)
        h, norm = gpu.download(state["h"]), gpu.download(state["norm"])
    weights = trial.blocks[0].weight
    sizes = (h + 0.25 * (1 if weights is None else weights[: piece.rows])) * (norm + 0.5)
    samples, expected = gpu.download(drawn["samples"]), count * sizes / sizes.sum()
    times = (samples[:, None] == np.arange(piece.rows)).sum(axis=0)
    yield "sampling", (times.sum(), times), (count, np.clip(times, np.floor(expected), np.ceil(expected)))
    yield "sampling", gpu.download(drawn["inverse"]), 1 / sizes[samples]


def _steps(ours: CudaRows, theirs: Rows, trial: Trial, epoch: Epoch) -> Iterator[Comparison]:
    """Steps of width 1, against the same steps written out in full."""
    steps, gpu, first = ours.steps(epoch), ours.gpu, 0
    x, gradient, count = epoch.start.copy(), epoch.gradient.copy(), 12
    for piece in ours.pieces:
        with piece.state("u") as state:
            arguments = piece.chunk.matrix() | state | steps.arguments | steps.draw(piece, state, count)
            samples = gpu.download(arguments["samples"])
            yield "sampling", samples, samples.clip(0, piece.rows - 1)
            steps.take(piece, arguments, 1)
        inverse = np.ones(count) if arguments["inverse"] is None else gpu.download(arguments["inverse"])
        draws = first + samples.astype(np.int64), arguments["factor"] * inverse, arguments["memory"]
        _plain_steps(theirs, trial, epoch, draws, x, gradient)
        first += piece.rows
    yield "the SAGA epoch" if epoch.remember else "the SVRG epoch", gpu.download(steps.iterate()), x


def _plain_steps(rows: Rows, trial: Trial, epoch: Epoch, draws: Any, x: Array, gradient: Array) -> None:
    """The recurrence in `kernels.cpu.epoch`, in place, at the cost of every column in every step."""
    assert epoch.step is not None
    (centre, scale, intercept), eta, (samples, inflate, share) = trial.frame, epoch.step, draws
    stored = np.column_stack([trial.stored[samples], np.full(len(samples), bool(intercept))])
    visits, origin = stored.sum(axis=0), np.append(-centre * scale, intercept)  # phi of an empty row
    step = (eta * len(samples) / np.maximum(visits, 1))[:, None]
    r, zeroed = np.zeros(x.shape[1]), x == 0

    def prox(chosen: Array) -> None:
        v = soft(x + step * (epoch.kappa * epoch.centre - gradient), step * epoch.l1)
        x[chosen] = (v / (1 + step * (epoch.l2 + epoch.kappa)))[chosen]
        zeroed[chosen] = x[chosen] == 0

    for i, factor, has in zip(samples, inflate, stored, strict=True):
        change = rows.difference(_model(trial, x), np.array([i]), epoch.remember)[-1]
        own = np.append(trial.X[i] * scale, 0)
        x -= eta * (np.outer(own + origin, factor * change) + np.outer(origin, r))
        prox(has)
        gradient += np.outer(own, share * change)
        r += share * change
    gradient += np.outer(origin, r)
    x[zeroed & (epoch.l1 > 0)] = 0
    prox(np.append(visits[:-1] == 0, False))
