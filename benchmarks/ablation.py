"""What each part of the solver buys: fit a suite's problems with one part at a time switched off."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click
import machine
import pages
from contest.problems import from_suite
from contest.referee import TARGET, Problem

import distcat
from distcat.solvers import SDCA, SVRG, Catalyst, CoordinateDescent, Newton, alone

PATIENCE = 15  # a variant is stopped at this multiple of the whole solver's seconds

# For each inner method: a part, and the arguments of `fit` that switch it off.
PARTS: dict[str, dict[str, dict[str, Any]]] = {
    "Newton": {
        "Hessian metric": {"solver": alone(Newton(metric="diagonal"))},
        "Any metric (L-BFGS)": {"solver": "lbfgs"},
        "Secant pairs": {"solver": alone(Newton(pairs=0))},
        "Sampled Hessian": {"solver": alone(Newton(sample=False))},
    },
    "SDCA": {
        "R-WAPG momentum": {"solver": alone(SDCA())},
        "Dual steps (L-BFGS)": {"solver": "lbfgs"},
    },
    "CoordinateDescent": {
        "Working set": {"solver": alone(CoordinateDescent(working_set=False))},
        "Anderson steps": {"solver": alone(CoordinateDescent(anderson=False))},
        "Coordinate steps (OWL-QN)": {"solver": "lbfgs"},
    },
    "SVRG": {
        "R-WAPG momentum": {"solver": alone(SVRG())},
        "Sampling by curvature": {"solver": Catalyst(SVRG(sampler="uniform"))},
        "Damping": {"solver": Catalyst(SVRG(damp=False))},
        "Centring": {"solver": "catalyst-svrg", "centre": False},
        "Scaling": {"solver": "catalyst-svrg", "scale": False},
    },
}


def race(shards: Any, problem: Problem, solvers: Any, **limits: Any) -> list[dict[str, Any]]:
    """Each solver's cost of the target error, or else of its whole run."""
    terms = {"l1": problem.l1, "l2": problem.l2, "fit_intercept": problem.fit_intercept}
    goal = {"optimum": problem.optimum, "tol": TARGET, "max_iter": 5000}
    return distcat.sweep(shards, problem.loss, solvers, **terms, **goal, **limits).runs.to_pylist()


def rows(problem: Problem, solver: str, count: int) -> list[list[Any]]:
    with distcat.Cluster(1, "local") as cluster:
        shards = cluster.load(distcat.Dataset(problem.X, problem.y, problem.sample_weight), count)
        terms = problem.loss, problem.l1, problem.l2, problem.fit_intercept
        chosen = distcat.fit(shards, *terms, solver, tol=0.01).settings["solver"]
        method = next(name for name in PARTS if f"inner={name}(" in chosen)
        [base] = race(shards, problem, solver)
        found = [[problem.name, f"nothing ({method})", base["rounds"], base["passes"], "1"]]
        for run in race(shards, problem, PARTS[method], time_limit=PATIENCE * base["seconds"]):
            counts = run["rounds"], run["passes"], run["seconds"] / base["seconds"]
            found.append(
                ["", run["solver"], *("over " * (not run["reached"]) + pages.number(c) for c in counts)]
            )
    return found


@click.command(help=__doc__)
@click.option("--suite", required=True, type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--problem", "names", multiple=True, help="Problems for auto. Default: all.")
@click.option("--svrg", multiple=True, help="Problems for catalyst-svrg on 8 shards.")
@click.option("--output", type=click.Path(path_type=Path), default=pages.RESULTS)
def main(suite: Path, names: tuple[str, ...], svrg: tuple[str, ...], output: Path) -> None:
    header = ["Problem", "Without", "Rounds", "Passes", "Time, relative"]
    parts = [
        f"The cost of a relative error of {TARGET:g} with one part switched off, from `ablation.py`. "
        f"Times are single runs, and costs leave out the certificate. "
        f"A variant that was stopped, at {PATIENCE} times the whole solver's "
        'seconds, reads "over".',
        "## auto, in one process",
        pages.table(header, [row for p in from_suite(suite, names) for row in rows(p, "auto", 1)]),
    ]
    if svrg:
        found = [row for p in from_suite(suite, svrg) for row in rows(p, "catalyst-svrg", 8)]
        parts += ["## catalyst-svrg, on 8 shards", pages.table(header, found)]
    click.echo(pages.write(output / "ablation.md", "What each part buys", parts))


if __name__ == "__main__":
    machine.restart_without_kernel_overrides()
    main()
