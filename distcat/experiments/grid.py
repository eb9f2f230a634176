"""The settings that a sweep covers."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

from distcat.errors import InputError, check_range, is_number
from distcat.runtime.request import check_count
from distcat.text import counted

SPLITS = "random", "label"


class Setting(NamedTuple):
    """Where a fit runs. None stands for a default, until the data is loaded."""

    rows: int | None = None
    workers: int | None = None
    shards: int | None = None
    split: str | float = "random"  # or "label", a Dirichlet concentration, or "given" for the user's shards
    latency: float = 0.0  # seconds a round
    bandwidth: float | None = None  # bytes a second

    @property
    def is_simulated(self) -> bool:
        return bool(self.latency or self.bandwidth)

    @property
    def measured(self) -> "Setting":
        """The same without the simulated network."""
        return self._replace(latency=0.0, bandwidth=None)

    def words(self, axes: Iterable[str] = ()) -> str:
        """Its values on some axes, by default all, as a title."""
        return ", ".join(filter(None, (_words(axis, getattr(self, axis)) for axis in axes or self._fields)))


AXES = Setting._fields


def _words(axis: str, value: Any) -> str:
    if not value or value == "random":
        return ""
    if axis == "split":
        return {"label": "split by label", "given": "own shards"}.get(value) or f"Dirichlet {value:g}"
    if axis == "latency":
        return f"+{1e3 * value:g} ms"
    return f"{value / 1e6:g} MB/s" if axis == "bandwidth" else counted(value, axis[:-1])


def varying(settings: Iterable[Setting]) -> list[str]:
    """The axes on which some settings differ."""
    return [
        axis for axis, values in zip(AXES, zip(*settings, strict=True), strict=False) if len(set(values)) > 1
    ]


def settings_of(common: Mapping[str, Any], grids: Sequence[Mapping[str, Any]] | None) -> list[Setting]:
    """Every combination within each grid. A grid takes from `common` the axes that it leaves out."""
    if grids is not None and not (
        isinstance(grids, list | tuple) and grids and all(isinstance(grid, Mapping) for grid in grids)
    ):
        raise InputError("grids must be a list of dicts, as in [{'workers': [1, 2]}, {'shards': [4, 8]}].")
    found: list[Setting] = []
    for grid in grids or [{}]:
        if unknown := sorted(grid.keys() - set(AXES)):
            raise InputError(f"A grid has no axis {unknown[0]!r}. Choose from {', '.join(AXES)}.")
        axes = {**common, **grid}
        values = [[_checked(axis, value) for value in listed(axis, axes[axis])] for axis in AXES]
        found += map(Setting._make, product(*values))
    return list(dict.fromkeys(found))


def seeds_of(seeds: Any) -> list[int]:
    if not isinstance(seeds, Iterable) or isinstance(seeds, str):
        check_count("seeds", 0 if seeds is None else seeds)
        return list(range(int(seeds)))
    values = listed("seeds", seeds)
    for seed in values:
        check_range("A seed", -1 if seed is None else seed, at_least=0, whole=True)
    return list(dict.fromkeys(map(int, values)))


def listed(name: str, values: Any) -> list[Any]:
    if not isinstance(values, Iterable) or isinstance(values, str):
        return [values]
    if not (found := list(values)):
        raise InputError(f"{name} is an empty list. Give at least one value.")
    return found


def _checked(axis: str, value: Any) -> Any:
    if value is None:
        return Setting._field_defaults[axis]
    if axis in ("rows", "workers", "shards"):
        value = int(value) if isinstance(value, float) and value.is_integer() else value  # as in 1e6
        check_count(axis, value)
        return int(value)
    if axis == "split" and not is_number(value):
        if value not in SPLITS:
            raise InputError(
                f"The split {value!r} is unknown. Use random, label or a Dirichlet concentration."
            )
        return value
    if axis == "latency":
        check_range(axis, value, at_least=0)
    else:
        check_range(axis, value, above=0)
    return float(value)
