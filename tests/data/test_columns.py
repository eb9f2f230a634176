import gzip

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal
from pyarrow import csv

from distcat.data import parts, splits
from distcat.data.dataset import Dataset
from distcat.data.read import read
from distcat.errors import InputError
from tests.data.loading import load, sample

X, Y = sample()
PLAIN = pa.table({**{f"x{j}": X[:, j] for j in range(7)}, "y": Y})


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(splits, "SMALLEST_SPLIT", 1500)
    monkeypatch.setattr(parts, "BATCH_BYTES", 1000)
    monkeypatch.setattr(parts, "BATCH_ENTRIES", 120)


def ipc(new, **options):
    def write(table, path):
        with new(path, table.schema, options=pa.ipc.IpcWriteOptions(**options)) as writer:
            writer.write_table(table, max_chunksize=25)

    return write


TYPED = {
    "parquet": lambda table, path: pq.write_table(table, path, row_group_size=25),
    "arrow": ipc(pa.ipc.new_file),
    "feather": ipc(pa.ipc.new_file, compression="lz4"),
    "stream": ipc(pa.ipc.new_stream),
}


def write_gzip(table, path):
    with gzip.open(path, "wb") as file:
        csv.write_csv(table, file)


WRITERS = {**TYPED, "csv": csv.write_csv, "gzip": write_gzip}


@pytest.fixture
def saved(tmp_path):
    def save(table, form="parquet", name="data"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        WRITERS[form](pa.table(table), tmp_path / name)
        return tmp_path / name

    return save


@pytest.mark.parametrize("form", WRITERS)
@pytest.mark.parametrize(("shards", "shuffle"), [(1, True), (3, True), (3, False)])
def test_plain_columns_in_every_format(saved, form, shards, shuffle):
    files = [saved(PLAIN[:50], form, "a"), saved(PLAIN[:0], form, "b"), saved(PLAIN[50:], form, "c")]
    loaded = load(read(files, "y"), shards, shuffle)
    assert_array_equal(loaded.X, X)
    assert_array_equal(loaded.y, Y)
    assert list(loaded.schema.feature_names) == PLAIN.column_names[:7]


def index_lists(dense, kind=pa.list_, index="int32"):
    rows = [np.flatnonzero(row)[::-1] for row in dense]  # unsorted, as nothing forbids
    values = [row[own] for row, own in zip(dense, rows, strict=True)]
    value_type = pa.from_numpy_dtype(dense.dtype)
    return {
        "indices": pa.array(rows, kind(pa.type_for_alias(index))),
        "values": pa.array(values, kind(value_type)),
    }


def spark(dense, is_dense):
    rows = [
        {"type": 1, "values": row}
        if is_dense(k)
        else {"type": 0, "size": len(row), "indices": np.flatnonzero(row), "values": row[row != 0]}
        for k, row in enumerate(dense)
    ]
    fields = {"type": pa.int8(), "size": pa.int32(), "indices": pa.list_(pa.int32())}
    return {
        "features": pa.array(rows, pa.struct(fields | {"values": pa.list_(pa.from_numpy_dtype(dense.dtype))}))
    }


VECTORS = {
    "list": (False, lambda x: {"v": pa.array(list(x))}),
    "fixed": (False, lambda x: {"v": pa.FixedSizeListArray.from_arrays(x.ravel(), 7)}),
    "tensor": (False, lambda x: {"v": pa.FixedShapeTensorArray.from_numpy_ndarray(x)}),
    "csr": (True, index_lists),
    "large csr": (True, lambda x: index_lists(x, pa.large_list, "int64")),
    "unsigned csr": (True, lambda x: index_lists(x, index="uint32")),
    "spark dense": (False, lambda x: spark(x, lambda k: True)),
    "spark sparse": (True, lambda x: spark(x, lambda k: False)),
    "spark mixed": (True, lambda x: spark(x, lambda k: k < 30 or k % 2)),
}


@pytest.mark.parametrize("kind", VECTORS)
@pytest.mark.parametrize(("form", "dtype"), [("parquet", np.float32), ("arrow", np.float64)])
def test_vector_columns(saved, kind, form, dtype):
    sparse, columns = VECTORS[kind]
    loaded = load(read(saved({"outcome": Y, **columns(X.astype(dtype))}, form)), 2)
    assert_array_equal(loaded.X, X.astype(dtype), strict=True)
    assert_array_equal(loaded.y, Y)
    assert loaded.schema.sparse == sparse
    assert loaded.schema.stored == len(loaded.whole.values)


def test_vectors_with_every_role(saved):
    labels = [None, *"ab" * 29, "a"]
    columns = {"k": np.arange(60), "label": labels, "w": Y**2, "o": -Y, "spare": Y, **index_lists(X)}
    loaded = load(read(saved(columns), weight="w", offset="o", ids="k", where="k < 50"), 3)
    assert_array_equal(loaded.X, X[1:50])
    assert_array_equal([loaded.whole.weight, loaded.whole.offset], [Y[1:50] ** 2, -Y[1:50]])
    assert loaded.y.tolist() == labels[1:50]
    assert loaded.whole.ids["k"].to_pylist() == list(range(1, 50))
    assert any("'spare'" in note for note in loaded.schema.notes)


@pytest.mark.parametrize("trained_on_arrays", [False, True])
def test_index_lists_follow_a_model_without_a_target(saved, trained_on_arrays):
    encoding = (
        {} if trained_on_arrays else load(read(saved({"y": Y, **index_lists(X[:, :5])}))).schema.encoding
    )
    wider = load(read(saved(index_lists(X))).like(5, encoding), 2)
    assert_array_equal(wider.X, X[:, :5])
    assert not wider.schema.has_target
    narrower = load(read(saved({"y": Y, **index_lists(X[:, :2])})).like(5, encoding))
    assert_array_equal(narrower.X, X[:, :5] * [1, 1, 0, 0, 0])
    assert_array_equal(narrower.y, Y)


GOOD = [[1.0, 2.0]] * 59


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"v": [*GOOD, [1.0, np.nan]]}, "NaN in .*data, row 60 of 'v', column 1"),
        ({"v": [*GOOD, [1.0, None]]}, "null in .*data, row 60"),
        ({"v": [*GOOD, None]}, "null in .*data, row 60"),
        ({"v": [*GOOD, [1.0]]}, "row 60 of 'v' has 1 features, but"),
        ({"indices": [[0, 1]] * 60, "values": [*GOOD, [1.0]]}, "row 60 .* unequal numbers"),
        ({"indices": [[0, 1]] * 59 + [[-1, 0]], "values": [*GOOD, GOOD[0]]}, "index -1 in .*row 60"),
        ({"indices": [[0, 1]] * 59 + [[0, 10**12]], "values": [*GOOD, GOOD[0]]}, "row 60 .* above the limit"),
        ({"a": [[1.0]] * 60, "b": [[1.0]] * 60}, "several list columns"),
        ({"x": Y, "tags": [[1]] * 60}, "both lists, in 'tags', and plain columns, 'x'"),
        ({"v": pa.array([[]] * 60, pa.list_(pa.float64()))}, "only empty lists"),
        ({"x": [1.0] * 59 + [np.inf]}, "data, row 60, column 'x'"),
    ],
)
@pytest.mark.parametrize("form", ["parquet", "arrow"])
def test_a_fault_names_its_row(saved, columns, message, form):
    with pytest.raises(InputError, match=message):
        load(read(saved({"y": Y, **columns}, form)), 2)


def test_choosing_among_lists_and_plain_columns(saved):
    lists = index_lists(X)
    path = saved({"y": Y, "x": X[:, 0], "i": lists["indices"], "v": lists["values"], "d": list(X[:, :2])})
    assert_array_equal(load(read(path, features=("i", "v"))).X, X)
    assert load(read(path, features=("i", "v"), width=9)).schema.width == 9
    assert_array_equal(load(read(path, features="d")).X, X[:, :2])
    assert_array_equal(load(read(path, keep="x")).X, X[:, :1])
    assert_array_equal(load(read(path, drop=["i", "v", -1])).X, X[:, :1])
    with pytest.raises(InputError, match="no feature vectors in 'x'"):
        load(read(path, features="x"))


@pytest.mark.parametrize("form", ["parquet", "csv"])
def test_partitions_are_columns_and_pruned_ones_stay_unread(saved, tmp_path, form):
    for k, city in enumerate(["New%20York", "Oslo", "__HIVE_DEFAULT_PARTITION__"]):
        saved({"x": [1.5, 2.5], "y": [k, k]}, form, f"month={k + 1}/city={city}/part")
    (tmp_path / "_SUCCESS").write_text("done")
    loaded = load(read(tmp_path), 2)
    assert list(loaded.schema.feature_names) == ["x", "month", "city=(missing)", "city=New York", "city=Oslo"]
    assert loaded.X[::2].tolist() == [[1.5, 1, 0, 1, 0], [1.5, 2, 0, 0, 1], [1.5, 3, 1, 0, 0]]

    source = read(tmp_path, where="month < 3")
    next(tmp_path.glob("month=3/*/part")).unlink()
    assert load(source).y.tolist() == [0, 0, 1, 1]


@pytest.mark.parametrize("form", TYPED)
def test_a_truncated_file_is_refused(saved, form):
    path = saved(PLAIN, form)
    path.write_bytes(path.read_bytes()[:-300])
    with pytest.raises(InputError, match=r"Cannot read .*data"):
        load(read(path))


def test_the_hidden_index_of_pandas_is_no_feature(tmp_path):
    PLAIN.to_pandas().iloc[[5, 2, 9]].to_parquet(tmp_path / "data")
    assert_array_equal(load(read(tmp_path / "data")).X, X[[5, 2, 9]])


MIXED = {"size": [1.0, None, 3.0], "colour": ["red", "blue", "red"]}


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pa.table, pa.record_batch])
def test_frames_are_encoded_alike_by_read_and_dataset(frame):
    sources = read(frame(MIXED | {"y": ["u", "v", "u"]})), Dataset(frame(MIXED), ["u", "v", "u"])
    for train in (load(source, 2) for source in sources):
        assert train.X.tolist() == [[1, 0, 1], [2, 1, 0], [3, 0, 1]]
        assert train.y.tolist() == ["u", "v", "u"]
        new = frame({"colour": ["green", "blue"], "size": [None, 5.0]})
        for source in Dataset(new), read(new):
            test = load(source.like(3, train.schema.encoding))
            assert test.X.tolist() == [[2, 0, 0], [5, 1, 0]] and not test.schema.has_target


def test_a_sparse_frame_stays_sparse():
    frame = pd.DataFrame.sparse.from_spmatrix(sp.csr_array(X)).fillna(0)
    loaded = load(Dataset(frame, Y))
    assert_array_equal(loaded.X, X)
    assert loaded.schema.sparse


def test_a_model_of_arrays_takes_numeric_columns_in_order(saved):
    assert_array_equal(load(Dataset(pd.DataFrame(X)).like(7, {})).X, X)
    assert_array_equal(load(read(saved(PLAIN, "csv")).like(7, {})).y, Y)
    assert_array_equal(load(read(saved(PLAIN.drop_columns("y"), "csv")).like(7, {})).X, X)
    for frame, width in (pd.DataFrame(X), 6), (pd.DataFrame(MIXED), 3), (pd.DataFrame(MIXED)[["size"]], 1):
        with pytest.raises(InputError, match="not fitted on a table"):
            load(Dataset(frame).like(width, {}))
