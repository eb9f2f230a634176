"""An adapter's path for a GPU, with the stand-in for CuPy lending its host memory through DLPack."""

import sys
from types import SimpleNamespace

import numpy as np
from scipy import sparse

from distcat.arrays import placed
from tests.kernels.cuda.emulator.arrays import Arrays, DeviceArray
from tests.problems.sums import classes


def assert_same_by_dlpack(loss, form, monkeypatch):
    xp, (X, y), weight = Arrays(), classes(37), np.linspace(1, 2, 37)
    xp.from_dlpack = lambda array: xp.hold(np.from_dlpack(array))
    monkeypatch.setitem(sys.modules, "cupy", xp)
    for name in ("__dlpack__", "__dlpack_device__"):
        lent = property(lambda self, name=name: getattr(self._content, name))
        monkeypatch.setattr(DeviceArray, name, lent, raising=False)

    expected = loss.function(loss.start, X := form(X), y, weight, np)
    if sparse.issparse(X):
        X = SimpleNamespace(
            shape=X.shape, **{n: xp.asarray(getattr(X, n)) for n in ("data", "indices", "indptr")}
        )
    arguments, before = placed(xp, (loss.start, X, y, weight)), xp.cost()
    value, gradient = loss.function(*arguments, xp)
    assert (xp.cost() - before).bytes == 0
    np.testing.assert_allclose(value.get(), expected[0])
    for name, slope in gradient.items():
        np.testing.assert_allclose(slope.get(), expected[1][name])
