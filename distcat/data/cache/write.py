"""Converting any source to a shard cache, with a full shuffle in bounded memory.

A row's key is a hash of its position. First each job sorts runs of its rows by the part that their
keys fall in, and saves them. Then each part gathers its rows from all runs and sorts them by key.
The result therefore depends on the seed, and not on how the work was divided.
"""

import secrets
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np
import pyarrow as pa

from distcat.arrays import Array
from distcat.data import storage
from distcat.data.block import Block
from distcat.data.cache.layout import MANIFEST, PART_NAME, Manifest, Part, checksum_of, from_batch, to_batch
from distcat.data.cache.lease import Lease
from distcat.data.changes import watch_files
from distcat.data.rows import BLOCK_BYTES, coalesce, concatenate, take
from distcat.data.runs import SavedRun, collect, save_run
from distcat.data.source import Loader, Scatter, Schema, Source
from distcat.data.splits import run_here, streamed, whole_splits
from distcat.errors import InputError

# On remote storage a job gathers a group of parts, with one read of each run.
_GROUP_PARTS = 32  # 4 GB in the job's temporary folder
_MOST_GROUPS = 128  # beyond this, groups grow instead, so that a run's requests stay bounded


def write_shards(
    source: Source, folder: storage.Place, *, scatter: Scatter = run_here, workers: int = 1, seed: int = 0
) -> Schema:
    """Convert data to a shard cache, which `read(folder)` opens on any number of workers.

    Parameters
    ----------
    source : Dataset, or what `read` returns
    folder : path or URI
        New, empty, or an earlier cache, which stays whole until the new one is complete. Every
        worker must reach it. While writing, it needs room for the data twice.
    scatter, workers
        Runs jobs on a cluster, and its number of workers. By default this process does the work.
    seed : int
        Decides the order of the rows.
    """
    check_folder(folder)
    folder = storage.absolute(folder)
    check_files = watch_files(source)
    schema, loaders = source.plan(workers, False, scatter)
    size = schema.stored * (12 if schema.sparse else 8) + schema.rows * (16 + 8 * schema.targets)
    with Writer(folder) as writer:
        shuffle = _Shuffle(folder, writer.attempt, schema.width, -(-size // BLOCK_BYTES), seed)
        jobs = [partial(shuffle.save_runs, job, loader) for job, loader in enumerate(whole_splits(loaders))]
        runs = [run for own in scatter(jobs) for run in own]
        check_files()
        groups = _groups(shuffle.parts, workers, storage.is_remote(folder))
        gathered = scatter([partial(shuffle.gather, g, [run.within(g) for run in runs]) for g in groups])
        return writer.finish(schema, [part for parts in gathered for part in parts])


def _groups(parts: int, workers: int, remote: bool) -> list[range]:
    count = min(parts, max(workers, min(-(-parts // _GROUP_PARTS), _MOST_GROUPS))) if remote else parts
    return [range(*ends) for ends in pairwise(parts * k // max(count, 1) for k in range(count + 1))]


def check_folder(folder: storage.Place) -> None:
    for name in storage.list_names(folder):
        if name != MANIFEST and not name.startswith(".") and not PART_NAME.fullmatch(name):
            raise InputError(f"{storage.display(folder)} already holds {name}. Choose a new or empty folder.")


class Writer:
    """One attempt at filling a folder, which it has to itself. Its files carry its own name."""

    def __init__(self, folder: str) -> None:
        self.folder = folder
        self.attempt = secrets.token_hex(4)
        self._lease = Lease(folder, self.attempt)
        self._publishing = self._finished = False

    def save_part(self, index: int, block: Block) -> Part:
        return _save_part(self.folder, self.attempt, index, block)

    def finish(self, schema: Schema, parts: list[Part]) -> Schema:
        schema = replace(schema, stored=sum(part.stored for part in parts))
        self._lease.confirm()
        if missing := {part.name for part in parts} - set(storage.list_names(self.folder)):
            raise InputError(
                f"{storage.display(storage.join(self.folder, min(missing)))} is missing: another writer "
                "removed it, or the workers do not share the folder. Write again, alone, to shared storage."
            )
        self._publishing = True
        Manifest(schema, parts).save(self.folder)
        self._finished = True
        return schema

    def __enter__(self) -> "Writer":
        self._lease.acquire()
        return self

    def __exit__(self, *_: object) -> None:
        # A failure to tidy up must not hide the error that led here.
        try:
            with suppress(InputError):
                names = storage.list_names(self.folder)
                if self._finished:
                    self._lease.confirm()  # so no name on that list is a later writer's
                for name in filter(self._is_unwanted, names):
                    storage.remove(storage.join(self.folder, name))
        finally:
            self._lease.release()

    def _is_unwanted(self, name: str) -> bool:
        own = f"-{self.attempt}-" in name
        if name.startswith((".run-", "..run-", ".shard-")):
            return own or self._finished
        # A manifest whose writing raised may be in place all the same.
        return bool(PART_NAME.fullmatch(name)) and (not self._publishing if own else self._finished)


def _save_part(folder: str, attempt: str, index: int, block: Block) -> Part:
    name = f"shard-{attempt}-{index:05}.arrow"
    batch = to_batch(block)
    with storage.atomic_write(storage.join(folder, name)) as file:
        with pa.ipc.new_file(file, batch.schema) as ipc:
            ipc.write_batch(batch)
        size = file.tell()
        file.seek(0)
        return Part(name, block.rows, len(block.values), size, checksum_of(file, size))


@dataclass(frozen=True)
class _Shuffle:
    folder: str
    attempt: str
    width: int
    parts: int
    seed: int

    def keys(self, block: Block) -> Array:
        """SplitMix64 (Steele, Lea and Flood 2014). It is one to one, so no two rows tie."""
        keys = block.position.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
        keys += np.random.SeedSequence(self.seed).generate_state(1, np.uint64)
        for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
            keys = (keys ^ (keys >> shift)) * np.uint64(factor)
        return keys ^ (keys >> 31)

    def save_runs(self, job: int, loader: Loader) -> list[SavedRun]:
        """Each run has a piece for each part."""
        runs = []
        for index, block in enumerate(coalesce(streamed(loader))):
            owners = (self.keys(block) % np.uint64(self.parts)).astype(np.min_scalar_type(self.parts))
            parts, counts = np.unique(owners, return_counts=True)
            groups = np.split(np.argsort(owners, kind="stable"), np.cumsum(counts)[:-1])
            batches = (to_batch(take(block, rows)) for rows in groups)
            place = storage.join(self.folder, f".run-{self.attempt}-{job}-{index}")
            runs.append(save_run(place, zip(parts.tolist(), batches, strict=True)))
            del block, batches
        return runs

    def gather(self, group: range, runs: list[SavedRun]) -> list[Part]:
        parts = []
        for index, pieces in zip(group, collect(runs, group), strict=True):
            if pieces:
                block = concatenate([from_batch(piece, self.width) for piece in pieces])
                pieces.clear()
                block = take(block, np.argsort(self.keys(block)))
                parts.append(_save_part(self.folder, self.attempt, index, block))
                del block
        return parts
