"""Count the array bytes in tasks and replies."""

from __future__ import annotations

from types import ModuleType
from typing import Any

import numpy as np

WIDE = 1 << 20
"""From this many bytes on, a message goes through a tree: copying it costs more than extra hops."""

_LEAVES = frozenset({int, float, bool, str, bytes, type(None), np.float64, np.int64})


def array_bytes(message: Any) -> int:
    """The bytes of all arrays reachable through containers and attributes, each counted once."""
    total, seen, stack = 0, set(), [message]
    while stack:
        item = stack.pop()
        if type(item) in _LEAVES or id(item) in seen:
            continue
        seen.add(id(item))
        if isinstance(item, np.ndarray):
            total += item.nbytes
        elif isinstance(item, (tuple, list)):
            stack.extend(item)
        elif isinstance(item, dict):
            stack.extend(item.values())
        elif not isinstance(item, (type, ModuleType)):
            stack.extend(getattr(item, "__dict__", {}).values())
            stack.extend(getattr(item, name, None) for name in getattr(item, "__slots__", ()))
    return total
