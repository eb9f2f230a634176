"""What a GPU can do at best, by its own account. Nothing is timed, so the figures repeat."""

from distcat.kernels.cuda.gpu import Gpu

SHARED_BANDWIDTH = 200.0  # a guess, for a GPU that shares the host's memory and reports no clock for it


def peak_rates(gpu: Gpu) -> tuple[float, float, float]:
    """A nanosecond's bytes of memory, and its float64 and float32 operations, tensor cores aside."""
    attributes = gpu.cupy.cuda.Device(0).attributes  # CUDA 13 dropped the clocks from a device's properties
    major, minor = gpu.properties["major"], gpu.properties["minor"]
    lanes = 64 if major == 7 or (major, minor) in ((6, 0), (8, 0)) else 128  # in a multiprocessor
    singles = 2 * lanes * gpu.processors * (attributes.get("ClockRate", 0) / 1e6 or 1.0)
    doubles = singles / (attributes.get("SingleToDoublePrecisionPerfRatio") or 32)
    bandwidth = 2 * attributes.get("MemoryClockRate", 0) / 1e6 * attributes.get("GlobalMemoryBusWidth", 0) / 8
    return bandwidth or SHARED_BANDWIDTH, doubles, singles
