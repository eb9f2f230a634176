"""Lend a shard's threads to the libraries that a user's function calls. A fit otherwise holds BLAS to one."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_borrowers = 0  # the setting is the process's, and its shards may run at once
_before: list[tuple[Any, int]] = []


@contextmanager
def library_threads(backend: object) -> Iterator[None]:
    """Hold it for a whole task, since PyTorch restarts its threads at each change. A GPU's shard has one."""
    global _borrowers
    count = getattr(backend, "threads", 1)
    with _lock:
        _borrowers += 1
        for library in (*_blas(), sys.modules.get("torch")):
            if library is not None and (own := library.get_num_threads()) != count:
                _before.append((library, own))
                library.set_num_threads(count)
    try:
        yield
    finally:
        with _lock:
            _borrowers -= 1
            while _before and not _borrowers:
                library, own = _before.pop()
                library.set_num_threads(own)


@cache
def _blas() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers
