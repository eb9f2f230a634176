import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from distcat.data import lines, splits
from distcat.data.dealing import deal_rows, deal_splits
from distcat.data.read import read
from distcat.data.rows import coalesce, concatenate, cut, size_in_bytes
from distcat.errors import InputError
from tests.data.loading import libsvm_text, load, sample, scatter


@given(st.lists(st.integers(1, 1000), min_size=1), st.integers(1, 300), st.booleans())
def test_rows_are_balanced_to_within_one_row(costs, shards, shuffle):
    owners = deal_rows(np.array(costs), shards, shuffle)
    loads = np.bincount(owners, costs, shards)
    assert len(loads) == shards
    assert np.abs(loads - sum(costs) / shards).max() <= max(costs)
    assert shuffle or (np.diff(owners.astype(int)) >= 0).all()


@given(st.lists(st.integers(0, 10**12), max_size=20), st.integers(1, 20), st.booleans())
def test_shares_tile_every_split(costs, shards, shuffle):
    dealt = deal_splits(costs, shards, shuffle)
    for split, cost in enumerate(costs):
        shares = sorted(share for own in dealt for share in own if share.split == split)
        assert [0, *(share.high for share in shares)] == [*(share.low for share in shares), int(cost > 0)]
    for own in dealt:
        assert sum((high - low) * costs[k] for k, low, high in own) == pytest.approx(
            sum(costs) / shards, abs=1
        )
        assert sum((low, high) != (0, 1) for _, low, high in own) <= 2


def write_files(folder, sizes):
    X, y = sample(sum(sizes))
    edges = np.cumsum([0, *sizes])
    for k in range(len(sizes)):
        rows = slice(edges[k], edges[k + 1])
        (folder / f"{k:03}.svm").write_text(libsvm_text(X[rows], y[rows]))
    return X, y


@given(st.lists(st.integers(0, 40), min_size=1, max_size=4).filter(sum), st.integers(1, 6), st.data())
def test_no_row_of_any_files_is_dropped_or_doubled(tmp_path_factory, sizes, shards, data):
    folder = tmp_path_factory.mktemp("files")
    X, y = write_files(folder, sizes)
    shuffle = data.draw(st.booleans())
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(splits, "SINGLE_ROW_ENTRIES", data.draw(st.sampled_from([0, 10**9])))
        patch.setattr(splits, "SMALLEST_SPLIT", data.draw(st.integers(300, 3000)))
        patch.setattr(lines, "CHUNK_BYTES", data.draw(st.integers(200, 2000)))
        loaded = load(read(folder), shards, shuffle)
    assert_array_equal(loaded.X, X)
    assert_array_equal(loaded.y, y)
    assert shuffle or [row for shard in loaded.positions for row in shard] == list(range(len(y)))


@pytest.mark.parametrize("sizes", [[2000], [20, 2000, 20]])
@pytest.mark.parametrize(("shuffle", "limit"), [(False, 0), (True, 0), (True, 10**9)])
def test_shards_are_balanced_whatever_the_files(tmp_path, monkeypatch, sizes, shuffle, limit):
    monkeypatch.setattr(splits, "SINGLE_ROW_ENTRIES", limit)
    write_files(tmp_path, sizes)
    costs = load(read(tmp_path), 4, shuffle).costs
    assert costs.max() < 1.03 * costs.mean()


def test_a_shard_of_a_big_input_reads_about_its_own_share(tmp_path, monkeypatch):
    monkeypatch.setattr(splits, "SINGLE_ROW_ENTRIES", 0)
    write_files(tmp_path, [30] * 40)
    loader = read(tmp_path).plan(4, True, scatter).loaders[1]
    opened = set()
    chunks = lines.Lines.chunks
    monkeypatch.setattr(lines.Lines, "chunks", lambda self: opened.add(self.file.name) or chunks(self))
    (block,) = loader()
    assert len(opened) <= 13
    assert np.ptp(block.position) > 600


def test_a_file_that_changed_after_the_survey_is_noticed(tmp_path):
    write_files(tmp_path, [10])
    (loader,) = read(tmp_path).plan(1, True, scatter).loaders
    write_files(tmp_path, [9])
    with pytest.raises(InputError, match="changed while"):
        loader()


def test_small_blocks_are_joined_into_few(tmp_path):
    write_files(tmp_path, [100])
    whole = load(read(tmp_path)).whole
    joined = list(coalesce((cut(whole, k, k + 1) for k in range(100)), size_in_bytes(whole) // 2))
    assert len(joined) in (2, 3)
    for ours, original in zip(concatenate(joined).features, whole.features, strict=True):
        assert_array_equal(ours, original)
