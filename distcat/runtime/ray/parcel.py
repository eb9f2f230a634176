"""Messages between the driver and its actors."""

import io
import pickle
import traceback
from typing import Any, NamedTuple, NoReturn

import numpy as np
from ray import cloudpickle

from distcat.arrays import Array, is_on_device
from distcat.errors import ClusterError, InputError
from distcat.kernels.devices import BrokenGpu
from distcat.kernels.vectors import fetched
from distcat.runtime.task import LOCAL_MODULES

INLINE = 100 << 10
"""Ray sends less than this within a call, and more through its object store."""

GPU_FAILED = "its GPU failed"

Parcel = tuple[bytes, list[Array]]
"""A pickle and its large buffers, which Ray moves without pickling them again."""


class _Pickler(cloudpickle.CloudPickler):
    def reducer_override(self, value: Any) -> Any:
        """An array on a GPU travels as a host array, since whoever reads it may have none."""
        return fetched(value).__reduce_ex__(5) if is_on_device(value) else super().reducer_override(value)


def pack(message: Any) -> Parcel:
    """Pickle once for all receivers. Classes from a script or notebook go by value."""
    buffers: list[Array] = []
    for module in LOCAL_MODULES:
        cloudpickle.register_pickle_by_value(module)

    def in_band(buffer: pickle.PickleBuffer) -> bool:
        raw = buffer.raw()
        if raw.nbytes >= INLINE:
            buffers.append(np.frombuffer(raw.toreadonly(), np.uint8))
        return raw.nbytes < INLINE

    head = io.BytesIO()
    _Pickler(head, protocol=5, buffer_callback=in_band).dump(message)
    return head.getvalue(), buffers


def size_of(parcel: Parcel) -> int:
    head, buffers = parcel
    return len(head) + sum(buffer.nbytes for buffer in buffers)


def unpack(parcel: Parcel, *, copy: bool = False) -> Any:
    """Without `copy`, large arrays are read-only views of Ray's memory, valid only while it runs."""
    head, buffers = parcel
    return pickle.loads(head, buffers=[buffer.copy().data if copy else buffer.data for buffer in buffers])


class WorkerTraceback(Exception):
    """Shows where on a worker the following error was raised."""


class Failure(NamedTuple):
    """An exception on its way to the driver. Returned, so that anything raised is Ray's own fault."""

    error: bytes
    summary: str
    traceback: str
    fatal: str | None = None  # why the process that raised it is of no further use

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        try:
            pickled = cloudpickle.dumps(error)
        except Exception:
            pickled = b""
        summary = "".join(traceback.format_exception_only(error)).strip()
        fatal = f"{GPU_FAILED}: {error.args[0]}" if isinstance(error, BrokenGpu) else None
        return cls(pickled, summary, "".join(traceback.format_exception(error)), fatal)

    def throw(self) -> NoReturn:
        try:
            error = pickle.loads(self.error)
        except Exception:  # it did not pickle, or its constructor takes other arguments
            error = RuntimeError(self.summary)
        if isinstance(error, (InputError, ClusterError)):
            raise error from None
        raise error from WorkerTraceback(f"\n{self.traceback}")
