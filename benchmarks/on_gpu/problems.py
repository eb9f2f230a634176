"""Generated problems, in float32."""

from __future__ import annotations

import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import machine
import numpy as np
import scipy.sparse as sp
from classes import embeddings
from contest.referee import Problem
from scipy.special import expit


def dense(rows: int, columns: int) -> Problem:
    """Correlated columns, whose spectrum falls as 1 / j."""
    rng = np.random.default_rng(0)
    mixing = (
        np.linalg.qr(rng.standard_normal((columns, columns)))[0] / np.arange(1, columns + 1)[:, None] ** 0.5
    )
    X = rng.standard_normal((rows, columns), np.float32) @ mixing.astype(np.float32)
    clicked = rng.random(rows) < expit(X @ rng.standard_normal(columns, np.float32))
    return Problem("Dense", X, 2.0 * clicked - 1, "logistic", l2=1 / rows)


def many_classes(rows: int, columns: int, classes: int) -> Problem:
    return Problem("Many classes", *embeddings(rows, columns, classes), "multinomial", l2=100 / rows)


def crossed(rows: int, bits: int) -> Problem:
    """The click log of datasets/click_log.py: fields and their crosses, hashed."""
    sys.path.append(str(Path(__file__).parents[2] / "datasets"))
    from click_log import PART_ROWS, Log

    log = Log(bits, rate=0.1)

    def part(start: int) -> tuple[sp.csr_matrix, np.ndarray]:
        columns, clicked = log.part(2, start, min(PART_ROWS, rows - start))
        indptr = np.arange(len(columns) + 1, dtype=np.int32) * columns.shape[1]
        entries = np.ones(columns.size, np.float32), np.sort(columns).ravel(), indptr
        X = sp.csr_matrix(entries, shape=(len(columns), 1 << bits))
        X.sum_duplicates()
        return X, 2.0 * clicked - 1

    with ThreadPoolExecutor(min(machine.cores(), 16)) as pool:
        matrices, targets = zip(*pool.map(part, range(0, rows, PART_ROWS)), strict=True)
    return Problem("Crossed", sp.vstack(matrices, "csr"), np.concatenate(targets), "logistic", l2=10 / rows)
