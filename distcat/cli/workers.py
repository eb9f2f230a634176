"""From a command's options to a cluster with the data on it."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from distcat.cli.screen import Screen
from distcat.data.notes import log_notes
from distcat.data.read import read
from distcat.data.source import Plan, Scatter, Schema, Shuffle, Source
from distcat.errors import InputError
from distcat.runtime.cluster import Cluster
from distcat.runtime.shards import Shards
from distcat.text import counted

Options = dict[str, Any]


def source(paths: Sequence[str], options: Options) -> Source:
    if len(options.get("features", ())) == 1:
        options = options | {"features": options["features"][0]}
    return read(paths, **options)


def is_on_ray(options: Options) -> bool:
    on_ray = "workers" in options or "address" in options
    if not on_ray and options.keys() & {"min_workers", "resources", "wait", "gpus_per_worker"}:
        raise InputError(
            "--min-workers, --wait, --resource and --gpus-per-worker need --workers or --address."
        )
    return on_ray


def start(options: Options, screen: Screen) -> Cluster:
    on_ray = is_on_ray(options)
    screen.doing("Starting the workers")
    arguments = {name: value for name, value in options.items() if name != "shards"}
    cluster = Cluster(runtime="ray" if on_ray else "local", **arguments)
    if cluster.runtime == "ray":  # Numba's listeners hear nothing from other processes
        screen.explain_delay(
            "Still working. Workers compile kernels on first use, and later runs reuse them."
        )
    return cluster


def load(
    cluster: Cluster,
    data: Source,
    screen: Screen,
    shards: int | None,
    shuffle: bool = True,
    title: str = "Data",
) -> Shards:
    started = time.perf_counter()
    loaded = cluster.load(Announced(data, screen, title), shards, shuffle, progress=screen.loading)
    screen.say(f"Loaded {counted(loaded.count, 'shard')} in {time.perf_counter() - started:.1f} s.")
    return loaded


def describe(schema: Schema) -> str:
    layout = f"sparse with {counted(schema.stored, 'value')}" if schema.sparse else "dense"
    return f"{counted(schema.rows, 'row')}, {counted(schema.width, 'feature')}, {layout}"


@dataclass(frozen=True)
class Announced:
    """A source that shows its schema as soon as that is known, before the rows are loaded."""

    source: Source
    screen: Screen
    title: str = "Data"

    def plan(self, shards: int, shuffle: Shuffle, scatter: Scatter) -> Plan:
        plan = self.source.plan(shards, shuffle, scatter)
        self.screen.say(f"{self.title}: {describe(plan.schema)}.")
        log_notes(plan.schema.notes)
        return plan

    def like(self, width: int, encoding: dict[str, Any]) -> Source:
        return replace(self, source=self.source.like(width, encoding))
