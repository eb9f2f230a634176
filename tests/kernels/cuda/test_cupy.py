"""What the back end and the stand-in assume of CuPy, as far as CuPy shows it without a driver."""

import ctypes
import inspect
import runpy
import sys
from functools import reduce
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from distcat.errors import ClusterError
from distcat.kernels.cuda import gpu as gpu_module
from distcat.kernels.cuda.gpu import OPTIONS, Gpu, open_gpu
from tests.kernels.cuda.emulator import streams
from tests.kernels.cuda.emulator.standin import Cupy

cupy = pytest.importorskip("cupy", reason="CuPy is not installed")


def test_the_stand_in_has_only_names_that_cupy_has():
    stand_in = Cupy(folder=None)
    paths = [f"cuda.runtime.{name}" for name in vars(stand_in.cuda.runtime)]
    paths += [f"cuda.compiler.{name}" for name in vars(stand_in.cuda.compiler)]
    paths += [f"cuda.MemoryPool.{name}" for name in vars(stand_in.get_default_memory_pool())]
    paths += ["cuda.alloc_pinned_memory", "cuda.pinned_memory.is_memory_pinned", "cuda.get_current_stream"]
    for path in [*paths, "RawModule.get_function", "get_default_memory_pool", "ndarray.get"]:
        assert callable(reduce(getattr, path.split("."), cupy)), path


@pytest.mark.parametrize("name", ["empty", "asarray", "asnumpy"])
def test_the_stand_in_takes_arguments_as_cupy_does(name):
    ours, theirs = (inspect.signature(getattr(module, name)).parameters for module in (Cupy(None), cupy))
    positional = [p.name for p in ours.values() if p.kind == p.POSITIONAL_OR_KEYWORD]
    assert list(theirs)[: len(positional)] == positional
    assert ours.keys() <= theirs.keys()


@pytest.mark.parametrize("ours", [streams.Stream, streams.Event])
def test_streams_and_events_take_arguments_as_cupys_do(ours):
    theirs = getattr(cupy.cuda, ours.__name__)
    for name, method in inspect.getmembers(ours, inspect.isfunction):
        parameters = [p for p in inspect.signature(method).parameters if p != "timeline"]
        assert list(inspect.signature(getattr(theirs, name)).parameters)[: len(parameters)] == parameters


def over(host):
    """A real CuPy array over a host array's memory."""
    memory = cupy.cuda.UnownedMemory(host.ctypes.data, host.nbytes, host, device_id=0)
    return cupy.ndarray(host.shape, host.dtype, cupy.cuda.MemoryPointer(memory, 0), host.strides)


class Blas:
    """cuBLAS's C interface, on host memory: matrices are by columns, and a flag of 1 transposes."""

    CUBLAS_OP_N, CUBLAS_OP_T, CUBLAS_FILL_MODE_LOWER, CUBLAS_POINTER_MODE_HOST = 0, 1, 0, 0
    getPointerMode = setPointerMode = staticmethod(lambda *_: 0)

    def matrix(self, pointer, rows, columns, leading, transposed=False):
        rows, columns = (columns, rows) if transposed else (rows, columns)
        assert leading >= rows
        numbers = np.ctypeslib.as_array((ctypes.c_double * (leading * columns)).from_address(pointer))
        stored = numbers.reshape(columns, leading).T[:rows]
        return stored.T if transposed else stored

    def dgemm(self, _, transa, transb, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc, written=...):
        product = self.matrix(a, m, k, lda, transa) @ self.matrix(b, k, n, ldb, transb)
        out, (alpha, beta) = self.matrix(c, m, n, ldc), (self.matrix(x, 1, 1, 1) for x in (alpha, beta))
        out[written] = (alpha * product + beta * out)[written]

    def dsyrk(self, _, upper, trans, n, k, alpha, a, lda, beta, c, ldc):
        triangle = np.triu_indices(n) if upper else np.tril_indices(n)
        self.dgemm(_, trans, 1 - trans, n, n, k, alpha, a, lda, a, lda, beta, c, ldc, triangle)


@pytest.mark.parametrize(("rows", "width"), [(5, 3), (1, 3), (5, 1)])
def test_cupys_own_wrappers_hand_cublas_the_products_that_we_mean(monkeypatch, rows, width):
    """They run here over `Blas`. A copy of a matrix would need a driver, and so fail."""
    monkeypatch.setitem(vars(sys.modules["cupy_backends.cuda.libs"]), "cublas", Blas())
    monkeypatch.setattr(cupy.cuda.device, "get_cublas_handle", lambda: 0)
    gpu, rng = Gpu(Cupy(None)), np.random.default_rng(0)
    gpu._cublas = SimpleNamespace(**runpy.run_path(str(Path(cupy.__file__).with_name("cublas.py"))))
    for name in "gemm", "syrk":
        ours, theirs = (getattr(module, name) for module in (gpu.cupy.cublas, gpu._cublas))
        assert inspect.signature(ours) == inspect.signature(theirs)

    X, W, r = rng.normal(size=(rows, width)), rng.normal(size=(width + 1, 2)), rng.normal(size=(rows, 2))
    z, gradient = np.ones((rows, 2)), np.ones((width + 1, 2))
    gpu.add_product(over(X), over(W)[:-1], over(z))
    gpu.add_product(over(X).T, over(r), over(gradient)[:-1])
    np.testing.assert_allclose(z, 1 + X @ W[:-1])
    np.testing.assert_allclose(gradient[:-1], 1 + X.T @ r)
    for least in 1, 100:
        monkeypatch.setattr(gpu_module, "_LEAST_TRIANGLE", least)
        gpu.add_square(over(X), over(square := np.ones((width, width))), -1.0)
        np.testing.assert_allclose(np.tril(square), np.tril(1 - X.T @ X))


def test_a_buffer_is_cut_into_arrays_without_a_copy():
    buffer = over(np.zeros(512, np.uint8))
    for part, dtype, shape in (slice(256, 304), np.float64, (2, 3)), (slice(256, 256), np.int32, (0,)):
        array = buffer[part].view(dtype).reshape(shape)
        assert (array.shape, array.flags.c_contiguous) == (shape, True)
        assert array.astype(dtype, order="C", copy=False) is array
    assert buffer[256:].view(np.float32).data.ptr == buffer.data.ptr + 256


def test_a_module_takes_our_options():
    assert cupy.RawModule(code="", options=OPTIONS).options == OPTIONS


def test_a_real_array_has_what_the_launcher_reads():
    array = over(np.zeros((3, 2), np.float32))
    assert (array.dtype, array.shape, array.flags.c_contiguous) == (np.dtype("float32"), (3, 2), True)
    assert not array.T.flags.c_contiguous
    with pytest.raises(TypeError):
        np.asarray(array)


def test_errors_have_the_classes_that_are_caught():
    assert issubclass(cupy.cuda.memory.OutOfMemoryError, MemoryError)
    assert issubclass(cupy.cuda.runtime.CUDARuntimeError, RuntimeError)
    assert issubclass(cupy.cuda.driver.CUDADriverError, RuntimeError)


def test_a_missing_driver_is_named():
    if cupy.cuda.runtime.driverGetVersion():
        pytest.skip("this machine has a driver")
    with pytest.raises(ClusterError, match=r"cudaErrorInsufficientDriver.*nvidia-smi"):
        open_gpu()
