"""How many cores this process may use."""

from __future__ import annotations

import functools
import os
from pathlib import Path


def usable_cores() -> int:
    """The machine's cores, less those that an affinity mask or a container's quota withholds."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, cgroup_quota() or cores)


@functools.cache
def cgroup_quota(root: Path = Path("/sys/fs/cgroup"), own: Path = Path("/proc/self/cgroup")) -> int | None:
    """The tightest CPU quota on this process's control group and its parents, in whole cores."""
    limits = [_words(root / "cpu/cpu.cfs_quota_us") + _words(root / "cpu/cpu.cfs_period_us")]  # version 1
    group = Path(next((line[4:] for line in _words(own) if line.startswith("0::/")), ""))  # version 2
    limits += [_words(root / folder / "cpu.max") for folder in (group, *group.parents)]
    quotas = [int(limit[0]) // int(limit[1]) for limit in limits if len(limit) == 2 and limit[0].isdigit()]
    return max(1, min(quotas)) if quotas else None


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []
