import io
import tempfile

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

from distcat.data.read import read
from distcat.data.rows import size_in_bytes
from distcat.errors import InputError
from tests.data.loading import libsvm_text, load, sample, scatter

X, Y = sample(12_000)
BUDGET = 1_000_000


def write(path, form):
    columns = {f"x{j}": column for j, column in enumerate(X.T)} | {"y": Y}
    if form == "libsvm":
        path.write_text(libsvm_text(X, Y))
    elif form == "parquet":
        pq.write_table(pa.table(columns), path)
    else:
        levels = np.array([f"level {k}" for k in range(40)])
        pyarrow.csv.write_csv(pa.table({"kind": np.resize(levels, len(Y))} | columns), path)
    return path


@pytest.mark.parametrize("form", ["libsvm", "parquet", "text"])
def test_a_budget_gives_the_same_shards_in_small_blocks(tmp_path, form):
    path = write(tmp_path / "data", form)
    plain, spooled = load(read(path), shards=2), load(read(path, memory=BUDGET), shards=2)
    assert spooled.positions == plain.positions
    assert_array_equal(spooled.X, plain.X)
    assert_array_equal(spooled.y, plain.y)
    assert max(size_in_bytes(block) for shard in spooled.shards for block in shard) < BUDGET / 4
    assert not spooled.shards[0][0].values.flags.writeable  # mapped, not copied


def test_a_budget_survives_reading_like_a_model(tmp_path):
    source = read(write(tmp_path / "data", "libsvm"), memory=BUDGET)
    schema, _ = source.plan(1, False, scatter)
    narrow = load(source.like(3, schema.encoding))
    assert_array_equal(narrow.X, X[:, :3])
    assert len(narrow.shards[0]) > 1


def test_a_full_disk_is_named(tmp_path, monkeypatch):
    class Full(io.BytesIO):
        def write(self, content):
            raise OSError("No space left on device")

    source = read(write(tmp_path / "data", "parquet"), memory=BUDGET)
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda buffering: Full())
    with pytest.raises(InputError, match=r"No space left.*TMPDIR"):
        load(source)
