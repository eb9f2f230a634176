"""The part of CuPy that distcat uses, on the emulator. test_cupy.py holds it to the real thing."""

import ctypes
import threading
from types import SimpleNamespace

import numpy as np
import scipy.sparse

from tests.kernels.cuda.emulator import build
from tests.kernels.cuda.emulator.arrays import Arrays, DeviceArray, Entry
from tests.kernels.cuda.emulator.streams import Timeline

_LOCK = threading.Lock()  # a library has one set of fibres


class CompileException(Exception):
    pass


class CUDARuntimeError(RuntimeError):
    pass


class CUDADriverError(RuntimeError):
    pass


class SparseArray:
    """`cupyx.scipy.sparse.csr_array`, as far as holding its arrays and multiplying."""

    def __init__(self, arg1, shape=None, transposed=False):
        (self.data, self.indices, self.indptr), self.shape, self._transposed = arg1, shape, transposed
        self.has_canonical_format = False

    @property
    def T(self):
        return SparseArray((self.data, self.indices, self.indptr), self.shape[::-1], not self._transposed)

    def __matmul__(self, other):
        arrays = self.data, self.indices, self.indptr
        return other._device.call("spmm", lambda a, b: self._on_host(a) @ b, Entry(""), arrays, other)

    def get(self):
        return self._on_host(tuple(array.get() for array in (self.data, self.indices, self.indptr)))

    def _on_host(self, arrays):
        layout = scipy.sparse.csc_array if self._transposed else scipy.sparse.csr_array
        return layout(arrays, shape=self.shape)


class Cupy(Arrays):
    """A module's worth of names, for one device. It counts memory, traffic and launches."""

    __version__ = "emulated"

    def __init__(self, folder, memory=1 << 30, threads=256, edit=lambda source: source):
        """`threads` run at once on each of two multiprocessors. `edit` may plant a fault in the source."""
        super().__init__(memory)
        self.folder, self.edit = folder, edit
        self.recording = None  # a list, to keep launches for `replay.cpp`
        self.fault = None  # an error that has ended the context, and that every launch and wait then raises
        self.timeline = timeline = Timeline(self)
        self.properties = {
            "name": b"Emulated GPU",
            "major": 8,
            "minor": 0,
            "totalGlobalMem": memory,
            "multiProcessorCount": 2,
            "maxThreadsPerMultiProcessor": threads,
        }
        self.attributes = {  # an A100's
            "ClockRate": 1_410_000,
            "MemoryClockRate": 1_593_000,
            "GlobalMemoryBusWidth": 5120,
            "SingleToDoublePrecisionPerfRatio": 2,
        }
        runtime = SimpleNamespace(
            getDeviceCount=lambda: 1,
            getDeviceProperties=lambda device: self.properties,
            driverGetVersion=lambda: 13000,
            memGetInfo=lambda: (self.memory - self.used, self.memory),
            deviceSynchronize=self._synchronize,
            CUDARuntimeError=CUDARuntimeError,
        )
        self.cuda = SimpleNamespace(
            runtime=runtime,
            driver=SimpleNamespace(CUDADriverError=CUDADriverError),
            compiler=SimpleNamespace(CompileException=CompileException),
            Device=lambda device: SimpleNamespace(attributes=self.attributes),
            Stream=timeline.Stream,
            Event=timeline.Event,
            get_current_stream=lambda: timeline.default,
            alloc_pinned_memory=timeline.pin,
            pinned_memory=SimpleNamespace(is_memory_pinned=timeline.is_pinned),
        )
        self.cublas = SimpleNamespace(gemm=self._gemm, syrk=self._syrk)
        self.cupyx.scipy.sparse = SimpleNamespace(csr_array=self._csr_array)

    def modules(self):
        return super().modules() | {"cupy.cublas": self.cublas}

    def get_default_memory_pool(self):
        return SimpleNamespace(
            free_bytes=lambda: 0, used_bytes=lambda: self.used, get_limit=lambda: self.limit
        )

    def transfer(self, target, source, stream, blocking):
        self._check_context()
        super().transfer(target, source, stream, blocking)
        self.timeline.copy(target, source, stream, blocking)

    def _synchronize(self):
        self._check_context()
        self.waits += 1
        self.timeline.finish()

    def _check_context(self):
        if self.fault:
            raise self.fault

    def _csr_array(self, arg1, shape=None):
        arg1[2][:2].get()  # CuPy fetches the first and last pointer
        return SparseArray(arg1, shape)

    def _gemm(self, transa, transb, a, b, out=None, alpha=1.0, beta=0.0):
        left, right = (
            x._content.T if {"N": 0, "T": 1}[t] else x._content for t, x in ((transa, a), (transb, b))
        )
        return self._multiply("gemm", left, right, out, alpha, beta, ...)

    def _syrk(self, trans, a, out=None, alpha=1.0, beta=0.0, lower=False):
        left = a._content.T if {"N": 0, "T": 1}[trans] else a._content
        triangle = (np.tril_indices if lower else np.triu_indices)(len(left))
        return self._multiply("syrk", left, left.T, out, alpha, beta, triangle)

    def _multiply(self, name, left, right, out, alpha, beta, written):
        """Stricter than CuPy, which would allocate `out`, and copy a matrix that is not contiguous."""
        matrices = left, right, out._content
        assert all(m.ndim == 2 and m.size and m.flags.forc and m.dtype == left.dtype for m in matrices)
        assert left.dtype.char in "fd" and out.shape == (len(left), right.shape[1])
        self.operations[name] += 1
        self.timeline.use(matrices)
        with np.errstate(all="ignore"):
            product = left.dtype.type(alpha) * (left @ right)
            out._content[written] = (product + beta * out._content if beta else product)[written]
        return out

    def RawModule(self, *, code, options):
        try:
            with _LOCK:
                library = ctypes.CDLL(build.library(self.folder, self.edit(code)))
        except build.BuildError as error:
            raise CompileException(str(error)) from None
        library.launch.restype = ctypes.c_char_p

        def get_function(name):
            return lambda grid, block, args: self._launch(library, name, *grid, *block, args)

        return SimpleNamespace(get_function=get_function)

    def record(self, name, sizes, grid, block, arguments):
        entries = (
            b"a%d:%b" % (a._content.nbytes, a._content.tobytes())
            if isinstance(a, DeviceArray)
            else b"s%d:" % _word(a)
            for a in arguments
        )
        self.recording.append(f"{name} {sizes} {grid} {block} ".encode() + b"".join(entries) + b"\n")

    def _launch(self, library, name, grid, block, arguments):
        sizes = "".join("8" if isinstance(a, DeviceArray) else str(a.itemsize) for a in arguments)
        words = (ctypes.c_uint64 * len(arguments))(*map(_word, arguments))
        self._check_context()
        self.timeline.use([a._content for a in arguments if isinstance(a, DeviceArray)])
        if self.recording is not None:
            self.record(name, sizes, grid, block, arguments)
        with _LOCK:
            self.launches[name, grid] += 1
            failure = library.launch(name.encode(), sizes.encode(), grid, block, words)
        if failure:
            raise RuntimeError(f"{name}: {failure.decode()}")


def _word(argument):
    if isinstance(argument, DeviceArray):
        return argument._content.ctypes.data
    return int.from_bytes(argument.tobytes(), "little")
