"""A task that finds out where shards are, and how large."""

from __future__ import annotations

import os
import sys
from typing import Any

from meters import MB

from distcat.data.block import Csr
from distcat.runtime.task import LOCAL_MODULES

LOCAL_MODULES.add(sys.modules[__name__])


class Census:
    """Each shard's process, and the megabytes of its features and targets."""

    def run(self, shard: Any) -> list[tuple[int, float]]:
        stored = 0
        for block in shard.blocks:
            arrays = block.features[:3] if isinstance(block.features, Csr) else [block.features]
            stored += sum(array.nbytes for array in (*arrays, block.target))
        return [(os.getpid(), stored / MB)]

    def merge(self, first: list[Any], second: list[Any]) -> list[Any]:
        return first + second
