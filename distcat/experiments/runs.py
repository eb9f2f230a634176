"""One fit of a sweep: its history, and its error against the optimum."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from distcat.arrays import Array
from distcat.experiments.grid import Setting
from distcat.experiments.hardware import Hardware
from distcat.model.result import Record

COSTS = "rounds", "passes", "bytes", "seconds"
PARTS = "compute", "waiting", "communication", "driver"  # of the seconds
RECORDED = ("iteration", "objective", "gap", *COSTS, *PARTS, *(f"monitoring_{cost}" for cost in COSTS))
_VANISHING = 1e-9  # an optimum below this share of the first objective is as good as 0


class Optimum(NamedTuple):
    value: float
    kind: str  # "given", "certified" or "best known"

    def scale(self, first: float) -> float:
        """What errors are relative to: the optimum, or if that is 0, the error of the `first` objective."""
        is_zero = abs(self.value) <= _VANISHING * abs(first)
        return (abs(first - self.value) if is_zero else abs(self.value)) or 1.0

    def error(self, objective: Any, first: float) -> Any:
        return np.maximum(objective - self.value, 0.0) / self.scale(first)


@dataclass(frozen=True, eq=False)
class Trace:
    """What a fit did. `history` has a column for each of `RECORDED`, with NaN for a missing gap."""

    status: str
    method: str = ""
    message: str = ""
    history: dict[str, Array] = field(default_factory=lambda: columns_of([]))

    def to_json(self) -> dict[str, Any]:
        return vars(self) | {"history": {name: column.tolist() for name, column in self.history.items()}}

    @staticmethod
    def from_json(stored: dict[str, Any]) -> "Trace":
        columns = np.array([stored["history"][name] for name in RECORDED], float)
        status, method, message = (str(stored[name]) for name in ("status", "method", "message"))
        return Trace(status, method, message, dict(zip(RECORDED, columns, strict=True)))


def columns_of(records: list[Record]) -> dict[str, Array]:
    def row(record: Record) -> list[float]:
        own, gap = record.own, math.nan if record.gap is None else record.gap
        in_rounds = [getattr(own, part) for part in PARTS[:-1]]
        return [
            *(record.iteration, record.objective, gap),
            *(getattr(own, cost) for cost in COSTS),
            *(*in_rounds, max(0.0, own.seconds - sum(in_rounds))),
            *(getattr(record.monitoring, cost) for cost in COSTS),
        ]

    table = np.array([row(record) for record in records], float).reshape(-1, len(RECORDED))
    return dict(zip(RECORDED, table.T, strict=True))


@dataclass(frozen=True, eq=False)
class Run:
    """A trace in its place in a sweep."""

    solver: str
    seed: int
    setting: Setting
    trace: Trace
    hardware: Hardware | None = None  # None if the workers never started
    optimum: Optimum | None = None

    def __len__(self) -> int:
        return len(self.trace.history["iteration"])

    def column(self, name: str) -> Array:
        """One of `RECORDED`, "error" or "simulated_seconds". "seconds" includes the simulated ones."""
        history, setting = self.trace.history, self.setting
        if name == "error":
            objective = history["objective"]
            return (
                self.optimum.error(objective, objective[0])
                if self.optimum and len(self)
                else objective * np.nan
            )
        if name == "simulated_seconds":
            return history["rounds"] * setting.latency + history["bytes"] / (setting.bandwidth or math.inf)
        return history[name] + self.column("simulated_seconds") if name == "seconds" else history[name]

    def first_within(self, error: float) -> int | None:
        """The index of the first record with at most this error."""
        within = np.flatnonzero(self.column("error") <= error)
        return int(within[0]) if len(within) else None

    def cost(self, name: str, error: float) -> float:
        """What was spent to reach an error; infinite if it was not reached."""
        index = self.first_within(error)
        return math.inf if index is None else float(self.column(name)[index])

    def spent(self, name: str, error: float) -> float:
        """The same, or else what the whole run spent."""
        index = self.first_within(error)
        return float(self.column(name)[-1 if index is None else index]) if len(self) else math.nan

    @property
    def least_error(self) -> float:
        return float(self.column("error").min()) if len(self) else math.nan

    def to_json(self) -> dict[str, Any]:
        parts = {"setting": self.setting, "hardware": self.hardware, "optimum": self.optimum}
        named = {name: part and part._asdict() for name, part in parts.items()}
        return {"solver": self.solver, "seed": self.seed, "trace": self.trace.to_json(), **named}

    @staticmethod
    def from_json(stored: dict[str, Any]) -> "Run":
        return Run(
            str(stored["solver"]),
            int(stored["seed"]),
            Setting(**stored["setting"]),
            Trace.from_json(stored["trace"]),
            stored["hardware"] and Hardware(**stored["hardware"]),
            stored["optimum"] and Optimum(**stored["optimum"]),
        )


def grouped(runs: Iterable[Run], *fields: str) -> dict[Any, list[Run]]:
    """By the value of one field, or by a tuple of several, in the order of first appearance."""
    groups: dict[Any, list[Run]] = {}
    for run in runs:
        groups.setdefault(attrgetter(*fields)(run), []).append(run)
    return groups
