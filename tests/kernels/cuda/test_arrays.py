"""The emulator's arrays offer only what CuPy does, refuse what it refuses, and count what they cost."""

import inspect
import pickle
import re
from functools import reduce
from pathlib import Path

import numpy as np
import pytest

from tests.kernels.cuda.emulator import arrays
from tests.kernels.cuda.emulator.arrays import Arrays, Cost


@pytest.fixture
def cupy():
    return pytest.importorskip("cupy", reason="CuPy is not installed")


def _parameters(function):
    """Compiled methods have their signature in the docstring."""
    try:
        return list(inspect.signature(function).parameters)
    except ValueError:
        return re.findall(r"(\w+)(?:=[^,]*)?[,)]", function.__doc__.splitlines()[0])


def test_functions_take_arguments_as_cupys_do(cupy):
    for path, entry in (arrays.FUNCTIONS | arrays.CREATORS).items():
        ours, theirs = entry.parameters.split(), _parameters(reduce(getattr, path.split("."), cupy))
        assert theirs[: len(ours)] == ours, path
    for name in ["empty", "array", "asarray", "asnumpy"]:
        assert set(_parameters(getattr(Arrays(), name))) <= set(_parameters(getattr(cupy, name))), name


def test_arrays_have_only_the_members_that_cupys_have(cupy):
    for name, entry in arrays.METHODS.items():
        assert set(entry.parameters.split()) <= set(_parameters(getattr(cupy.ndarray, name))), name
    members = {name for name in vars(arrays.DeviceArray) if name not in ("__dict__", "__weakref__")}
    assert members <= set(dir(cupy.ndarray))


def test_the_other_names_are_cupys(cupy):
    assert all(callable(getattr(cupy, name)) for name in arrays.UFUNCS)
    assert all(getattr(cupy, name) is getattr(np, name) for name in arrays.CONSTANTS)
    cupyx, ours = pytest.importorskip("cupyx"), Arrays().cupyx
    assert set(_parameters(ours.errstate)) <= set(_parameters(cupyx.errstate))
    assert all(callable(getattr(pytest.importorskip("cupyx.scipy.special"), n)) for n in arrays.SPECIAL)
    # This module cannot be imported without cuBLAS, so its source is read.
    source = Path(cupyx.__file__).with_name("scipy").joinpath("linalg", "_solve_triangular.py").read_text()
    theirs = re.findall(r"(\w+)(?:=\w+)?[,)]", re.search(r"def solve_triangular(.*?):", source, re.S)[1])
    assert theirs[:4] == _parameters(ours.scipy.linalg.solve_triangular)


@pytest.mark.parametrize(
    "misuse",
    [
        lambda a: a + np.ones(3),
        lambda a: np.ones(3) @ a,
        lambda a: a * [1, 2, 3],
        lambda a: np.concatenate([a, np.ones(3)]),
        lambda a: np.where(np.ones(3, bool), a, a),
        lambda a: np.divide(1, a, out=np.zeros_like(a), where=a > 0),
        lambda a: a.max(initial=0),
        lambda a: np.insert(a, 0, 1.0),
        lambda a: np.ones(3)[a > 0],
        lambda a: range(a.argmax()),
        np.asarray,
        pickle.dumps,
    ],
)
def test_what_would_fail_on_a_gpu_fails(misuse):
    with pytest.raises(TypeError):
        misuse(Arrays().ones(3))


@pytest.mark.parametrize(
    ("use", "cost"),
    [
        (lambda a: a[1:].reshape(-1, 1).T[0, 0], Cost(0, 0, 0)),
        (lambda a: np.sqrt(2 * a) @ a, Cost(3, 0, 0)),
        (lambda a: float(a.sum()), Cost(1, 1, 8)),
        (lambda a: a[a > 0], Cost(4, 1, 0)),
        (lambda a: a[np.arange(2)], Cost(1, 0, 16)),
        (lambda a: a.get(), Cost(0, 1, 24)),
    ],
)
def test_costs_are_counted(use, cost):
    xp = Arrays()
    a, before = xp.ones(3), xp.cost()
    use(a)
    assert xp.cost() - before == cost


def test_views_share_memory_which_is_freed_with_the_last():
    xp = Arrays()
    a = xp.zeros((2, 3))
    row = a[1]
    row += 1
    assert a.get().tolist() == [[0, 0, 0], [1, 1, 1]]
    del a
    assert xp.used == 48
    del row
    assert xp.used == 0


def test_a_failed_factorisation_is_silent_unless_asked():
    xp = Arrays()
    indefinite = xp.asarray([[1.0, 2.0], [2.0, 1.0]])
    assert np.isfinite(np.linalg.cholesky(indefinite)).all()
    with xp.cupyx.errstate(linalg="raise"), pytest.raises(np.linalg.LinAlgError):
        np.linalg.cholesky(indefinite)
