"""What a benchmark ran on, and an environment that does not bend its figures."""

from __future__ import annotations

import os
import platform
import sys
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import psutil
from threadpoolctl import threadpool_info

KERNEL_OVERRIDES = (
    "OPENBLAS_CORETYPE",
    "OPENBLAS_L2_SIZE",
    "MKL_CBWR",
    "MKL_DEBUG_CPU_TYPE",
    "MKL_ENABLE_INSTRUCTIONS",
    "BLIS_ARCH_TYPE",
    "NVPL_BLAS_DEBUG_CPU_TYPE",
)


def restart_without_kernel_overrides() -> None:
    """A BLAS picks its kernel as it loads, which may have happened already; so start again."""
    clean = {name: value for name, value in os.environ.items() if name not in KERNEL_OVERRIDES}
    if len(clean) < len(os.environ):
        os.execve(sys.executable, [sys.executable, *sys.orig_argv[1:]], clean)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def blas_kernels() -> list[str]:
    """Each BLAS that this process has loaded, with the kernel that it chose."""
    libraries = [library for library in threadpool_info() if library["user_api"] == "blas"]
    return sorted({f"{b['internal_api']} {b['version']} ({b.get('architecture')})" for b in libraries})


def hardware() -> str:
    memory = psutil.virtual_memory().total / 1e9
    return f"{_processor()}, {cores()} cores, {memory:.0f} GB, {platform.system()} {platform.machine()}"


def software(*packages: str) -> str:
    found = [f"Python {platform.python_version()}"]
    for package in ("distcat", "numpy", "scipy", "numba", *packages):
        try:
            found.append(f"{package} {version(package)}")
        except PackageNotFoundError:
            continue
    return ", ".join(found)


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    fields = {name.strip(): value.strip() for name, _, value in (line.partition(":") for line in lines)}
    if "model name" not in fields:
        return platform.processor() or "unknown processor"
    return f"{fields['model name']} (family {fields.get('cpu family')}, model {fields.get('model')})"
