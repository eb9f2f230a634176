"""`sweep`: run solvers over a grid of settings."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from distcat.data import notes, storage
from distcat.errors import InputError
from distcat.experiments.experiment import Experiment
from distcat.experiments.grid import AXES, seeds_of, settings_of
from distcat.experiments.places import Places
from distcat.experiments.results import Sweep, check_outputs
from distcat.experiments.runner import Runner
from distcat.experiments.store import RunStore
from distcat.fitting.interrupts import deliver_termination, stop_on_signals

log = logging.getLogger("distcat")


def sweep(
    data: Any,
    loss: Any,
    solvers: Any = "auto",
    *,
    rows: Any = None,
    workers: Any = None,
    shards: Any = None,
    split: Any = "random",
    latency: Any = 0.0,
    bandwidth: Any = None,
    seeds: Any = 1,
    grids: Sequence[Mapping[str, Any]] | None = None,
    cluster: Any = None,
    folder: storage.Place | None = None,
    tol: float = 1e-6,
    max_rounds: float | None = None,
    max_passes: float | None = None,
    optimum: float | Callable[[int], float] | None = None,
    **options: Any,
) -> Sweep:
    """Fit one problem with each solver and seed, in every combination of the settings.

    Each of `rows` to `bandwidth` takes one value or a list. A run that fails or diverges is recorded, and
    the others go on. Ctrl-C returns the runs that have ended.

    Parameters
    ----------
    data : what `Cluster.load` takes or returns, or a function from a number of rows to what it takes
    loss : str, Loss or FiniteSum
    solvers : list or dict
        What `fit` takes as `solver`. A dict names them, and a value may be a dict of arguments of `fit`,
        such as ``{"solver": "svrg", "scale": False}``.
    rows : int, optional
        Use so many of the rows, spread over the data. Default: all.
    workers : int, optional
        Ray workers, with the same threads each. Default: this process does the work.
    shards : int, optional
        Default: one for each worker.
    split : "random", "label" or float
        How rows are dealt. A number is the `dirichlet` of `distcat.split`.
    latency, bandwidth : float
        A simulated network: seconds for each round, and bytes a second through the driver. Their cost is
        added to the measured seconds, so further values take no further fits.
    seeds : int or list of int
        How many, or which. A seed decides both the deal and the solver's random choices.
    grids : list of dict, optional
        Several grids in place of one, as in ``[{"workers": [1, 2]}, {"shards": [4, 8]}]``. Each takes the
        settings that it leaves out from the arguments above.
    cluster : dict or Cluster, optional
        Arguments of `Cluster`, such as ``{"address": "auto", "threads": 8}``; or an open one.
    folder : path or URI, optional
        Keep each run there as it ends, and use those that the same experiment has left there.
    tol : float
        A run ends at this relative error. Without a given or certified optimum, it ends as `fit` does.
    max_rounds, max_passes : float, optional
        Or once it has spent so many, not counting those that only monitor it.
    optimum : float or function of the number of rows, optional
        The least objective. Default: from a fit with "auto" to a thousandth of `tol`.
    **options
        Further arguments of `fit`. `l1` and `l2` may be functions of the number of rows.

    Examples
    --------
    >>> import distcat
    >>> data = distcat.Dataset([[-1.0], [0.0], [1.0], [3.0]], [-1.0, 0.5, 1.0, 2.0])
    >>> distcat.sweep(data, "squared", ["lbfgs", "fista"], l2=0.1, shards=[1, 2], seeds=2)
    <Sweep: 8 runs of 2 solvers in 2 settings; 8 reached an error of 1e-06>
    """
    deliver_termination()
    axes = dict(zip(AXES, (rows, workers, shards, split, latency, bandwidth), strict=True))
    settings, chosen_seeds = settings_of(axes, grids), seeds_of(seeds)
    if optimum is not None and not callable(optimum) and len({setting.rows for setting in settings}) > 1:
        raise InputError("Each number of rows has its own optimum. Give a function of the rows, or none.")
    experiment = Experiment(
        loss, solvers, options, tol, {"rounds": max_rounds, "passes": max_passes}, optimum
    )
    places, store = Places(data, cluster, settings), RunStore(folder)
    if folder is not None:
        check_outputs(folder)
        experiment.remember()
    with stop_on_signals() as interrupted, _each_note_once(), places:
        runner = Runner(experiment, places, store, settings, chosen_seeds, lambda: interrupted(None))  # type: ignore[arg-type]
        is_complete = runner.run()
    runs = runner.results()
    if is_complete and all(run.trace.status == "failed" for run in runs):
        raise experiment.errors[0]
    if not is_complete:
        log.warning("The sweep was interrupted.%s", " Run it again to resume." * (folder is not None))
    results = Sweep(runs, experiment.tol, runner.probes, is_complete, folder)
    if folder is not None:
        results.save(folder)
    return results


@contextmanager
def _each_note_once() -> Iterator[None]:
    """Every load and every fit would repeat them."""
    seen: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        count = len(seen)
        seen.add(record.getMessage())
        return len(seen) > count

    logger = logging.getLogger(notes.LOGGER)
    logger.addFilter(is_new)
    try:
        yield
    finally:
        logger.removeFilter(is_new)
