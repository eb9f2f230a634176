"""URIs, against an S3 server that these tests start on loopback."""

import gzip
import os

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal
from pyarrow import csv, fs

from distcat.data import splits, storage
from distcat.data.cache import write
from distcat.data.dataset import Dataset
from distcat.data.read import read
from distcat.errors import InputError
from tests.data.loading import libsvm_text, load, sample, scatter

moto_server = pytest.importorskip("moto.server")

X, Y = sample()
TABLE = pa.table({**{f"x{j}": X[:, j] for j in range(7)}, "y": Y})


@pytest.fixture(scope="module")
def uri():
    # Without credentials, a region and this variable, the client would ask cloud services for them.
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_DEFAULT_REGION", "us-east-1")
        for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
            patch.delenv(name)
        server = moto_server.ThreadedMotoServer("127.0.0.1", 0, verbose=False)
        server.start()
        options = f"region=us-east-1&scheme=http&endpoint_override=127.0.0.1:{server.get_host_and_port()[1]}"
        try:
            system, _ = fs.FileSystem.from_uri(f"s3://key:secret@bucket?{options}&allow_bucket_creation=true")
            system.create_dir("bucket")
            yield lambda path: f"s3://key:secret@bucket/{path}?{options}"
        finally:
            server.stop()


def test_writes_are_atomic(uri):
    with storage.atomic_write(uri("models/a.gz")) as file:
        file.write(b"old")
    with pytest.raises(KeyboardInterrupt), storage.atomic_write(uri("models/a.gz")) as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert storage.read_bytes(uri("models/a.gz")) == b"old"
    assert storage.list_names(uri("models")) == ["a.gz"]
    storage.remove(uri("models/a.gz"))
    with pytest.raises(InputError, match=r"^Cannot read s3://bucket/models/a\.gz: it does not exist"):
        storage.read_bytes(uri("models/a.gz"))


WRITERS = {
    "svm": lambda rows, file: file.write(libsvm_text(X[rows], Y[rows]).encode()),
    "gz": lambda rows, file: file.write(gzip.compress(libsvm_text(X[rows], Y[rows]).encode())),
    "csv": lambda rows, file: csv.write_csv(TABLE[rows], file),
    "parquet": lambda rows, file: pq.write_table(TABLE[rows], file),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_reading_a_pattern(uri, monkeypatch, suffix):
    monkeypatch.setattr(splits, "SMALLEST_SPLIT", 3000)
    for k, rows in enumerate([slice(0, 50), slice(50, 60)]):
        with storage.atomic_write(uri(f"data/{k}.{suffix}")) as file:
            WRITERS[suffix](rows, file)
    assert_array_equal(load(read(uri(f"data/[0-9]*.{suffix}"))).X, X)


def test_a_shard_cache(uri, monkeypatch):
    monkeypatch.setattr(write, "BLOCK_BYTES", 3000)
    write.write_shards(Dataset(X, Y), uri("cache"), scatter=scatter)
    assert len(storage.list_names(uri("cache"))) == 3
    assert_array_equal(load(read(uri("cache")), 3).X, X)
    assert_array_equal(load(read(uri("cache/"), memory=10**6)).X, X)
