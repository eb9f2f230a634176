"""CuPy's arrays and array functions, on NumPy, with a count of what they would cost on a GPU.

Like CuPy's, these arrays refuse host operands and implicit conversion, give 0-d arrays for scalars, and
never warn. They are stricter in three ways: an index out of range raises, where CuPy wraps it; few functions
upload a host argument unasked; and they cannot be pickled. test_arrays.py holds the names to CuPy's.
"""

import math
from collections import Counter
from contextlib import contextmanager
from functools import partial, reduce
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.special
from numpy.lib.mixins import NDArrayOperatorsMixin

UFUNCS = """absolute abs add arctan bitwise_and bitwise_or bitwise_xor ceil copysign cos divide equal exp exp2
    expm1 floor floor_divide fmax fmin greater greater_equal hypot invert isfinite isinf isnan left_shift less
    less_equal log log1p log2 logaddexp logical_and logical_not logical_or logical_xor matmul maximum minimum
    multiply negative not_equal positive power reciprocal remainder right_shift rint sign signbit sin sqrt
    square subtract tanh true_divide""".split()  # noqa: SIM905
SPECIAL = ("expit", "xlogy")  # the ufuncs of cupyx.scipy.special
CONSTANTS = """bool_ dtype finfo float32 float64 iinfo inf int8 int32 int64 intp nan newaxis pi uint8 uint32
    uint64""".split()  # noqa: SIM905


class Entry(NamedTuple):
    """A function's leading parameters, as CuPy names them, and its cost there."""

    parameters: str
    launches: int = 1
    waits: int = 0  # it needs a size or a check on the host


# The first argument must be on the device.
FUNCTIONS = {
    **dict.fromkeys(["sum", "prod", "mean"], Entry("a axis dtype out keepdims")),
    **dict.fromkeys(["max", "min", "all", "any"], Entry("a axis out keepdims")),
    **dict.fromkeys(["argmax", "argmin", "count_nonzero"], Entry("a axis")),
    **dict.fromkeys(["ones_like", "zeros_like", "ascontiguousarray", "asfortranarray"], Entry("a dtype")),
    **dict.fromkeys(["flatnonzero", "nonzero"], Entry("a", 3, 1)),
    **dict.fromkeys(["sort", "argsort"], Entry("a axis", 2, 1)),  # Thrust waits
    **dict.fromkeys(["tril", "triu"], Entry("m k", 2)),
    **dict.fromkeys(["hstack", "vstack", "column_stack"], Entry("tup")),
    **dict.fromkeys(["concatenate", "stack"], Entry("tup axis")),
    "append": Entry("arr values axis"),
    "array_equal": Entry("a1 a2", 2),
    "bincount": Entry("x weights minlength", 5, 2),
    "broadcast_to": Entry("array shape"),
    "clip": Entry("a a_min a_max out"),
    "copy": Entry("a order"),
    "copyto": Entry("dst src casting where"),
    "cumsum": Entry("a axis dtype out", 2),
    "diag": Entry("v k", 2),
    "diff": Entry("a n axis"),
    "dot": Entry("a b out"),
    "einsum": Entry("", 3),
    "empty_like": Entry("prototype dtype", 0),
    "expand_dims": Entry("a axis"),
    "fill_diagonal": Entry("a val"),
    "full_like": Entry("a fill_value dtype"),
    "ix_": Entry("", 0),
    "moveaxis": Entry("a source destination"),
    "nan_to_num": Entry("x copy nan posinf neginf"),
    "outer": Entry("a b out"),
    "ravel": Entry("a order"),
    "repeat": Entry("a repeats axis"),
    "searchsorted": Entry("a v side"),
    "swapaxes": Entry("a axis1 axis2"),
    "take": Entry("a indices axis out"),
    "take_along_axis": Entry("a indices axis", 2),
    "tile": Entry("A reps"),
    "trace": Entry("a offset axis1 axis2"),
    "transpose": Entry("a axes"),
    "unique": Entry("ar return_index return_inverse return_counts", 6, 2),
    "vdot": Entry("a b"),
    "where": Entry("condition x y"),
    "linalg.eigh": Entry("a UPLO", 2, 1),
    "linalg.eigvalsh": Entry("a UPLO", 2, 1),
    "linalg.lstsq": Entry("a b rcond", 12, 1),
    "linalg.norm": Entry("x ord axis keepdims", 3),
}
CREATORS = {
    **dict.fromkeys(["zeros", "ones"], Entry("shape dtype order")),
    "full": Entry("shape fill_value dtype order"),
    "arange": Entry("start stop step dtype"),
    "eye": Entry("N M k dtype order", 2),
    "tri": Entry("N M k dtype"),
}
METHODS = {
    **dict.fromkeys(["sum", "prod", "mean"], Entry("axis dtype out keepdims")),
    **dict.fromkeys(["max", "min", "all", "any"], Entry("axis out keepdims")),
    **dict.fromkeys(["argmax", "argmin", "squeeze"], Entry("axis")),
    **dict.fromkeys(["copy", "ravel", "flatten", "reshape"], Entry("order")),
    **dict.fromkeys(["transpose", "swapaxes", "view", "fill", "trace", "dot"], Entry("")),
    "argsort": Entry("axis", 2, 1),
    "astype": Entry("dtype order copy"),
    "clip": Entry("min max out"),
    "cumsum": Entry("axis dtype out", 2),
    "nonzero": Entry("", 3, 1),
    "repeat": Entry("repeats axis"),
    "take": Entry("indices axis out"),
}
_SCALARS = (bool, int, float, np.generic)


class Cost(NamedTuple):
    launches: int  # of our kernels, and about as many as CuPy's own would take
    waits: int  # times that the host waited for the device
    bytes: int  # over the bus, in either direction

    def __sub__(self, earlier):
        return Cost(*(now - then for now, then in zip(self, earlier, strict=True)))


class _Memory:
    """One allocation, which its views share."""

    def __init__(self, device, size):
        self.device, self.size = device, 0
        if device.used + size > (device.limit or device.memory):
            raise MemoryError(f"Out of memory allocating {size} bytes")
        self.size = size
        device.used += size

    def __del__(self):
        self.device.used -= self.size


class DeviceArray(NDArrayOperatorsMixin):
    __cuda_array_interface__ = None
    __array_priority__ = 100

    def __init__(self, content, memory):
        self._content, self._memory, self._device = content, memory, memory.device

    dtype = property(lambda self: self._content.dtype)
    shape = property(lambda self: self._content.shape)
    strides = property(lambda self: self._content.strides)
    flags = property(lambda self: self._content.flags)
    ndim = property(lambda self: self._content.ndim)
    size = property(lambda self: self._content.size)
    itemsize = property(lambda self: self._content.itemsize)
    nbytes = property(lambda self: self._content.nbytes)
    data = property(lambda self: SimpleNamespace(ptr=self._content.ctypes.data))
    T = property(lambda self: DeviceArray(self._content.T, self._memory))

    def get(self, stream=None, order="C", out=None, blocking=True):
        return self._device.asnumpy(self, stream, order, out, blocking=blocking)

    def set(self, arr, stream=None):
        if not isinstance(arr, np.ndarray) or arr.dtype != self.dtype:
            raise TypeError(f"Only a numpy.ndarray of {self.dtype} can be set to this array")
        if arr.shape != self.shape or not (self.flags.c_contiguous or self.flags.f_contiguous):
            raise ValueError("Shape mismatch, or the array is not contiguous")
        self._device.transfer(self._content, arr, stream, blocking=False)

    def diagonal(self, offset=0, axis1=0, axis2=1):
        view = self._content.diagonal(offset, axis1, axis2)
        view.flags.writeable = True  # unlike NumPy's
        return DeviceArray(view, self._memory)

    def item(self):
        return self.get().item()

    def tolist(self):
        return self.get().tolist()

    def __bool__(self):
        return bool(self.get())

    def __int__(self):
        return int(self.get())

    def __float__(self):
        return float(self.get())

    def __format__(self, specification):
        return format(self.get(), specification)

    def __repr__(self):
        return f"device {self._content!r}"

    def __len__(self):
        return len(self._content)

    def __iter__(self):
        return (self[i] for i in range(len(self)))

    def __array__(self, *arguments, **options):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def __reduce__(self):
        raise TypeError("A device array was pickled: whoever loads it may have no GPU.")

    def __deepcopy__(self, memo):
        return self.copy()

    def __getitem__(self, index):
        index, is_basic = self._device.index(index)
        if is_basic:
            return DeviceArray(self._content[index], self._memory)
        self._device.operations["take"] += 1
        return self._device.hold(np.array(self._content[index]))

    def __setitem__(self, index, value):
        index, is_basic = self._device.index(index)
        if isinstance(value, DeviceArray):
            value = value._content
        elif not is_basic:
            self._device.copies.append(np.asarray(value, self.dtype).nbytes)
        elif np.size(value) != 1:
            raise ValueError("non-scalar numpy.ndarray cannot be used for fill")
        self._device.operations["put"] += 1
        self._content[index] = value

    def __array_ufunc__(self, ufunc, method, *operands, **options):
        if ufunc.__name__ not in UFUNCS and ufunc.__name__ not in SPECIAL:
            return NotImplemented
        if "out" in options:
            [options["out"]] = options["out"]
        return getattr(_Ufunc(self._device, ufunc), method)(*operands, **options)

    def __array_function__(self, function, types, arguments, options):
        path = [*function.__module__.split(".")[1:], function.__name__]
        ours = reduce(lambda module, name: getattr(module, name, None), path, self._device)
        return NotImplemented if ours is None else ours(*arguments, **options)


def _method(name, entry):
    function = getattr(np.ndarray, name)
    return lambda self, *arguments, **options: self._device.call(
        name, function, entry, self, *arguments, **options
    )


for _name, _entry in METHODS.items():
    setattr(DeviceArray, _name, _method(_name, _entry))


class _Ufunc:
    def __init__(self, device, ufunc):
        self._device, self._ufunc = device, ufunc

    def __call__(self, *operands, **options):
        for operand in operands:
            if not isinstance(operand, (DeviceArray, *_SCALARS)):
                raise TypeError(f"Unsupported type {type(operand)}")
        return self._run(self._ufunc, "out dtype casting", *operands, **options)

    def outer(self, A, B):
        return self._run(self._ufunc.outer, "", A, B)

    def at(self, a, indices, b):
        if self._ufunc not in (np.add, np.maximum, np.minimum):
            raise NotImplementedError(f"`cupy_{self._ufunc.__name__}.at` is not supported yet")
        self._run(self._ufunc.at, "", a, indices, b)

    def reduce(self, array, **options):
        if self._ufunc not in (np.add, np.multiply):
            raise NotImplementedError(f"`cupy_{self._ufunc.__name__}.reduce` is not supported yet")
        return self._run(self._ufunc.reduce, "axis dtype out keepdims", array, **options)

    def _run(self, function, parameters, *operands, **options):
        return self._device.call(self._ufunc.__name__, function, Entry(parameters), *operands, **options)


class Arrays:
    """The array half of a module that stands for `cupy`. `modules` has it with its companions."""

    ndarray = DeviceArray

    def __init__(self, memory=1 << 30):
        self.memory, self.used, self.limit = memory, 0, 0
        self.copies = []  # the bytes of each, in either direction
        self.launches = Counter()  # of our own kernels, by name and blocks
        self.operations = Counter()  # the launches that CuPy would make itself, by function
        self.waits = 0
        self._checks_factors = False
        self.linalg = SimpleNamespace(
            cholesky=self._cholesky, solve=self._solve, LinAlgError=np.linalg.LinAlgError
        )
        vars(self).update({name: getattr(np, name) for name in CONSTANTS})
        vars(self).update({name: _Ufunc(self, getattr(np, name)) for name in UFUNCS})
        for name, entry in CREATORS.items():
            setattr(self, name, partial(self.call, name, getattr(np, name), entry))
        for path, entry in FUNCTIONS.items():
            module, _, name = path.rpartition(".")
            function = getattr(np.linalg if module else np, name)
            setattr(self.linalg if module else self, name, partial(self._apply, name, function, entry))
        self.cupyx = SimpleNamespace(
            errstate=self._errstate,
            scipy=SimpleNamespace(
                linalg=SimpleNamespace(solve_triangular=self._solve_triangular),
                special=SimpleNamespace(**{n: _Ufunc(self, getattr(scipy.special, n)) for n in SPECIAL}),
            ),
        )

    def modules(self):
        """What to put in `sys.modules`."""
        found, waiting = {"cupy": self}, [("cupyx", self.cupyx)]
        for name, module in waiting:
            found[name] = module
            waiting += [(f"{name}.{n}", m) for n, m in vars(module).items() if isinstance(m, SimpleNamespace)]
        return found

    def cost(self):
        """So far. Subtract an earlier one."""
        return Cost(self.launches.total() + self.operations.total(), self.waits, sum(self.copies))

    # Memory and the bus

    def empty(self, shape, dtype=float, order="C"):
        size = math.prod(np.atleast_1d(shape).tolist()) * np.dtype(dtype).itemsize
        memory = _Memory(self, size)
        # All ones is a NaN or -1, which shows a read before a write.
        return DeviceArray(np.full(size, 255, np.uint8).view(dtype).reshape(shape, order=order), memory)

    def array(self, obj, dtype=None, copy=True, order="K", *, blocking=False):
        if isinstance(obj, DeviceArray):
            return obj.astype(dtype or obj.dtype, order=order, copy=bool(copy))
        if isinstance(obj, list | tuple) and obj and all(isinstance(one, DeviceArray) for one in obj):
            return self.stack(obj).astype(dtype or obj[0].dtype, copy=False)
        host = np.asarray(obj, dtype, order=order)
        if host.dtype.kind not in "biuf":
            raise ValueError(f"Unsupported dtype {host.dtype}")
        array = self.hold(np.empty_like(host))
        self.transfer(array._content, host, None, blocking)
        return array

    def asarray(self, a, dtype=None, order=None, *, blocking=False):
        return self.array(a, dtype, False, order or "K", blocking=blocking)

    def asnumpy(self, a, stream=None, order="C", out=None, *, blocking=True):
        if not isinstance(a, DeviceArray):
            return np.asarray(a, order=order)
        if out is None:
            out = np.empty_like(a._content, order=order)
        elif not isinstance(out, np.ndarray) or (out.dtype, out.shape) != (a.dtype, a.shape):
            raise TypeError("`out` must be a numpy.ndarray of the same type and shape")
        if a.size:
            self.transfer(out, a._content, stream, blocking)
        return out

    def get_array_module(self, *args):
        return self if any(isinstance(one, DeviceArray) for one in args) else np

    def ndim(self, a):
        return a.ndim

    def shape(self, a):
        return a.shape

    def size(self, a):
        return a.size

    # The machinery, which CuPy does not have

    def transfer(self, target, source, stream, blocking):
        """Every copy of an array over the bus."""
        target[...] = source
        self.copies.append(source.nbytes)
        self.waits += blocking

    def hold(self, content):
        """A new device array, with no copy counted."""
        return DeviceArray(content, _Memory(self, content.nbytes))

    def call(self, name, function, entry, /, *arguments, **options):
        """Run NumPy's `function` on the arguments' contents, and count it. A view costs nothing."""
        if options and (unknown := options.keys() - entry.parameters.split()):
            raise TypeError(f"CuPy's {name} is not known to take {sorted(unknown)}")
        given = []
        contents = [_content(argument, given) for argument in arguments]
        with np.errstate(all="ignore"):
            result = function(*contents, **{key: _content(value, given) for key, value in options.items()})
        wrapped = self._wrap(result, given)
        is_view = isinstance(wrapped, DeviceArray) and any(wrapped._memory is a._memory for a in given)
        if not is_view or "out" in options or isinstance(function, np.ufunc):
            self.operations[name] += entry.launches
        self.waits += entry.waits
        return wrapped

    def index(self, index):
        """An index for the content, and whether it gives a view."""
        entries, is_basic = [], True
        for entry in index if isinstance(index, tuple) else (index,):
            if isinstance(entry, list | np.ndarray):
                entry = self.asarray(entry)
            if isinstance(entry, DeviceArray):
                entry, is_basic = entry._content, False
                if entry.dtype == bool:  # its true entries are counted, and the count is fetched
                    self.operations["scan"] += 2
                    self.waits += 1
            entries.append(entry)
        if is_basic and not any(entry is ... for entry in entries):
            entries.append(...)  # so that one entry is a 0-d view
        return tuple(entries), is_basic

    def _apply(self, name, function, entry, /, *arguments, **options):
        if name == "append":
            arguments = (self.asarray(arguments[0]), self.asarray(arguments[1]), *arguments[2:])
        first = arguments[name == "einsum"]
        for one in first if isinstance(first, list | tuple) else [first]:
            if not isinstance(one, DeviceArray):
                raise TypeError(f"Unsupported type {type(one)}")
        if name == "repeat" and isinstance(arguments[1], DeviceArray):
            self.waits += 1
        return self.call(name, function, entry, *arguments, **options)

    def _wrap(self, result, given):
        if result is None:
            return None
        if isinstance(result, tuple):
            return tuple(self._wrap(one, given) for one in result)
        result = np.asarray(result)
        for array in given:
            if result is array._content:
                return array
            if result.base is not None and np.may_share_memory(result, array._content):
                return DeviceArray(result, array._memory)
        return self.hold(result)

    # cuSOLVER and cuBLAS

    @contextmanager
    def _errstate(self, *, linalg=None):
        before, self._checks_factors = self._checks_factors, linalg == "raise"
        try:
            yield
        finally:
            self._checks_factors = before

    def _report(self, has_failed):
        """Only under `cupyx.errstate(linalg="raise")`. Otherwise a failure gives numbers like any others."""
        if self._checks_factors:
            self.operations["check"] += 2
            self.waits += 1
            if has_failed:
                raise np.linalg.LinAlgError("Error reported by cuSOLVER.")

    def _cholesky(self, a):
        def factorise(matrix):
            factors = np.empty_like(matrix, order="C")
            failures = 0
            for i in np.ndindex(matrix.shape[:-2]):
                factors[i], failure = scipy.linalg.lapack.dpotrf(matrix[i], lower=True)
                failures += failure
            self._report(failures)
            return factors

        return self._apply("cholesky", factorise, Entry("", 3), a)

    def _solve(self, a, b):
        def solve(matrix, right):
            try:
                solution, has_failed = np.linalg.solve(matrix, right), False
            except np.linalg.LinAlgError:
                solution, has_failed = np.full(right.shape, np.nan), True
            self._report(has_failed)
            return solution

        return self._apply("solve", solve, Entry("", 4), a, b)

    def _solve_triangular(self, a, b, trans=0, lower=False):
        def solve(matrix, right):
            if not np.diagonal(matrix, 0, -2, -1).all():
                return np.full(right.shape, np.nan)
            vectors = right.ndim < matrix.ndim
            right = right[..., None] if vectors else right
            found = scipy.linalg.solve_triangular(matrix, right, trans, lower, check_finite=False)
            return found[..., 0] if vectors else found

        return self._apply("solve_triangular", solve, Entry("", 2 + (not a.flags.f_contiguous)), a, b)


def _content(argument, given):
    """What NumPy takes in its place. Device arrays are added to `given`."""
    if isinstance(argument, DeviceArray):
        given.append(argument)
        return argument._content
    if isinstance(argument, np.ndarray):
        raise TypeError(f"Unsupported type {type(argument)}")
    if isinstance(argument, list | tuple):
        return tuple(_content(one, given) for one in argument)
    return argument
