"""Error against seconds, passes and rounds: one panel for each problem."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from contest.outcome import Outcome
from contest.referee import TARGET
from contest.timing import Score

FLOOR = 1e-10  # an optimum is known to little better


def draw(outcomes: Sequence[Outcome], axis: str, path: Path) -> None:
    columns = min(len(outcomes), 3)
    rows = math.ceil(len(outcomes) / columns)
    figure = Figure(figsize=(4.4 * columns, 3.3 * rows), layout="constrained")
    for index, outcome in enumerate(outcomes, 1):
        panel = figure.add_subplot(rows, columns, index, title=outcome.name, xlabel=axis, yscale="log")
        (_times if axis == "seconds" else _counts)(panel, outcome, axis)
        panel.axhline(TARGET, color="0.6", linewidth=0.8)
        panel.set(ylabel="relative error", ylim=(FLOOR / 2, None))
        panel.set_xlim(left=0)
        panel.legend(fontsize=7)
    figure.savefig(path, dpi=100)


def _times(panel: Any, outcome: Outcome, axis: str) -> None:
    _history(panel, outcome, outcome.race.certified, axis)
    for peer in sorted(outcome.race.peers, key=lambda peer: peer.seconds)[:4]:
        if peer.best:  # each mark is a whole fit, at its own tolerance
            runs = [*peer.looser, peer.best]
            errors = [max(run.error, FLOOR) for run in runs]
            panel.plot([run.seconds for run in runs], errors, "s--", markersize=4, label=peer.name)


def _counts(panel: Any, outcome: Outcome, axis: str) -> None:
    for score in outcome.sharded:
        _history(panel, outcome, score, axis)
    if axis == "rounds" and outcome.reference_rounds:
        panel.plot(outcome.reference_rounds, TARGET, "kx", label="reference")


def _history(panel: Any, outcome: Outcome, score: Score, axis: str) -> None:
    steps = score.best.steps if score.best else ()
    errors = [max(outcome.error(step), FLOOR) for step in steps]
    panel.plot([getattr(step, axis) for step in steps], errors, ".-", label=score.name)
