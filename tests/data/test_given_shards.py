"""Seeds of the deal, lists of data sets as shards, and splits by label."""

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import distcat
from distcat import Dataset, InputError, read
from distcat.data import splits
from distcat.data.joined import Joined
from distcat.data.skew import split
from distcat.data.source import Seed
from distcat.runtime.task import Reduction
from tests.data.loading import libsvm_text, load, sample

X, Y = sample(120)
LABELS = np.array(["a", "b", "c"])[np.arange(120) % 3]


@pytest.fixture(scope="module")
def cluster():
    with distcat.Cluster(2, "local", threads=1) as cluster:
        yield cluster


def positions(shards):
    return shards.reduce(Reduction(lambda s: [[int(p) for b in s.blocks for p in b.position]], list.__add__))


@pytest.mark.parametrize("kind", ["arrays", "rows of files", "whole files", "cache"])
def test_each_seed_deals_all_rows_in_another_way(cluster, tmp_path, monkeypatch, kind):
    if kind == "cache":
        distcat.write_shards(Dataset(X, Y), tmp_path)
    else:
        for k in range(12):
            (tmp_path / f"{k:02}.svm").write_text(
                libsvm_text(X[10 * k : 10 * k + 10], Y[10 * k : 10 * k + 10])
            )
    monkeypatch.setattr(splits, "SINGLE_ROW_ENTRIES", 0 if kind == "whole files" else 10**9)
    data = Dataset(X, Y) if kind == "arrays" else read(tmp_path)
    zero, one, again, two = (positions(cluster.load(data, 3, seed=seed)) for seed in (0, 1, 1, 2))
    assert zero == load(data, 3, True).positions and one == again
    assert len({frozenset(deal[0]) for deal in (zero, one, two)}) == 3
    assert_array_equal(load(data, 3, Seed(1)).X, X)
    assert positions(cluster.load(data, 3, False, seed=1)) == load(data, 3, False).positions


def test_the_default_deal_is_the_released_one():
    assert load(Dataset(np.ones((8, 1))), 2).positions == [[0, 4, 5, 7], [1, 2, 3, 6]]


def test_shards_with_unlike_labels_and_weights_fit_as_their_union(cluster):
    order = np.argsort(LABELS, kind="stable")[::-1]
    x, y, weight = X[order], LABELS[order], np.r_[np.full(30, 2.0), np.ones(90)]
    parts = [Dataset(x[:30], y[:30], weight[:30]), Dataset(x[30:70], y[30:70]), Dataset(x[70:], y[70:])]
    shards = cluster.load(parts)
    assert positions(shards) == [list(range(*ends)) for ends in ((0, 30), (30, 70), (70, 120))]
    ours, whole = (distcat.fit(d, "multinomial", l2=0.1, tol=1e-12) for d in (shards, Dataset(x, y, weight)))
    assert ours.classes.tolist() == ["a", "b", "c"]
    assert_allclose(ours.coef, whole.coef, atol=1e-5)
    assert_allclose(ours.predict_proba(shards), whole.predict_proba(x), atol=1e-5)


@pytest.mark.parametrize("form", ["files", "filters", "frames", "datasets", "budget"])
def test_tables_get_the_encoding_of_all_their_rows(tmp_path, form):
    size = np.where(np.arange(120) % 7, X[:, 0], np.nan)
    columns = {"site": np.arange(120) // 60, "size": size, "town": np.repeat(list("zyxw"), 30)}
    table = pa.table(columns | {"label": np.repeat(["no", "yes", "maybe"], 40)})
    halves = table[:60], table[60:]
    for name, rows in zip(("0.csv", "1.csv", "all.csv"), (*halves, table), strict=True):
        pyarrow.csv.write_csv(rows, tmp_path / name)
    parts = {
        "files": [read(tmp_path / f"{k}.csv") for k in (0, 1)],
        "budget": [read(tmp_path / f"{k}.csv", memory=1e6) for k in (0, 1)],
        "filters": [read(tmp_path / "all.csv", where=f"site == {k}") for k in (0, 1)],
        "frames": [read(half) for half in halves],
        "datasets": [Dataset(half.drop(["label"]), half["label"].to_pylist()) for half in halves],
    }[form]
    ours, whole = load(Joined(parts), 2), load(read(tmp_path / "all.csv"))
    assert ours.schema.feature_names == whole.schema.feature_names
    assert_allclose(ours.X, whole.X)
    assert_array_equal(ours.y, whole.y)


def test_a_formula_s_knots_come_from_all_the_shards():
    rows, formula = pa.table({"a": np.sort(Y), "y": Y}), "y ~ bs(a, df=4)"
    parts = [read(half, formula=formula) for half in (rows[:50], rows[50:])]
    assert_allclose(load(Joined(parts), 2).X, load(read(rows, formula=formula)).X)


def test_libsvm_files_share_a_width_and_a_base(tmp_path):
    (tmp_path / "a").write_text("1 1:2\n")
    (tmp_path / "b").write_text("-1 0:3 2:4\n")
    assert load(Joined([read(tmp_path / name) for name in "ab"]), 2).X.tolist() == [[0, 2, 0], [3, 0, 4]]


def table(**columns):
    return pa.table({"a": [1.0, 2.0], **columns, "y": [0.0, 1.0]})


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (Dataset(X, Y), Dataset(X[:, :3], Y), "Shard 1 has 3 features, but shard 0 has 7 features"),
        (Dataset(X, Y), Dataset(sp.csr_array(X), Y), "sparse features, but shard 0 has dense"),
        (Dataset(X, Y), Dataset(X), "no target, but shard 0 has a numeric target"),
        (Dataset(X, Y > 0), Dataset(X, LABELS), "text labels, but shard 0 has boolean labels"),
        (Dataset(X[:, :1], Y), read(table()), "table data, but shard 0 has array data"),
        (read(table(b=[1, 2])), read(table(c=[1, 2])), "columns 'a', 'c', but shard 0 has .* 'a', 'b'"),
        (
            read(table()),
            read(table(), categorical="a"),
            "one encoding of its columns, but shard 0 has another",
        ),
        (split(read(table(b=["p", "q"])), 1)[0], split(read(table(b=["p", "r"])), 1)[0], "one encoding"),
        (Dataset(X, X[:, :2]), Dataset(X, Y), "1 target column, but shard 0 has 2"),
        (Dataset(X, Y), X, "Cannot load a ndarray as shard 1"),
    ],
)
def test_data_sets_that_disagree_are_refused(cluster, first, second, message):
    with pytest.raises(InputError, match=message):
        cluster.load([first, second])


def test_bad_arguments_are_refused(cluster):
    data = Dataset(X, Y)
    for call, message in (
        (lambda: cluster.load([data, data], 3), "2 data sets is as many shards, not 3"),
        (lambda: cluster.load(data, seed=-1), "seed must"),
        (lambda: split(data, 121), "too many"),
        (lambda: split(data, 2, dirichlet=0), "dirichlet must"),
        (lambda: split(Dataset(X), 2), "needs a target"),
    ):
        with pytest.raises(InputError, match=message):
            call()


def test_a_split_by_label_gives_each_shard_its_own():
    assert repr(split(Dataset(X, LABELS), 3)) == "[{}]".format(
        ", ".join(f"<40 rows: 40 of {label!r}>" for label in "abc")
    )
    low, high = (piece.block.target for piece in split(Dataset(X, Y), 2))
    assert low.max() < high.min()


@pytest.mark.parametrize("alpha", [0.01, 0.5, 100])
def test_dirichlet_shares_have_the_distribution_s_variance_and_lose_no_row(alpha):
    classes, each, shards = 200, 100, 8
    numbers = np.arange(classes * each)
    pieces = split(Dataset(numbers[:, None], numbers % classes), shards, dirichlet=alpha, seed=1)
    assert_array_equal(np.sort(np.concatenate([piece.block.values for piece in pieces])), numbers)
    shares = np.array([np.bincount(piece.block.target.astype(int), minlength=classes) for piece in pieces])
    assert (shares / each).var() == pytest.approx((shards - 1) / shards**2 / (shards * alpha + 1), rel=0.2)


def test_no_shard_of_a_split_is_empty():
    assert all(piece.block.rows for piece in split(Dataset(X, LABELS), 40, dirichlet=1e-3))


def test_a_split_fits_on_ray_as_the_whole_does(ray_cluster):
    shards = ray_cluster.load(split(Dataset(X, Y), 3, dirichlet=0.5))
    ours, whole = (distcat.fit(data, "squared", l2=0.1, tol=1e-10) for data in (shards, Dataset(X, Y)))
    assert shards.count == 3 and ours.objective == pytest.approx(whole.objective, rel=1e-9)
