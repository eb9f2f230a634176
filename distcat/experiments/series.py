"""Finding the settings of a sweep that differ in one thing alone."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

from distcat.experiments.grid import AXES, Setting


class Series(NamedTuple):
    """Two or more settings, in their order along an axis."""

    axis: str
    settings: list[Setting]
    tie: str = ""  # how other axes follow this one


A_SHARD_EACH, SAME_SHARE = "a shard each", "a shard of the same rows each"


def along(axis: str, settings: Iterable[Setting]) -> list[Series]:
    """Along the workers: with the shards fixed, with a shard each, and with the rows in proportion too."""
    settings = [s for s in dict.fromkeys(settings) if s.rows and s.workers]
    if axis == "workers":  # beyond the shards they are idle
        settings = [s for s in settings if (s.workers or 0) <= (s.shards or 0)]
    found = list(_series(axis, settings, [axis]))
    if axis == "workers":
        each = [s for s in settings if s.shards == s.workers]
        found += _series(axis, each, ["workers", "shards"], A_SHARD_EACH)
        found += _series(axis, each, ["workers", "shards", "rows"], SAME_SHARE, _share)
    return found


def _share(setting: Any) -> float:
    return round(setting.rows / setting.workers)


def _series(
    axis: str,
    settings: list[Setting],
    free: list[str],
    tie: str = "",
    also: Callable[[Setting], Any] | None = None,
) -> Iterator[Series]:
    groups = defaultdict(list)
    for setting in settings:
        fixed = tuple(getattr(setting, name) for name in AXES if name not in free)
        groups[fixed, also and also(setting)].append(setting)
    for group in groups.values():
        if len(group) > 1:
            yield Series(axis, sorted(group, key=lambda setting: _rank(axis, getattr(setting, axis))), tie)


def _rank(axis: str, value: Any) -> float:
    """Splits go from the most alike to the least, and no limit on bandwidth comes last."""
    if axis == "split":
        return {"random": -float("inf"), "label": 0.0}[value] if isinstance(value, str) else -value
    return float("inf") if value is None else value
