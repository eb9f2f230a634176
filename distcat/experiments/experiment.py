"""What stays the same through a sweep: the problem, the solvers and when a run ends."""

import inspect
import logging
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from distcat.errors import ClusterError, ConvergenceWarning, InputError, check_number, check_range, is_number
from distcat.experiments.grid import listed
from distcat.experiments.identity import digest
from distcat.experiments.runs import Optimum, Trace, columns_of
from distcat.fitting.fit import fit
from distcat.fitting.loop import Budget
from distcat.model.result import Record
from distcat.problems.kinds import objective_for
from distcat.runtime.shards import Shards
from distcat.solvers.registry import as_solver, method_name

log = logging.getLogger("distcat")

# The arguments of `fit` that decide the optimum, in the order of `objective_for`.
_PENALTIES = {"l1": 0.0, "l2": 0.0, "penalty": None, "penalty_factor": None}
_PROBLEM = (*_PENALTIES, "fit_intercept", "standardize", "class_weight")
_TAKEN = {
    "solver": "Give solvers.",
    "seed": "Give seeds.",
    "checkpoint": "Give folder, in which it resumes run by run.",
    "callback": "Its table holds every iteration.",
}
_ENDLESS = 10**9  # iterations, where another budget ends the run
_WARM_UP = 3  # iterations
# The reference fit aims this far below the sweep's tolerance, and certifies the optimum from this far.
_AIM, _CERTAIN, _FINEST = 1e-3, 1e-2, 1e-13
_GENEROUS = 10  # times a run's limits, for the reference fit


class Experiment:
    """Checks its arguments, which are those of `sweep`. `options` go to `fit`."""

    def __init__(
        self,
        loss: Any,
        solvers: Any,
        options: Mapping[str, Any],
        tol: float,
        limits: Mapping[str, float | None],
        optimum: float | Callable[[int], float] | None,
    ) -> None:
        check_number("tol", tol)
        for cost, limit in limits.items():
            check_range(f"max_{cost}", limit, above=0)
        if not callable(optimum):
            check_range("optimum", optimum)
        _check_options(options, "A sweep")
        self.tol, self._loss, self._optimum = float(tol), loss, optimum
        self._limits = {cost: limit for cost, limit in limits.items() if limit is not None}
        self._problem = {name: options[name] for name in _PROBLEM if name in options}
        common = {name: value for name, value in options.items() if name not in _PROBLEM}
        if self._limits or options.get("time_limit") is not None:
            common.setdefault("max_iter", _ENDLESS)
        self.solvers = {name: common | own for name, own in _named(solvers).items()}
        self._time_limit = options.get("time_limit")
        for own in self.solvers.values():
            Budget(tol, own.get("max_iter", 0), own.get("time_limit"))
        linear = self.problem(1)
        objective_for(loss, *(linear.pop(name, default) for name, default in _PENALTIES.items()), **linear)
        self._digests: dict[Any, str] = {}
        self._told: set[str] = set()
        self.errors: list[Exception] = []

    def remember(self) -> None:
        """Take the digests before any fit, as a user's objects may change with use."""
        self._digests = {name: digest(sorted(own.items())) for name, own in self.solvers.items()}
        fixed = sorted((name, value) for name, value in self._problem.items() if name not in ("l1", "l2"))
        self._digests[None] = digest((self._loss, fixed))

    def identity(self, rows: int, solver: str | None) -> tuple[Any, ...]:
        """All that decides a solver's run, or with None the reference fit, apart from data and seed."""
        problem = self.problem(rows)
        given = (problem.get(name, 0) for name in ("l1", "l2"))
        penalties = [float(value) if is_number(value) else value for value in given]
        own = self._time_limit if solver is None else self._digests.get(solver, solver)
        return self._digests.get(None), penalties, self.tol, self._limits, solver is None, own

    def problem(self, rows: int) -> dict[str, Any]:
        return {
            name: value(rows) if name in ("l1", "l2") and callable(value) else value
            for name, value in self._problem.items()
        }

    def given_optimum(self, rows: int) -> Optimum | None:
        value = self._optimum(rows) if callable(self._optimum) else self._optimum
        check_range("optimum", value)
        return None if value is None else Optimum(float(value), "given")

    def find_optimum(self, shards: Shards) -> Optimum | None:
        """By a fit with `auto`. None if that fails or is interrupted."""
        limit = self._time_limit and _GENEROUS * self._time_limit

        def has_spent(record: Record) -> bool:
            """Only a fit that can certify its answer is worth more."""
            limits = self._limits.items()
            return record.gap is None and any(
                getattr(record, cost) >= _GENEROUS * most for cost, most in limits
            )

        try:
            result = self._fit(
                shards, tol=max(_AIM * self.tol, _FINEST), time_limit=limit, callback=has_spent
            )
        except Exception as error:
            self.note_failure("The fit for the optimum", error)
            return None
        found = Optimum(result.objective, "certified")
        enough = _CERTAIN * self.tol * found.scale(result.history[0].objective)
        if result.gap is not None and (result.converged or result.gap <= enough):
            return found
        return None if result.status == "interrupted" else found._replace(kind="best known")

    def warm_up(self, shards: Shards, solver: str) -> None:
        """Compile or load the kernels off the clock."""
        own = self.solvers[solver]
        try:
            self._fit(shards, **own | {"max_iter": min(_WARM_UP, own.get("max_iter", _WARM_UP))})
        except Exception as error:  # the run itself will report it
            log.debug("The warm-up of %s failed: %s", solver, error)

    def run(self, shards: Shards, solver: str, seed: int, target: Optimum | None) -> Trace:
        """It ends within `tol` of `target`, or without one by the criterion of `fit`. It never raises."""
        watch = _Watch(self.tol, target, self._limits)
        own = self.solvers[solver] | {"seed": seed, "tol": 0.0 if target else self.tol}
        try:
            result = self._fit(shards, **own, callback=watch.observe)
        except Exception as error:
            return Trace("failed", "", self.note_failure(solver, error), columns_of(watch.records))
        if (
            target
            and target.kind == "given"
            and result.objective < target.value - self.tol * abs(target.value)
        ):
            log.warning(
                "A run went below the optimum given, %g, so errors are too small. Lower it.", target.value
            )
        status = watch.verdict if watch.verdict == "reached" or result.status == "callback" else result.status
        return Trace(status, result.settings["method"], "", columns_of(watch.records))

    def _fit(self, shards: Shards, **arguments: Any) -> Any:
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # the status tells
            return fit(shards, self._loss, **self.problem(shards.schema.rows), **arguments)

    def note_failure(self, what: str, error: Exception) -> str:
        is_ours = isinstance(error, InputError | ClusterError)
        message = str(error) if is_ours else f"{type(error).__name__}: {error}"
        if (line := f"{what} failed: {message}") not in self._told:
            self._told.add(line)
            log.warning("%s", line, exc_info=None if is_ours else error)
        self.errors = self.errors or [error]  # one is enough, and each keeps a fit's arrays alive
        return message


@dataclass
class _Watch:
    """Keeps the records, which outlive a fit that raises, and ends the fit."""

    tol: float
    target: Optimum | None
    limits: Mapping[str, float]
    verdict: str = ""

    def __post_init__(self) -> None:
        self.records: list[Record] = []

    def observe(self, record: Record) -> bool:
        self.records.append(record)
        if self.target and self.target.error(record.objective, self.records[0].objective) <= self.tol:
            self.verdict = "reached"
        else:
            spent = (cost for cost, limit in self.limits.items() if getattr(record.own, cost) >= limit)
            self.verdict = next((f"max_{cost}" for cost in spent), "")
        return bool(self.verdict)


def _check_options(options: Mapping[str, Any], whose: str) -> None:
    known = inspect.signature(fit).parameters.keys() - {"data", "loss"}
    for name in options:
        if name in _TAKEN:
            raise InputError(f"{whose} takes no {name}. {_TAKEN[name]}")
        if name not in known:
            raise InputError(f"{whose} takes no {name}, and neither does fit. Check the spelling.")


def _named(solvers: Any) -> dict[str, dict[str, Any]]:
    """Each solver's own arguments of `fit`, by its name in the table."""
    if isinstance(solvers, Mapping):
        entries = listed("solvers", solvers.items())
    else:
        entries = [(None, solver) for solver in listed("solvers", solvers)]
    named: dict[str, dict[str, Any]] = {}
    for name, entry in entries:
        own = dict(entry) if isinstance(entry, Mapping) else {"solver": entry}
        given = own.pop("solver", "auto")
        solver = as_solver(given)
        if name is None:
            name = given if isinstance(given, str) or solver is None else method_name(solver, {})
        if (name := str(name)) in named:
            raise InputError(f"Two solvers are called {name!r}. Give a dict, with a name for each.")
        _check_options(own, f"The solver {name!r}")
        if shared := sorted(own.keys() & {*_PROBLEM, "tol"}):
            raise InputError(f"{shared[0]} must be the same for every solver. Give it to sweep itself.")
        named[name] = own | {"solver": solver or "auto"}
    return named
