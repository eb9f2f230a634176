"""Factorisations of the driver's matrices: by LAPACK, or on a GPU by cuSOLVER."""

from typing import Any

from scipy.linalg import lapack

from distcat.arrays import Array, is_on_device


def on_gpu() -> Any:
    """The module `cuda/factors.py`, which is imported only once there is a matrix on a GPU."""
    from distcat.kernels.cuda import factors

    return factors


def cholesky(matrix: Array) -> Array | None:
    """For `cholesky_solve`. None unless the symmetric `matrix` is positive definite. It is overwritten."""
    if is_on_device(matrix):
        return on_gpu().cholesky(matrix)
    factor, failed = lapack.dpotrf(matrix.T, lower=True, clean=False, overwrite_a=True)
    return None if failed else factor


def cholesky_solve(factor: Array, columns: Array) -> Array:
    if is_on_device(factor):
        return on_gpu().cholesky_solve(factor, columns)
    return lapack.dpotrs(factor, columns, lower=True)[0]


def solve(matrix: Array, v: Array) -> Array | None:
    """None if the matrix is singular."""
    if is_on_device(matrix):
        return on_gpu().solve(matrix, v)
    *_, solved, failed = lapack.dgesv(matrix, v)
    return None if failed else solved
