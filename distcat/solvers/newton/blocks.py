"""A metric with one block of the Hessian for each class."""

from functools import partial

import numpy as np
from scipy.linalg import blas, eigh, lapack

from distcat.arrays import Array, is_on_device, module_of, quotient
from distcat.kernels import factors
from distcat.kernels.backend import Gram, GramPlan
from distcat.problems.linear.design import Design
from distcat.problems.linear.part import LinearPart
from distcat.problems.problem import Operation
from distcat.solvers.newton.cost import BlocksPlan
from distcat.solvers.newton.hessian import NO_CURVATURE, SAMPLE_NOISE, shard_seed
from distcat.solvers.newton.metric import Curvature, Metric, Shear

# Set by the rounds taken on Fashion-MNIST and on generated data with 20 to 100 classes in groups.
LOOSE = 0.5  # a contrast gets a block if it has under this share of the curvature that the classes' give it
CAUTION = 2  # on a contrast's curvature, as the classes' blocks step along it too; 1 and 4 were slower
RENEWAL, LEAST_AGE = 0.2, 3  # see `is_stale`; 0.15 to 0.3 did about as well, and 0.6 took more rounds
RIDGES = 10.0 ** np.arange(-6, 5)  # on a diagonal of ones; collinear columns get the least that works


class Blocks(Metric):
    """The Hessian without the terms between classes, in float32. It has no `lasso`.

    The softmax ignores what all classes share, so only the ridge acts on that. It hardly notices what a
    group of similar classes shares either, so each such *contrast* between groups has a block as well.
    """

    is_dense = True
    recall = 4  # 15 pairs took up to 5% more rounds than 40

    def __init__(self, design: Design, smooth: bool, curvature: Curvature, ridge: Array) -> None:
        plan, gram, (size, K) = BlocksPlan.of(design, smooth), Gram(*curvature.sums), design.shape
        assert plan is not None
        self._shear, self._cost = Shear(design), plan.cost(curvature.sample, curvature.shards)
        self._softmax, ridge, mean = design.loss.softmax, ridge[::K], curvature.mean / K
        # Where the ridge is lost in rounding, so is the slope that it would divide.
        self._shared = quotient(1, ridge, ridge > 1e-12 * mean)
        noise = SAMPLE_NOISE * size / (curvature.sample * design.statistics.schema.rows)
        added = ridge + (curvature.sample < 1) * noise * mean * design.resident.mean_squares
        factorise = _Inverses if is_on_device(gram.head) else _Factors
        self._classes = factorise(gram.head, added, mean)
        if self._softmax:
            self._contrasts, weights = _contrasts(gram.cross)
            self._between = factorise(weights.astype(np.float32) @ gram.head, ridge, mean)

    @staticmethod
    def share(design: Design, smooth: bool, builds: int) -> float:
        plan = BlocksPlan.of(design, smooth)
        assert plan is not None
        return plan.share

    @staticmethod
    def sums(design: Design, smooth: bool, sample: float, seed: list[int]) -> Operation:
        return partial(_blocks, sample, seed)

    def solve(self, v: Array, free: Array | None = None) -> Array:
        slopes = self._shear.apply(v)
        if not self._softmax:
            return self._shear.undo(self._classes.solve(slopes))
        shared = slopes.mean(axis=1)
        slopes -= shared[:, None]
        move = self._classes.solve(slopes)
        move += self._between.solve(slopes @ self._contrasts.T) @ self._contrasts
        move += (shared * self._shared - move.mean(axis=1))[:, None]
        return self._shear.undo(move)

    def is_stale(self, fall: float, age: int, rate: float) -> bool:
        """The curvature drifts as the root of the fall, and each step since has lost by that."""
        return age >= LEAST_AGE and age * min(fall, 1) ** 0.5 >= RENEWAL * self._cost


def _scales(packed: Array, added: Array, mean: float) -> tuple[Array, Array]:
    """What gives a block a diagonal of ones, so that nothing leaves float32's range; and that in float32."""
    own = packed[..., np.cumsum(module_of(packed).arange(1, len(added) + 1)) - 1]
    scale = (own + added + np.where(own > 0, 1e-16, NO_CURVATURE) * mean) ** -0.5
    return scale, np.where(own > 0, scale, 0).astype(np.float32)


class _Factor:
    """Cholesky's, of a packed block plus `added` on its diagonal. `mean` is a class's mean curvature."""

    def __init__(self, packed: Array, added: Array, mean: float) -> None:
        size, (self._scale, scale) = len(added), _scales(packed, added, mean)
        for ridge in RIDGES:
            matrix = lapack.stpttr(size, packed)[0]
            matrix *= scale
            matrix *= scale[:, None]
            np.fill_diagonal(matrix, 1 + ridge)
            self._upper, failed = lapack.spotrf(matrix, clean=False, overwrite_a=True)
            if not failed:
                return
        self._upper = np.eye(size, dtype=np.float32, order="F")

    def solve(self, v: Array) -> Array:
        v = v * self._scale
        unit = np.abs(v).max() or 1.0
        return blas.strsv(self._upper, blas.strsv(self._upper, v / unit, trans=1)) * self._scale * unit


class _Factors:
    """One for each of a stack of blocks, on the host."""

    def __init__(self, packed: Array, added: Array, mean: float) -> None:
        self._factors = [_Factor(block, added, mean) for block in packed]

    def solve(self, columns: Array) -> Array:
        """Each column with its own block."""
        solved = np.empty_like(columns)
        for k, factor in enumerate(self._factors):
            solved[:, k] = factor.solve(columns[:, k])
        return solved


class _Inverses:
    """The same on a GPU. It inverts the factors, as two products for all blocks at once then solve."""

    def __init__(self, packed: Array, added: Array, mean: float) -> None:
        self._count = len(packed)
        if not self._count:
            return
        index, (self._scale, scale) = module_of(packed).arange(len(added)), _scales(packed, added, mean)
        row, column = np.maximum(index[:, None], index), np.minimum(index[:, None], index)
        matrices = packed[:, row * (row + 1) // 2 + column] * scale[:, None, :] * scale[:, :, None]
        matrices[:, index, index] = np.float32(1 + RIDGES[0])
        if (lower := factors.cholesky(matrices)) is None:
            lower = np.stack([self._with_least_ridge(matrix) for matrix in matrices])
        self._inverses = factors.on_gpu().inverses(lower)

    @staticmethod
    def _with_least_ridge(matrix: Array) -> Array:
        for ridge in RIDGES:
            np.fill_diagonal(matrix, 1 + ridge)
            if (lower := factors.cholesky(matrix)) is not None:
                return lower
        return module_of(matrix).eye(len(matrix), dtype=np.float32)

    def solve(self, columns: Array) -> Array:
        if not self._count:
            return columns
        v = columns.T * self._scale
        unit = np.abs(v).max(axis=1, keepdims=True) + 1e-300
        half = self._inverses @ (v / unit).astype(np.float32)[:, :, None]
        solved = (half.transpose(0, 2, 1) @ self._inverses)[:, 0] * self._scale * unit
        return solved.T.copy()


def _contrasts(confusion: Array) -> tuple[Array, Array]:
    """Rows of unit length over the classes, and for each the weights that make its block from theirs.

    The intercepts' Hessian is the Laplacian of the graph whose edges are `confusion`, and the blocks
    keep only its diagonal. They overrate the curvature along the least eigenvectors of the one
    relative to the other, which spectral clustering would split the classes by.
    """
    edges = confusion - np.diag(confusion.diagonal())
    edges += 1e-9 * edges.mean() + 1e-300  # joins the graph, so that only the first eigenvector is constant
    laplacian = np.diag(edges.sum(axis=1)) - edges
    laplacian /= laplacian.max()
    if is_on_device(laplacian):  # CuPy has no generalised problem
        root = np.sqrt(laplacian.diagonal())[:, None]
        shares, vectors = np.linalg.eigh(laplacian / root / root.T)
        vectors = vectors / root
    else:
        shares, vectors = eigh(laplacian, np.diag(laplacian.diagonal()))
    contrasts = vectors.T[shares < LOOSE][1:]
    if not len(contrasts):
        return contrasts, contrasts
    contrasts -= contrasts.mean(axis=1, keepdims=True)
    contrasts /= np.linalg.norm(contrasts, axis=1, keepdims=True)
    shares = (contrasts @ laplacian * contrasts).sum(axis=1) / (contrasts**2 @ laplacian.diagonal())
    return contrasts, CAUTION * shares[:, None] * contrasts**2


def _blocks(sample: float, seed: list[int], part: LinearPart) -> Gram:
    plan = GramPlan(part.shift, (0, 0), sample, shard_seed(seed, part), False, each_class=1 / part.weight)
    return part.kernels.gram(plan)
