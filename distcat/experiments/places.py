"""The clusters and loaded data that a sweep's settings call for."""

import inspect
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from distcat.data.joined import Joined, as_source
from distcat.data.sample import RowSample
from distcat.data.skew import split
from distcat.errors import InputError
from distcat.experiments.grid import Setting
from distcat.runtime.cluster import Cluster
from distcat.runtime.shards import Shards


class Places(ExitStack):
    """`data` and `cluster` are as for `sweep`. Closing it ends a Ray that it started."""

    def __init__(self, data: Any, cluster: Any, settings: Sequence[Setting]) -> None:
        super().__init__()
        self._data: Any = data if isinstance(data, Shards) or callable(data) else as_source(data)
        self._open = cluster if isinstance(cluster, Cluster) else None
        self._options = {} if self._open else _checked_options(cluster)
        asked = {
            axis
            for s in settings
            for axis, value in s.measured._asdict().items()
            if value != getattr(Setting(), axis)
        }
        if isinstance(data, Shards) and (asked or cluster is not None):
            raise InputError(
                f"These shards are loaded already, so {min(asked, default='cluster')} cannot be set. "
                "Pass the data itself."
            )
        if self._open and "workers" in asked:
            raise InputError("An open Cluster has its own workers. Give its arguments as a dict instead.")
        if isinstance(self._data, Joined) and (fixed := asked & {"shards", "split"}):
            raise InputError(f"A list of data sets is the shards, so {min(fixed)} cannot be set. Drop it.")
        if callable(data) and any(setting.rows is None for setting in settings):
            raise InputError("Where data is a function of the number of rows, give rows too.")
        on_ray = "workers" in asked or "address" in self._options
        self._options.setdefault("runtime", "ray" if on_ray else "local")
        self._made: tuple[int, Any] | None = None
        self._holds_ray = False

    @contextmanager
    def cluster(self, workers: int | None) -> Iterator[Cluster | None]:
        """Ask for the most workers first. Later ones get as many threads each, so that speed-up is fair."""
        if self._open or isinstance(self._data, Shards):
            yield self._open
            return
        with Cluster(workers, **self._options) as cluster:
            self._options["threads"] = cluster.threads
            if cluster.runtime == "ray" and not self._holds_ray:  # starting it again takes seconds
                from distcat.runtime.ray.session import session

                self.enter_context(session(None))
                self._holds_ray = True
            yield cluster

    def deal_seed(self, cluster: Cluster | None, setting: Setting, seed: int) -> int:
        """The seed, where it changes the shards."""
        is_fixed = (
            cluster is None or isinstance(self._data, Joined) or (setting.shards or cluster.workers) == 1
        )
        return 0 if is_fixed else seed

    @contextmanager
    def shards(
        self, cluster: Cluster | None, setting: Setting, seed: int
    ) -> Iterator[tuple[Shards, Setting]]:
        """The data on the workers, and the setting as it turned out."""
        if cluster is None:
            yield self._data, _found(self._data, "given")
            return
        whole = self._source(setting.rows)
        source = whole if setting.rows is None or callable(self._data) else RowSample(whole, setting.rows)
        count, how = setting.shards or cluster.workers, setting.split
        if isinstance(whole, Joined):
            count, how = len(whole.sources), "given"
        elif how != "random":
            source = split(source, count, dirichlet=None if how == "label" else float(how), seed=seed)
        with cluster.load(source, count, seed=seed) as shards:
            del source
            yield shards, _found(shards, how)

    def _source(self, rows: int | None) -> Any:
        if rows is None or not callable(self._data):
            return self._data
        if self._made is None or self._made[0] != rows:
            self._made = None  # so that two are never held
            self._made = rows, as_source(self._data(rows))
        return self._made[1]


def _found(shards: Shards, how: str | float) -> Setting:
    return Setting(shards.schema.rows, shards.workers, shards.count, how)


def _checked_options(cluster: Any) -> dict[str, Any]:
    known = [name for name in inspect.signature(Cluster).parameters if name != "workers"]
    if not isinstance(cluster, Mapping | None) or (cluster and cluster.keys() - set(known)):
        raise InputError(f"cluster must be an open Cluster, or a dict with some of {', '.join(known)}.")
    return {name: value for name, value in (cluster or {}).items() if value is not None}
