"""Download a public data set from the LIBSVM collection, and convert it to shard caches.

python datasets/public.py rcv1 data/rcv1    # writes data/rcv1/train and data/rcv1/test
"""

from __future__ import annotations

import shutil
import tarfile
import tempfile
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import click
from scipy.sparse import csr_array

from distcat.data import storage
from distcat.data.block import Block
from distcat.data.cache.write import write_shards
from distcat.data.read import read
from distcat.data.source import Plan, Scatter, Source
from distcat.data.splits import SplitLoader
from distcat.errors import InputError

COLLECTION = "https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets/binary"


class PublicSet(NamedTuple):
    width: int
    train: str
    test: str | None = None
    dense: bool = False


SETS = {
    "rcv1": PublicSet(47_236, "rcv1_train.binary.bz2", "rcv1_test.binary.bz2"),
    "covtype": PublicSet(54, "covtype.libsvm.binary.scale.bz2"),
    "epsilon": PublicSet(2_000, "epsilon_normalized.bz2", "epsilon_normalized.t.bz2", dense=True),
    "higgs": PublicSet(28, "HIGGS.xz", dense=True),
    "url": PublicSet(3_231_961, "url_combined_normalized.bz2"),
    "criteo": PublicSet(1_000_000, "criteo.kaggle2014.svm.tar.xz"),
}


def download(url: str, path: Path) -> None:
    click.echo(f"Downloading {url}", err=True)
    with (
        storage.reporting("download", url),
        urllib.request.urlopen(url, timeout=60) as response,
        storage.atomic_write(path) as file,
    ):
        shutil.copyfileobj(response, file, 1 << 20)
        # A connection that drops looks like the end of the file.
        if file.tell() < int(response.headers.get("Content-Length", 0)):
            raise InputError(f"The download of {url} stopped after {file.tell():,} bytes. Try again.")


@contextmanager
def unpacked(path: Path, scratch: Path) -> Iterator[Path]:
    """The file itself or, of an archive, a temporary copy of the training file within it."""
    if ".tar" not in path.suffixes:
        yield path
        return
    scratch.mkdir(parents=True, exist_ok=True)
    with (
        storage.reporting("read", path),
        tarfile.open(path, "r|*") as archive,
        tempfile.TemporaryDirectory(dir=scratch) as folder,
    ):
        member = next((m for m in archive if m.isfile() and "train" in Path(m.name).name), None)
        if member is None:
            raise InputError(f"{path} holds no training file. Download it again.")
        copy = Path(folder, Path(member.name).name)
        with archive.extractfile(member) as content, copy.open("wb") as file:
            shutil.copyfileobj(content, file, 1 << 20)
        yield copy


@dataclass(frozen=True)
class Dense:
    """For LIBSVM files that list nearly every entry, whose indices only cost memory and time."""

    source: Source

    def like(self, width: int, encoding: dict[str, Any]) -> Source:
        return Dense(self.source.like(width, encoding))

    def plan(self, shards: int, shuffle: bool, scatter: Scatter) -> Plan:
        schema, loaders = self.source.plan(shards, shuffle, scatter)
        schema = replace(schema, sparse=False, stored=schema.rows * schema.width)
        return Plan(schema, [SplitLoader([partial(_dense_blocks, loader)]) for loader in loaders])


def _dense_blocks(loader: SplitLoader) -> Iterator[Block]:
    for block in loader.stream():
        *arrays, width = block.features
        yield replace(block, features=csr_array(tuple(arrays), shape=(block.rows, width)).toarray())


def convert(public: PublicSet, folder: Path, local: Path | None, mirror: str) -> None:
    trained = None
    for part, name in ("train", public.train), ("test", public.test):
        if name is None:
            continue
        path = (local or folder / "downloads") / name
        if local is None and not path.exists():
            download(f"{mirror.rstrip('/')}/{name}", path)
        with unpacked(path, folder) as text:
            source = read(text, format="libsvm", width=public.width)
            if trained is not None:
                source = source.like(trained.width, trained.encoding)
            trained = write_shards(Dense(source) if public.dense else source, folder / part)
        click.echo(f"{folder / part}: {trained.rows:,} rows, {trained.width:,} features")


@click.command(help=__doc__)
@click.argument("name", type=click.Choice(list(SETS), case_sensitive=False))
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path))
@click.option(
    "--local",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="Take the original files from this folder, and download nothing.",
)
@click.option("--mirror", default=COLLECTION, help="The URL of the folder to download from.")
def main(name: str, folder: Path, local: Path | None, mirror: str) -> None:
    try:
        convert(SETS[name], folder, local, mirror)
    except (InputError, tarfile.TarError) as error:
        raise click.UsageError(str(error)) from None


if __name__ == "__main__":
    main()
