import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal

from distcat.data import scans
from distcat.data.dataset import Dataset
from distcat.errors import InputError
from tests.data.loading import load, sample, scatter

X = np.rint(3 * sample()[0])
Y = sample()[1]


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def wide_indices(dense):
    matrix = sp.csr_array(dense)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
    return matrix


def duplicated(dense):
    coo = sp.coo_array(dense)
    return sp.coo_array((np.tile(coo.data / 2, 2), (np.tile(coo.row, 2), np.tile(coo.col, 2))), dense.shape)


def unsorted(dense):
    flipped = sp.csr_array(dense[:, ::-1])
    parts = flipped.data, dense.shape[1] - 1 - flipped.indices, flipped.indptr
    return sp.csr_array(tuple(map(read_only, parts)), dense.shape)


DENSE = [np.ndarray.tolist, np.asfortranarray, read_only, np.float32, np.float16, np.int8, np.int64]
DENSE += [lambda x: x.astype(">f8"), lambda x: x.astype(object), lambda x: np.repeat(x, 2, 1)[:, ::2]]
SPARSE = [sp.csr_matrix, sp.csc_array, sp.lil_array, sp.dok_array, sp.bsr_array]
SPARSE += [wide_indices, duplicated, unsorted, lambda x: sp.coo_array(x.astype(np.int8))]


@pytest.mark.parametrize("form", DENSE + SPARSE)
@pytest.mark.parametrize("shards", [1, 3])
def test_every_form_gives_the_same_rows_and_stays_unchanged(form, shards):
    given = form(X)
    before = pickle.dumps(given)
    loaded = load(Dataset(given, Y, np.abs(Y), offset=-Y), shards)
    assert_array_equal(loaded.X, X)
    assert_array_equal([loaded.y, loaded.whole.weight, loaded.whole.offset], [Y, np.abs(Y), -Y])
    assert loaded.schema.sparse == (form in SPARSE)
    assert pickle.dumps(given) == before


@pytest.mark.parametrize("given", [X, np.float32(X), sp.csr_array(X), wide_indices(np.float32(X))])
def test_clean_input_is_not_copied(given):
    (block,) = Dataset(given, Y).plan(1, True, scatter).loaders[0]()
    assert np.shares_memory(block.values, given.data if sp.issparse(given) else given)
    assert np.shares_memory(block.target, Y)
    assert not sp.issparse(given) or np.shares_memory(block.features.indices, given.indices)


def test_duplicates_of_a_narrow_type_do_not_wrap_around():
    matrix = sp.coo_array((np.int8([100, 100]), ([0, 0], [0, 0])), (1, 1))
    assert load(Dataset(matrix)).X == [[200]]


@pytest.mark.parametrize(
    "y",
    [["b", "a", "b"], np.array(["b", "a", "b"], object), [True, False, True], [2**60 + 1, 2**60, 2**60 + 1]],
)
def test_labels_come_back_as_given(y):
    loaded = load(Dataset(X[:3], y))
    assert loaded.whole.target.tolist() == [1, 0, 1]
    assert loaded.y.tolist() == list(y)


@pytest.mark.parametrize("shuffle", [False, True])
def test_a_loader_pickles_its_own_rows_only(shuffle):
    dense = np.ones((4000, 50))
    for loader in Dataset(dense).plan(4, shuffle, scatter).loaders:
        assert len(pickle.dumps(loader)) < 0.27 * dense.nbytes


def test_sorted_labels_are_mixed_unless_asked_not_to():
    data = Dataset(np.ones((400, 1)), np.arange(400) // 200)
    assert all(0.3 < shard[0].target.mean() < 0.7 for shard in load(data, 4).shards)
    assert load(data, 4).positions == load(data, 4).positions
    assert load(data, 4, shuffle=False).positions == np.arange(400).reshape(4, 100).tolist()


def test_more_shards_than_rows():
    assert sorted(map(len, load(Dataset(np.ones((3, 2))), 4).shards)) == [0, 1, 1, 1]


def spoiled(array, value):
    array = array.copy()
    array.flat[-1] = value
    return array


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((spoiled(X, np.nan),), "NaN in X, row 59, column 6"),
        ((np.float32(spoiled(X, -np.inf)),), "infinity in X, row 59, column 6"),
        ((sp.csc_array(spoiled(X, np.inf)),), "infinity in X, row 59, column 6"),
        ((X, spoiled(Y, np.nan)), "NaN in y, row 59"),
        ((X, Y, spoiled(Y**2, np.inf)), "infinity in sample_weight, row 59"),
        ((X, Y, spoiled(Y**2, -2)), "-2.0 in sample_weight, row 59"),
        ((X, Y, 0 * Y), "Every sample_weight is zero"),
        ((X, Y[1:]), "60 rows but y has 59"),
        ((X, X[:, :, None]), r"y has shape \(60, 7, 1\)"),
        ((X, X.T), r"y has shape \(7, 60\)"),
        ((X[:2], ["a", None]), "missing value .* y, row 1"),
        ((X[:2], np.array(["a", 1], object)), "mixes types"),
        ((Y,), "2 dimensions"),
        ((X[:0],), "At least one row"),
        (([[1, 2], [3]],), "differ in length"),
        (([["a"]],), "must hold numbers"),
        ((X * 1j,), "Complex"),
        ((np.ma.masked_equal(X, 0),), "masked"),
        ((sp.csr_array(([1.0], [5], [0, 0, 1]), (2, 3)),), "index 5 in X, row 1"),
    ],
)
def test_bad_input_names_the_place(arguments, message):
    with pytest.raises(InputError, match=message):
        Dataset(*arguments)


def test_the_threaded_check_finds_the_first_fault_and_accepts_huge_values(monkeypatch):
    monkeypatch.setattr(scans, "_ENTRIES_PER_THREAD", 10)
    huge = np.full(101, np.finfo(np.float32).max)
    assert scans.first_non_finite(huge) is None
    assert scans.first_non_finite(spoiled(huge, np.nan)) == 100


def test_a_model_of_another_width_is_refused():
    with pytest.raises(InputError, match=r"7 features, but .* 8"):
        Dataset(X).like(8, {})
