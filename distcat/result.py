"""What a fit returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from distcat.history import Record
from distcat.model import Model


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Result(Model):
    """A fitted model, with its certificate and the story of its fit.

    Attributes
    ----------
    objective : float
        F at the answer.
    gap : float or None
        A proved bound on `objective` less the minimum; None where no duality gap exists.
    converged : bool
        Whether the criterion was met.
    status : str
        Why the fit ended: "converged", "max_iter", "time_limit", "callback", "interrupted",
        "stalled", "diverged" or "separable".
    criterion : {"gap", "gradient"}
    rounds, passes, bytes, seconds
        Times the driver waited for the workers, sweeps over the data, the driver's traffic, and
        wall time; set-up and line searches included.
    history : list of Record
    settings : dict
        The objective, the solver and all that was chosen from the data.
    timing : dict
        The seconds, split into "compute", "waiting", "communication" and "driver".
    """

    objective: float
    gap: float | None
    status: str
    criterion: str
    rounds: int
    passes: float
    bytes: int
    seconds: float
    history: list[Record]
    settings: dict[str, Any]
    timing: dict[str, float]

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    def __repr__(self) -> str:
        gap = "none" if self.gap is None else f"{self.gap:.2g}"
        return f"<Result: {self.status}, objective {self.objective:.10g}, gap {gap}, {self.rounds} rounds>"
