"""Write a seeded synthetic data set, as Parquet files or as a shard cache.

python datasets/generate.py data/big --rows 10_000_000 --columns 1_000_000 --nonzeros 40
"""

from __future__ import annotations

import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, NamedTuple

import click
import numpy as np
import pyarrow.parquet as pq
import scipy.fft

from distcat.arrays import Array
from distcat.data import storage
from distcat.data.block import Block, Csr
from distcat.data.cache.layout import Part, to_batch
from distcat.data.cache.write import Writer, check_folder
from distcat.data.source import Schema
from distcat.data.vectors import WIDTH_KEY
from distcat.errors import InputError

FILE_ENTRIES = 8_000_000
ROW_GROUP_ENTRIES = 2_000_000
SIGNAL = 2.0  # about the standard deviation of the true prediction
_TRUTH, _COLUMNS, _SHARD, _ROWS = range(4)  # independent random streams


class Span(NamedTuple):
    """The rows of one file."""

    shard: int
    start: int
    stop: int


@dataclass(frozen=True)
class Recipe:
    rows: int
    columns: int
    nonzeros: int | None = None
    target: str = "binary"
    classes: int = 3
    noise: float = 0.1
    zipf: float = 1.0
    condition: float = 1.0
    shards: int = 1
    skew: float = 0.0
    size_skew: float = 1.0
    dtype: str = "float32"
    seed: int = 0

    def __post_init__(self) -> None:
        if self.row_entries > self.columns:
            raise InputError(
                f"{self.nonzeros} non-zeros do not fit in {self.columns} columns. Ask for fewer."
            )
        if self.target in ("binary", "multiclass") and self.noise > 1:
            raise InputError(f"The noise {self.noise} is a share of the labels. Give at most 1.")

    @property
    def row_entries(self) -> int:
        return self.nonzeros or self.columns

    def spans(self) -> list[Span]:
        sizes = np.geomspace(1, self.size_skew, self.shards)
        edges = np.rint(np.cumsum([0, *sizes]) / sizes.sum() * self.rows).astype(int).tolist()
        step = max(FILE_ENTRIES // self.row_entries, 1)
        return [
            Span(shard, start, min(start + step, last))
            for shard, (first, last) in enumerate(pairwise(edges))
            for start in range(first, last, step)
        ]

    def block(self, span: Span) -> Block:
        random, rows = self._random(_ROWS, span.start), span.stop - span.start
        values = random.standard_normal((rows, self.row_entries), self.dtype)
        truth = self._truth
        if self.skew:
            own = self._random(_SHARD, span.shard)
            values += self.skew * own.standard_normal(self.row_entries, self.dtype)
            truth = truth + self.skew * SIGNAL * own.standard_normal(truth.shape)

        features: Array | Csr
        if self.nonzeros is None:
            scores = values @ truth.T
            # The rotation keeps a rescaling of columns from undoing the conditioning.
            features = scipy.fft.dct(values * self._scales, norm="ortho")
        else:
            indices = self._indices(random, rows)
            scores = np.column_stack([np.einsum("ij,ij->i", values, w[indices]) for w in truth])
            values *= self._scales[indices]
            indptr = np.arange(rows + 1, dtype=np.int32) * self.nonzeros
            features = Csr(values.reshape(-1), indices.reshape(-1), indptr, self.columns)
        target = self._target(random, scores / np.sqrt(self.row_entries))
        return Block(features, np.arange(span.start, span.stop), target.astype(np.float64))

    def _random(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, *stream])

    @cached_property
    def _truth(self) -> Array:
        shape = self.classes if self.target == "multiclass" else 1, self.columns
        return SIGNAL * self._random(_TRUTH).standard_normal(shape)

    @cached_property
    def _scales(self) -> Array:
        scales = np.geomspace(1, self.condition**-0.5, self.columns) / np.sqrt(self.row_entries)
        return scales.astype(self.dtype)

    @cached_property
    def _column_of_rank(self) -> Array:
        # Frequent columns side by side would flatter the processor's caches.
        return self._random(_COLUMNS).permutation(self.columns).astype(np.int32)

    def _indices(self, random: np.random.Generator, rows: int) -> Array:
        """Distinct columns for each row, by inverting the distribution of density rank^-zipf."""
        uniform, power = random.random((rows, self.row_entries)), 1 - self.zipf
        if power == 0:
            draws = np.exp(uniform * np.log(self.columns + 1))
        else:
            draws = (1 + uniform * ((self.columns + 1) ** power - 1)) ** (1 / power)
        ranks = np.sort(draws.astype(np.int32)) - 1
        # A rank drawn twice moves up to the next free one.
        steps = np.arange(self.row_entries, dtype=np.int32)
        ranks = np.maximum.accumulate(ranks - steps, axis=1).clip(max=self.columns - self.row_entries) + steps
        return np.sort(self._column_of_rank[ranks])

    def _target(self, random: np.random.Generator, scores: Array) -> Array:
        score, rows = scores[:, 0], len(scores)
        if self.target == "real":
            return score + self.noise * SIGNAL * random.standard_normal(rows)
        if self.target == "count":
            return random.poisson(
                np.exp((score / SIGNAL + self.noise * random.standard_normal(rows)).clip(max=20))
            )
        classes, labels = (2, score > 0) if self.target == "binary" else (self.classes, scores.argmax(axis=1))
        wrong = random.random(rows) < self.noise
        return (labels + wrong * random.integers(1, classes, rows)) % classes


def write_parquet(recipe: Recipe, folder: str, threads: int) -> None:
    if storage.list_names(folder):
        raise InputError(f"{storage.display(folder)} is not empty. Choose a new folder.")

    def write(index: int, span: Span) -> None:
        batch = to_batch(recipe.block(span)).drop_columns("position").rename_columns({"target": "label"})
        batch = batch.replace_schema_metadata({WIDTH_KEY: str(recipe.columns)})
        with (
            storage.atomic_write(storage.join(folder, f"part-{index:06}.parquet")) as file,
            pq.ParquetWriter(file, batch.schema, use_dictionary=False) as writer,
        ):
            writer.write_batch(batch, row_group_size=max(ROW_GROUP_ENTRIES // recipe.row_entries, 1))

    _each_span(write, recipe, threads)


def write_cache(recipe: Recipe, folder: str, threads: int) -> None:
    """Rows are drawn independently, so they need no shuffle; and the skew stays in place."""
    check_folder(folder)

    def write(writer: Writer, index: int, span: Span) -> Part:
        return writer.save_part(index, recipe.block(span))

    schema = Schema(
        recipe.rows, recipe.columns, recipe.rows * recipe.row_entries, recipe.nonzeros is not None
    )
    with Writer(storage.absolute(folder)) as writer:
        writer.finish(schema, _each_span(partial(write, writer), recipe, threads))


def _each_span(work: Any, recipe: Recipe, threads: int) -> list[Any]:
    spans = recipe.spans()
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, range(len(spans)), spans))


_COUNT, _SIZE, _RATIO = click.IntRange(1), click.FloatRange(0), click.FloatRange(1)


@click.command(help=__doc__, context_settings={"show_default": True})
@click.argument("folder")
@click.option("--rows", type=_COUNT, required=True)
@click.option("--columns", type=_COUNT, required=True)
@click.option("--nonzeros", type=_COUNT, help="In each row. Without it, the data is dense.")
@click.option("--target", type=click.Choice(["binary", "multiclass", "real", "count"]), default="binary")
@click.option("--classes", type=click.IntRange(2), default=3, help="For a multiclass target.")
@click.option("--noise", type=_SIZE, default=0.1, help="Share of wrong labels, or noise over signal.")
@click.option("--zipf", type=_SIZE, default=1.0, help="Exponent of column frequencies; 0 is uniform.")
@click.option("--condition", type=_RATIO, default=1.0, help="Largest variance over smallest.")
@click.option("--shards", type=_COUNT, default=1, help="Runs of rows that the skews tell apart.")
@click.option("--skew", type=_SIZE, default=0.0, help="How far each shard's means and true model stray.")
@click.option("--size-skew", type=_RATIO, default=1.0, help="Rows of the last shard over the first's.")
@click.option("--dtype", type=click.Choice(["float32", "float64"]), default="float32")
@click.option("--seed", type=click.IntRange(0), default=0)
@click.option("--format", "form", type=click.Choice(["parquet", "shards"]), default="parquet")
@click.option("--threads", type=_COUNT, default=min(os.cpu_count() or 1, 16))
def main(folder: str, form: str, threads: int, **options: Any) -> None:
    try:
        (write_parquet if form == "parquet" else write_cache)(Recipe(**options), folder, threads)
    except InputError as error:
        raise click.UsageError(str(error)) from None


if __name__ == "__main__":
    main()
