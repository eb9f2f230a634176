import os
import pickle
import subprocess
import sys

import numpy as np
import pytest

from distcat.data import storage
from distcat.data.files import find_files
from distcat.data.formats import detect
from distcat.data.read import read
from distcat.errors import InputError


@pytest.fixture
def tree(tmp_path, monkeypatch):
    for name in "d/b.svm", "d/a.svm", "d/s/c.svm", "d/s/t/e.txt", "d/.a.crc", "d/_temporary/x.svm", "[x].svm":
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text("1 1:1\n")
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize(
    ("places", "expected"),
    [
        (["d/"], ["d/a.svm", "d/b.svm", "d/s/c.svm", "d/s/t/e.txt"]),
        (["d/*.svm"], ["d/a.svm", "d/b.svm"]),
        (["*/[b-z].sv?"], ["d/b.svm"]),
        (["**/*.svm"], ["[x].svm", "d/a.svm", "d/b.svm", "d/s/c.svm"]),
        (["d/s/**"], ["d/s/c.svm", "d/s/t/e.txt"]),
        (["d/*/t"], ["d/s/t/e.txt"]),
        (["d/b.svm", "[x].svm", "d/.a.crc"], ["d/b.svm", "[x].svm", "d/.a.crc"]),
    ],
)
def test_finding_files(tree, places, expected):
    assert [file.name for file in find_files(places)] == expected
    for whole in [f"{tree}/{place}" for place in places], [f"file://{tree}/{place}" for place in places]:
        if "?" not in whole[0]:  # in a URI, it starts the options
            assert [file.path for file in find_files(whole)] == [f"{tree}/{name}" for name in expected]


@pytest.mark.parametrize(
    ("paths", "options", "message"),
    [
        ("absent.csv", {}, "absent.csv: it does not exist"),
        ("d/*.csv", {}, r"No file matches d/\*.csv"),
        ([], {}, "No path"),
        (np.ones((2, 2)), {}, "use Dataset"),
        ("nothing://x/y", {}, "Cannot open nothing://x/y"),
        ("d", {"target": "y"}, "is LIBSVM, so the target option does not apply"),
        ("d", {"memory": "1GB"}, "number of bytes"),
        ("d", {"width": 10**12}, "width option must be"),
        ("d", {"format": "xml"}, "format option must be"),
        ("d", {"sep": ";"}, "no option 'sep'"),
    ],
)
def test_bad_requests(tree, paths, options, message):
    with pytest.raises(InputError, match=message):
        read(paths, **options)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1\n1\n1\n-1 3:1\n", "libsvm"),
        ("# a, b: c\n+1 1:0.5 2:1\n", "libsvm"),
        ("1 2 3\n4 5 6\n", "text"),
        ("at,x\n2013-01-01 12:30,5\n2013-01-02 12:40,6\n", "text"),
        ("12:30,1\n12:45,0\n", "text"),
        ("1 12:30:00 12:45:00\n", "text"),
    ],
)
def test_text_is_told_from_libsvm(tmp_path, text, expected):
    (tmp_path / "data").write_text(text)
    assert detect(find_files([tmp_path])) == expected


def test_foreign_and_mixed_files_are_refused(tree):
    (tree / "model").write_bytes(pickle.dumps([1]))
    with pytest.raises(InputError, match="a pickle"):
        read("model")
    (tree / "d/notes.md").write_text("Some words, here.\n")
    with pytest.raises(InputError, match=r"d/a\.svm is libsvm but d/notes\.md is text"):
        read("d")


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_refused(tree):
    os.mkfifo("pipe")
    with pytest.raises(InputError, match="is a pipe"):
        read("pipe")


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    place = tmp_path / "new" / "model.gz"
    with storage.atomic_write(place) as file:
        file.write(b"old")
    with pytest.raises(KeyboardInterrupt), storage.atomic_write(place) as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert storage.read_bytes(place.as_uri()) == b"old"
    assert storage.list_names(place.parent) == ["model.gz"]
    storage.remove(place)
    storage.remove(place)
    assert not storage.exists(place)
    with (
        pytest.raises(InputError, match=r"Cannot write .*new: Is a directory"),
        storage.atomic_write(place.parent),
    ):
        pass


def test_uris_keep_their_options_and_hide_their_secrets():
    uri = storage.join("s3://key:se/cret@bucket/folder/?region=x", "a b")
    assert uri == "s3://key:se/cret@bucket/folder/a%20b?region=x"
    assert storage.display(uri) == "s3://bucket/folder/a%20b"


def test_heavy_libraries_load_only_when_needed():
    code = (
        "import sys, distcat.errors; assert 'numba' not in sys.modules;"
        "import distcat.data.read, distcat.data.dataset; assert 'ray' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
