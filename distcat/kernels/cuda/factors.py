"""Factorisations by cuSOLVER, and solves with them by cuBLAS.

CuPy reports a failed factorisation only under `errstate`, which costs one wait. It is imported in each
function, as this package must load without it.
"""

from collections.abc import Callable

import numpy as np

from distcat.arrays import module_of
from distcat.errors import ClusterError
from distcat.kernels.cuda.gpu import DeviceArray


def cholesky(matrix: DeviceArray) -> DeviceArray | None:
    """The lower factor, of one matrix or of each in a stack. None unless all are positive definite."""
    return _unless_it_fails(np.linalg.cholesky, matrix)


def cholesky_solve(factor: DeviceArray, columns: DeviceArray) -> DeviceArray:
    from cupyx.scipy.linalg import solve_triangular

    upper = factor.T  # in Fortran's order, which cuBLAS takes without a copy
    return solve_triangular(upper, solve_triangular(upper, columns, trans=1))


def inverses(factors: DeviceArray) -> DeviceArray:
    """Of a stack of lower factors."""
    from cupyx.scipy.linalg import solve_triangular

    xp = module_of(factors)
    identities = xp.broadcast_to(xp.eye(factors.shape[-1], dtype=factors.dtype), factors.shape)
    return xp.ascontiguousarray(solve_triangular(factors, identities, lower=True))


def solve(matrix: DeviceArray, v: DeviceArray) -> DeviceArray | None:
    return _unless_it_fails(np.linalg.solve, matrix, v)


def _unless_it_fails(function: Callable[..., DeviceArray], *arguments: DeviceArray) -> DeviceArray | None:
    import cupyx

    try:
        with cupyx.errstate(linalg="raise"):
            return function(*arguments)
    except np.linalg.LinAlgError:
        return None
    except ImportError as error:
        raise ClusterError(
            "CuPy cannot load cuSOLVER or cuBLAS. Install distcat[cuda12] or distcat[cuda13], which has them."
        ) from error
