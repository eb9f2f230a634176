"""Going through a sweep's runs, with each cluster started once and each deal of the data loaded once."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from distcat.errors import ClusterError
from distcat.experiments.experiment import Experiment
from distcat.experiments.grid import Setting
from distcat.experiments.hardware import Hardware, inspect_shards
from distcat.experiments.places import Places
from distcat.experiments.projection import Probe, probe
from distcat.experiments.runs import Optimum, Run, Trace, grouped
from distcat.experiments.store import RunStore
from distcat.fitting.fingerprint import fingerprint
from distcat.runtime.cluster import Cluster
from distcat.runtime.shards import Shards
from distcat.text import counted

log = logging.getLogger("distcat")


class _Interrupted(Exception):
    pass


class Runner:
    def __init__(
        self,
        experiment: Experiment,
        places: Places,
        store: RunStore,
        settings: Sequence[Setting],
        seeds: Sequence[int],
        is_interrupted: Callable[[], Any],
    ) -> None:
        self._experiment, self._places, self._store = experiment, places, store
        self._settings, self._seeds, self._is_interrupted = settings, seeds, is_interrupted
        self._measured = list(dict.fromkeys(setting.measured for setting in settings))
        self._total = len(self._measured) * len(seeds) * len(experiment.solvers)
        self._done: dict[tuple[Setting, str, int], Run] = {}  # by the setting as it was asked for
        self._optima: dict[int, Optimum | None] = {}  # by rows
        self._warm: set[tuple[Setting, str]] = set()
        self.probes: list[Probe] = []

    def run(self) -> bool:
        """Returns whether every run was made."""
        try:
            for workers in sorted({s.workers for s in self._measured}, key=lambda count: -(count or 0)):
                own = [setting for setting in self._measured if setting.workers == workers]
                self._on_workers(workers, sorted(own, key=lambda setting: -(setting.rows or 0)))
        except _Interrupted:
            return False
        return True

    def results(self) -> list[Run]:
        """In the order asked for, each under every simulated network, and with its optimum."""
        optima = dict(self._optima)
        for rows, runs in grouped(self._done.values(), "setting.rows").items():
            known = optima.get(rows)
            if known is None or known.kind == "best known":
                values = [float(run.column("objective").min()) for run in runs if len(run)]
                values += [known.value] if known else []
                optima[rows] = Optimum(min(values), "best known") if values else None
        found = {}
        for asked in self._settings:
            for solver in self._experiment.solvers:
                for seed in self._seeds:
                    if (run := self._done.get((asked.measured, solver, seed))) is not None:
                        setting = run.setting._replace(latency=asked.latency, bandwidth=asked.bandwidth)
                        optimum = optima[setting.rows]  # type: ignore[index]
                        found[setting, solver, seed] = replace(run, setting=setting, optimum=optimum)
        return list(found.values())

    def _on_workers(self, workers: int | None, settings: list[Setting]) -> None:
        self._check_signals()
        with ExitStack() as stack:
            try:
                cluster = stack.enter_context(self._places.cluster(workers))
            except ClusterError as error:
                self._fail(settings, self._seeds, error)
                return
            for setting in settings:
                for deal, seeds in self._deals(cluster, setting):
                    self._check_signals()
                    try:
                        with self._places.shards(cluster, setting, deal) as (shards, found):
                            self._on_shards(cluster, shards, setting, found, seeds)
                    except (ClusterError, MemoryError) as error:
                        self._fail([setting], seeds, error)

    def _deals(self, cluster: Cluster | None, setting: Setting) -> Iterator[tuple[int, list[int]]]:
        deals = {seed: self._places.deal_seed(cluster, setting, seed) for seed in self._seeds}
        for deal in dict.fromkeys(deals.values()):
            yield deal, [seed for seed in self._seeds if deals[seed] == deal]

    def _on_shards(
        self, cluster: Cluster | None, shards: Shards, asked: Setting, found: Setting, seeds: list[int]
    ) -> None:
        experiment, rows = self._experiment, shards.schema.rows
        content, hardware = inspect_shards(shards)
        if cluster is not None:
            self._probe(cluster, hardware)
        if rows not in self._optima:
            self._optima[rows] = experiment.given_optimum(rows) or self._reference(shards)
        known = self._optima[rows]
        target = known if known and known.kind != "best known" else None
        for seed in seeds:
            for solver in experiment.solvers:
                self._check_signals()
                identity = experiment.identity(rows, solver), target, content, shards.workers, hardware, seed
                trace = stored = self._store.get(identity, Trace.from_json)
                if trace is None:
                    trace = self._measure(shards, found, solver, seed, target)
                    if trace.status != "failed":  # which may not happen again
                        self._store.put(identity, trace.to_json())
                run = self._done[asked, solver, seed] = Run(solver, seed, found, trace, hardware)
                self._tell(run, is_new=stored is None)

    def _measure(
        self, shards: Shards, setting: Setting, solver: str, seed: int, target: Optimum | None
    ) -> Trace:
        if (setting, solver) not in self._warm:
            self._warm.add((setting, solver))
            self._experiment.warm_up(shards, solver)
            self._check_signals()
        trace = self._experiment.run(shards, solver, seed, target)
        if trace.status == "interrupted":
            raise _Interrupted
        return trace

    def _reference(self, shards: Shards) -> Optimum | None:
        """Stored under the rows whatever their deal, so that a wider sweep finds it."""
        schema = shards.schema
        identity = (
            self._experiment.identity(schema.rows, None),
            fingerprint(shards),
            schema.labels,
            schema.encoding,
        )
        found = self._store.get(identity, lambda stored: Optimum(float(stored[0]), str(stored[1])))
        if found is None:
            log.info("Finding the optimum for %s.", counted(schema.rows, "row"))
            found = self._experiment.find_optimum(shards)
            self._check_signals()
            if found is not None:
                self._store.put(identity, found)
        return found

    def _probe(self, cluster: Cluster, hardware: Hardware) -> None:
        """For the projection, which needs runs on several numbers of shards."""
        is_wanted = len({setting.shards or setting.workers for setting in self._measured}) > 1
        if is_wanted and all(probe.workers != cluster.workers for probe in self.probes):
            identity = "probes", cluster.workers, hardware
            probes = self._store.get(identity, lambda stored: [Probe(*each) for each in stored])
            if probes is None:
                self._store.put(identity, probes := probe(cluster))
            self.probes += probes

    def _fail(self, settings: Sequence[Setting], seeds: Sequence[int], error: Exception) -> None:
        trace = Trace(
            "failed", message=self._experiment.note_failure(settings[0].words() or "The cluster", error)
        )
        for setting in settings:
            for solver in self._experiment.solvers:
                for seed in seeds:
                    self._done.setdefault((setting, solver, seed), Run(solver, seed, setting, trace))

    def _tell(self, run: Run, is_new: bool) -> None:
        outcome = run.trace.status
        if len(run):
            rounds, seconds = (run.column(cost)[-1] for cost in ("rounds", "seconds"))
            outcome += f" after {counted(int(rounds), 'round')}, {seconds:.2f} s" + " (stored)" * (not is_new)
        place = f"{run.solver}, {run.setting.words()}, seed {run.seed}"
        log.info("%d of %d: %s: %s", len(self._done), self._total, place, outcome)

    def _check_signals(self) -> None:
        if self._is_interrupted():
            raise _Interrupted
