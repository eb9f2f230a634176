"""Problems from a suite, or from a user's file."""

from __future__ import annotations

import importlib.util
import math
import sys
from collections.abc import Iterator, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import click
import numpy as np
import scipy.sparse as sp

import distcat
from contest.referee import TARGET, Problem
from distcat.data.block import Block, Csr


def from_suite(path: Path, names: Sequence[str]) -> Iterator[Problem]:
    """`path` is a module with `PROBLEMS` and `load(name)`; see the README."""
    spec = importlib.util.spec_from_file_location("suite", path)
    if spec is None or spec.loader is None:
        raise click.UsageError(f"{path} is not a Python file.")
    suite = sys.modules["suite"] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(suite)
    if unknown := [name for name in names if name not in suite.PROBLEMS]:
        raise click.UsageError(f"The suite has no {unknown[0]!r}. Choose from {', '.join(suite.PROBLEMS)}.")
    for name in names or suite.PROBLEMS:
        yield adopt(suite.load(name))


def adopt(theirs: Any) -> Problem:
    """Copy a suite's problem and its optimum, and check that both mean the same objective."""
    problem = Problem(**{f.name: getattr(theirs, f.name) for f in fields(Problem) if f.name != "optimum"})
    classes = (problem.y.max() + 1,) if problem.loss == "multinomial" else ()
    coef = np.random.default_rng(0).standard_normal((*classes, problem.X.shape[1])) / 1e4
    value = theirs.objective(coef, 0.0)
    if not math.isclose(problem.objective(coef, 0.0), value, rel_tol=1e-12):
        raise click.ClickException(f"The suite's objective for {problem.name} is not the referee's.")
    return replace(problem, optimum=value / (1 + theirs.error(coef, 0.0)))


def from_file(path: str, target: str | None, loss: str, l1: float, l2: float, intercept: bool) -> Problem:
    """Anything that `distcat.read` takes. The optimum is from a fit certified far below the target."""
    _, [load] = distcat.read(path, target).plan(1, False, lambda jobs: (job() for job in jobs))
    blocks = list(load())
    if any(block.offset is not None for block in blocks):
        raise click.UsageError(f"{path} has offsets, which the peers do not take.")
    y = np.concatenate([block.target for block in blocks])
    weight = None if blocks[0].weight is None else np.concatenate([block.weight for block in blocks])
    if loss in ("logistic", "multinomial"):
        y = np.unique(y, return_inverse=True)[1]
        y = 2.0 * y - 1 if loss == "logistic" else y
    problem = Problem(Path(path).name, _stack(blocks), y, loss, l1, l2, intercept, weight)
    best = distcat.fit(distcat.Dataset(problem.X, y, weight), loss, l1, l2, intercept, tol=TARGET / 1000)
    if best.gap is None or best.gap > best.objective * TARGET / 100:
        raise click.ClickException(f"No optimum was certified for {path}. Give a larger --l2 or --l1.")
    return replace(problem, optimum=problem.objective(best.coef, best.intercept))


def _stack(blocks: Sequence[Block]) -> Any:
    parts = [block.features for block in blocks]
    if not isinstance(parts[0], Csr):
        return np.vstack(parts, dtype=float)
    matrices = [sp.csr_matrix(tuple(part[:3]), shape=(len(part.indptr) - 1, part.width)) for part in parts]
    return sp.vstack(matrices, format="csr", dtype=float)
