"""Find the loosest tolerance at which an entrant reaches the target, and remember it."""

from __future__ import annotations

import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from contest.process import Run, Stopped, TooSlow
from contest.referee import TARGET, Problem

# Tolerances are 10^(-level / 2): two to a decade.
LOOSEST, TIGHTEST = -4, 30


class Finding(NamedTuple):
    """A tolerance and the cost of a fit at it, or the reason that there is none."""

    tol: float | None = None
    seconds: float = math.inf
    cpu_seconds: float = math.inf
    reason: str | None = None

    @property
    def work(self) -> float:
        """No less than the wall time on an idle machine, yet hardly raised by a busy one."""
        return min(self.seconds, self.cpu_seconds)


def loosest(run: Callable[[float], Run], first_tol: float, give_up: float = math.inf) -> Finding:
    """Step until the answer is bracketed, then bisect. A miss that takes `give_up` seconds ends it."""
    missed, enough = LOOSEST - 1, TIGHTEST + 1  # levels known to be too loose, and not to be
    level = round(-2 * math.log10(first_tol))
    found = Finding(reason=f"never reaches {TARGET:g}")
    while enough - missed > 1:
        try:
            result = run(10 ** (-level / 2))
        except Stopped as stop:
            if found.tol is None:
                found = Finding(reason=str(stop))
            if not isinstance(stop, TooSlow) or missed < LOOSEST:
                return found
            enough = level
        else:
            if result.reached:
                found, enough = Finding(result.tol, result.seconds, result.cpu_seconds), level
            elif result.thread_seconds > give_up and found.tol is None:
                return Finding(reason=f"error {result.error:.0e} after {result.thread_seconds:.2g} s")
            else:
                missed = level
        if enough > TIGHTEST:  # errors fall about as the square of a tolerance on the gradient
            level = min(level + math.ceil(min(math.log10(result.error / TARGET), 4)), TIGHTEST)
        else:
            level = max(enough - 2, LOOSEST) if missed < LOOSEST else (missed + enough) // 2
    return found


class Findings:
    """A JSON file of the searches so far, so that a later timing need not repeat them."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def of(self, problem: Problem) -> dict[str, Finding]:
        return {name: Finding(**found) for name, found in self._read().get(_key(problem), {}).items()}

    def add(self, problem: Problem, name: str, finding: Finding) -> None:
        stored = self._read()
        known = {field: value for field, value in finding._asdict().items() if value not in (None, math.inf)}
        stored.setdefault(_key(problem), {})[name] = known
        self._path.parent.mkdir(parents=True, exist_ok=True)
        draft = self._path.with_suffix(".tmp")
        draft.write_text(json.dumps(stored, indent=1) + "\n")
        draft.replace(self._path)

    def _read(self) -> dict[str, dict[str, dict]]:
        return json.loads(self._path.read_text()) if self._path.exists() else {}


def _key(problem: Problem) -> str:
    """The optimum tells apart problems that share a name."""
    return f"{problem.name}, optimum {problem.optimum:.6g}"
