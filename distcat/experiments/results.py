"""What a sweep returns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from importlib.util import find_spec
from typing import Any

import pyarrow as pa

from distcat.data import storage
from distcat.data.files import File
from distcat.data.output import places
from distcat.data.output.sheets import write_tables
from distcat.errors import InputError, check_choice, check_range
from distcat.experiments import store, tables
from distcat.experiments.grid import AXES, listed
from distcat.experiments.projection import Probe, Projection, project
from distcat.experiments.runs import Run, grouped
from distcat.text import counted

_HISTORY, _RUNS = "sweep-history.parquet", "sweep-runs.csv"
_FORMATS = "png", "pdf", "svg"
_PROJECTED = 1000  # times the most rows measured, unless the user says


@dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """The runs of `distcat.sweep`.

    Attributes
    ----------
    table : pyarrow.Table
        A row for each iteration of each run. Costs are totals since the run began, and leave out
        monitoring, which has columns of its own.
    runs : pyarrow.Table
        A row for each run, with its costs to an error of `tol`, or else to its end.
    tol : float
    complete : bool
        False if it was interrupted.
    """

    _runs: Sequence[Run]
    tol: float
    probes: Sequence[Probe] = ()
    complete: bool = True
    folder: storage.Place | None = None

    @staticmethod
    def open(folder: storage.Place) -> "Sweep":
        """The results that `sweep` or `save` last wrote to a folder. It needs only `sweep.json`."""

        def parse(stored: dict[str, Any]) -> Sweep:
            runs, probes = list(map(Run.from_json, stored["runs"])), stored["probes"]
            return Sweep(runs, float(stored["tol"]), [Probe(**p) for p in probes], stored["complete"], folder)

        return store.read(storage.join(folder, store.RESULTS), parse)

    @cached_property
    def table(self) -> pa.Table:
        return tables.history_table(self._runs)

    @cached_property
    def runs(self) -> pa.Table:
        return tables.runs_table(self._runs, self.tol)

    def select(self, **values: Any) -> "Sweep":
        """The runs with these values, each one or a list, of solver, seed or the settings of `sweep`."""
        runs = self._runs
        for name, wanted in values.items():
            check_choice("A selection", name, ("solver", "seed", *AXES))
            allowed = listed(name, wanted)
            runs = [r for r in runs if getattr(r.setting if name in AXES else r, name) in allowed]
        if not runs:
            raise InputError(f"No run has {values}. The runs table lists the values.")
        return replace(self, _runs=runs)

    def summary(self) -> str:
        """A table for people."""
        return tables.summary(self._runs, self.tol)

    def projections(self, rows: int | None = None) -> list[Projection]:
        """A cost model for each solver that reached `tol` in all its runs, on several numbers of shards.

        It is applied to `rows`: by default, 1,000 times the most that were measured.
        """
        check_range("rows", rows, at_least=1)
        most = max((run.setting.rows or 0 for run in self._runs), default=0)
        return project(self._runs, self.probes, self.tol, int(rows or _PROJECTED * most))

    def figures(self, project_rows: int | None = None) -> dict[str, Any]:
        """Matplotlib figures by name: each that these runs can fill."""
        check_matplotlib()
        from distcat.experiments.figures import draw

        return dict(draw(self._runs, self.tol, self.projections(project_rows)))

    def plot(
        self, folder: storage.Place | None = None, *, format: str = "png", project_rows: int | None = None
    ) -> list[str]:
        """Write the `figures` to a folder (default: the sweep's) as png, pdf or svg. Returns the paths."""
        check_choice("format", format, _FORMATS)
        if (folder := self.folder if folder is None else folder) is None:
            raise InputError("This sweep has no folder. Name one to write the figures to.")
        places.check_folder(folder)
        written = []
        for name, figure in self.figures(project_rows).items():
            with storage.atomic_write(place := storage.join(folder, f"{name}.{format}")) as file:
                figure.savefig(file, format=format, dpi=100)
            written.append(place)
        return written

    def save(self, folder: storage.Place) -> None:
        """Write `sweep.json` for `open`, `table` as sweep-history.parquet, and `runs` as sweep-runs.csv."""
        check_outputs(folder)
        content = {"tol": self.tol, "complete": self.complete, "probes": [p._asdict() for p in self.probes]}
        content["runs"] = [run.to_json() for run in self._runs]
        store.write(storage.join(folder, store.RESULTS), content)
        write_tables(storage.join(folder, _HISTORY), [self.table])
        write_tables(storage.join(folder, _RUNS), [self.runs])

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        """So that `polars.DataFrame(sweep)`, DuckDB and others take it for its `table`."""
        return self.table.__arrow_c_stream__(requested_schema)

    def __repr__(self) -> str:
        solvers, settings = (len(grouped(self._runs, field)) for field in ("solver", "setting"))
        reached = sum(run.first_within(self.tol) is not None for run in self._runs)
        failed = sum(run.trace.status == "failed" for run in self._runs)
        return (
            f"<Sweep: {counted(len(self._runs), 'run')} of {counted(solvers, 'solver')} in "
            f"{counted(settings, 'setting')}; {reached:,} reached an error of {self.tol:g}"
            f"{f', {failed:,} failed' if failed else ''}{'' if self.complete else '; interrupted'}>"
        )


def check_outputs(folder: storage.Place, inputs: Sequence[File] = ()) -> None:
    places.check_folder(folder)
    for name in (store.RESULTS, _HISTORY, _RUNS):
        places.check_file(storage.join(folder, name), inputs)


def check_matplotlib(otherwise: str = "") -> None:
    if find_spec("matplotlib") is None:
        raise InputError(f"Figures need Matplotlib. Run pip install 'distcat[plot]'.{otherwise}")
