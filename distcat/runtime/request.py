"""What the user asked of a cluster: checked, and given to the runtime that should meet it."""

import logging
import math
import os
import sys
from collections.abc import Mapping
from dataclasses import dataclass, replace
from importlib.util import find_spec
from typing import Any

from distcat.errors import ClusterError, InputError, is_amount, is_number
from distcat.kernels.devices import count_gpus

log = logging.getLogger("distcat")


@dataclass(frozen=True)
class ClusterRequest:
    """The arguments of `Cluster`, which documents them."""

    workers: int | None
    runtime: str
    address: str | None
    device: str
    threads: int | None
    gpus_per_worker: float
    resources: Mapping[str, float] | None
    min_workers: int | None
    wait: float

    def __post_init__(self) -> None:
        if self.runtime not in ("ray", "local"):
            raise InputError(f"runtime={self.runtime!r} is unknown. Use 'ray' or 'local'.")
        if self.device not in ("auto", "cpu", "cuda"):
            raise InputError(f"device={self.device!r} is unknown. Use 'auto', 'cpu' or 'cuda'.")
        for name in ("workers", "threads", "min_workers"):
            check_count(name, getattr(self, name))
        if self.min_workers and self.workers and self.min_workers > self.workers:
            raise InputError(f"min_workers={self.min_workers} exceeds workers={self.workers}. Lower it.")
        if not (is_amount(self.wait) or self.wait == math.inf):
            raise InputError(f"wait={self.wait!r} is not a time. Give seconds, 0 or more.")
        gpus = self.gpus_per_worker
        if not (is_amount(gpus) and 0 < gpus <= 1):
            raise InputError(
                f"gpus_per_worker={gpus!r} must lie in (0, 1], as a worker drives one GPU. "
                "To use more GPUs, raise workers."
            )
        if self.resources is not None:
            _check_resources(self.resources)
        if self.address is not None and not (isinstance(self.address, str) and self.address):
            raise InputError(f"address={self.address!r} is not an address. Give 'host:port' or 'auto'.")
        if self.runtime == "local":
            for name in ("address", "resources"):
                if getattr(self, name):
                    raise InputError(f"{name} applies only to Ray. Drop it, or use runtime='ray'.")


def settled(request: ClusterRequest) -> ClusterRequest:
    """The request, but for the local runtime if a private Ray would only stand between driver and GPU.

    In the driver's own process the solver's vectors stay on the device. An actor would get them by the bus.
    """
    if request.runtime == "local":
        return request
    has_ray = is_installed("ray")
    if request.device != "cpu" and _wants_one_worker_here(request) and (gpus := _gpus(request.device)):
        if gpus > 1 and not (has_ray or request.workers):
            log.warning("Only the first of %d GPUs is used. To use them all, install Ray.", gpus)
        if gpus == 1 or request.workers or not has_ray:
            log.info("Device: cuda, with the one worker in this process")
            return replace(request, runtime="local", device="cuda")
    if not has_ray:
        raise ClusterError(
            "These workers need Ray, which is not installed. Install it, or use runtime='local'."
        )
    return request


def is_installed(package: str) -> bool:
    """It imports nothing."""
    return sys.modules[package] is not None if package in sys.modules else find_spec(package) is not None


def _wants_one_worker_here(request: ClusterRequest) -> bool:
    """Whether there is no Ray to join, and nothing in the request that only Ray could give."""
    ray = sys.modules.get("ray")
    if request.address or os.environ.get("RAY_ADDRESS") or (ray is not None and ray.is_initialized()):
        return False
    is_one = (request.workers or request.min_workers or 1) == 1 and request.gpus_per_worker == 1
    return is_one and not request.resources


def _gpus(device: str) -> int:
    """Having none is an error only if one was asked for."""
    if device == "cuda":
        return count_gpus()
    try:
        return count_gpus() if is_installed("cupy") else 0
    except ClusterError:
        return 0


def check_count(name: str, value: Any) -> None:
    """Accept a positive whole number, or None for the default."""
    if value is not None and not (is_number(value, whole=True) and value >= 1):
        raise InputError(f"{name}={value!r} is not a count. Give a whole number, 1 or more.")


def _check_resources(resources: object) -> None:
    if not isinstance(resources, Mapping):
        raise InputError(f"resources={resources!r} is not a mapping. Give one like {{'memory': 8e9}}.")
    for name, amount in resources.items():
        if name == "GPU":
            raise InputError("resources cannot name 'GPU'. Use device='cuda' and gpus_per_worker.")
        if not isinstance(name, str) or not is_amount(amount):
            raise InputError(f"resources has {name!r}: {amount!r}. Give names with amounts of 0 or more.")
