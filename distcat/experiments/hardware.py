"""What the workers hold, and what they run on."""

import hashlib
import operator
import platform
import socket
from typing import NamedTuple

from distcat.data.block import Csr
from distcat.data.rows import COLUMNS
from distcat.experiments.identity import digest
from distcat.runtime.shards import Shards
from distcat.runtime.task import Reduction, Shard
from distcat.runtime.threads import usable_cores
from distcat.text import counted


class Hardware(NamedTuple):
    runtime: str
    device: str
    threads: int  # of a worker
    machines: int  # that hold shards
    cores: int  # of those machines
    processor: str

    def words(self) -> str:
        where = "on Ray" if self.runtime == "ray" else "in the driver's process"
        each = counted(self.threads, "thread") + " and a GPU" * (self.device == "cuda")
        machines = "one machine" if self.machines == 1 else f"{self.machines:,} machines"
        return f"Workers ran {where}, with {each} each, on {machines} with {counted(self.cores, 'core')}"


def inspect_shards(shards: Shards) -> tuple[str, Hardware]:
    """One round: a digest of every shard's rows, in their order and types, and the machines under them."""
    found = shards.reduce(Reduction(_inspect, operator.add))
    cores = {host: count for _, host, count, _ in found}
    processor = ", ".join(sorted({name for *_, name in found}))
    threads = shards.threads // shards.workers
    schema = shards.schema
    return (
        digest(([rows for rows, *_ in found], schema.width, schema.labels, schema.encoding)),
        Hardware(shards.runtime, shards.device, threads, len(cores), sum(cores.values()), processor),
    )


def _inspect(shard: Shard) -> list[tuple[str, str, int, str]]:
    rows = hashlib.sha256()
    for block in shard.blocks:
        features = block.features[:3] if isinstance(block.features, Csr) else (block.features,)
        for array in (*features, *(getattr(block, name) for name in COLUMNS)):
            rows.update(b"none" if array is None else f"{array.dtype}{array.shape}".encode())
            rows.update(b"" if array is None else array.reshape(-1).data)
    return [(rows.hexdigest(), socket.gethostname(), usable_cores(), _processor())]


def _processor() -> str:
    try:
        with open("/proc/cpuinfo") as lines:
            return next(line for line in lines if line.startswith("model name")).partition(":")[2].strip()
    except (OSError, StopIteration):
        return platform.machine()
