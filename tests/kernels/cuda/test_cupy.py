"""What the back end and the stand-in assume of CuPy, as far as CuPy shows it without a driver."""

import inspect
from functools import reduce

import numpy as np
import pytest

from distcat.errors import ClusterError
from distcat.kernels.cuda.gpu import OPTIONS, open_gpu
from tests.kernels.cuda.emulator.standin import Cupy

cupy = pytest.importorskip("cupy", reason="CuPy is not installed")


def test_the_stand_in_has_only_names_that_cupy_has():
    stand_in = Cupy(folder=None)
    paths = [f"cuda.runtime.{name}" for name in vars(stand_in.cuda.runtime)]
    paths += [f"cuda.compiler.{name}" for name in vars(stand_in.cuda.compiler)]
    paths += [f"cuda.MemoryPool.{name}" for name in vars(stand_in.get_default_memory_pool())]
    for path in [*paths, "RawModule.get_function", "get_default_memory_pool", "ndarray.get"]:
        assert callable(reduce(getattr, path.split("."), cupy)), path


@pytest.mark.parametrize("name", ["empty", "asarray", "asnumpy"])
def test_the_stand_in_takes_arguments_as_cupy_does(name):
    ours, theirs = (inspect.signature(getattr(module, name)).parameters for module in (Cupy(None), cupy))
    positional = [p.name for p in ours.values() if p.kind == p.POSITIONAL_OR_KEYWORD]
    assert list(theirs)[: len(positional)] == positional
    assert ours.keys() <= theirs.keys()


def test_a_module_takes_our_options():
    assert cupy.RawModule(code="", options=OPTIONS).options == OPTIONS


def test_a_real_array_has_what_the_launcher_reads():
    host = np.zeros((3, 2), np.float32)
    memory = cupy.cuda.UnownedMemory(host.ctypes.data, host.nbytes, host, device_id=0)
    array = cupy.ndarray(host.shape, host.dtype, cupy.cuda.MemoryPointer(memory, 0))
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
