import shutil
import sys

import pytest

from distcat.errors import ClusterError
from distcat.kernels.cuda.gpu import Gpu, open_gpu
from tests.kernels.cuda.emulator.standin import Cupy


@pytest.fixture(scope="session")
def builds(tmp_path_factory, request):
    """The folder in which the emulator compiles each source once."""
    if sys.platform != "linux" or shutil.which("g++") is None:
        pytest.skip("the emulator needs Linux and g++")
    own = tmp_path_factory.getbasetemp()
    folder = (own.parent if hasattr(request.config, "workerinput") else own) / "emulator"  # for all workers
    folder.mkdir(exist_ok=True)
    return folder


@pytest.fixture(autouse=True)
def forget_the_gpu():
    open_gpu.cache_clear()
    yield
    open_gpu.cache_clear()


@pytest.fixture
def emulate(builds, monkeypatch):
    """Call it to put an emulated device in CuPy's place."""

    def install(**options):
        cupy = Cupy(builds, **options)
        for name, module in cupy.modules().items():
            monkeypatch.setitem(sys.modules, name, module)
        open_gpu.cache_clear()
        return cupy

    return install


@pytest.fixture(params=["emulated", pytest.param("hardware", marks=pytest.mark.gpu)])
def gpu(request):
    """Each test that takes this runs in emulation, and again on a GPU if there is one."""
    if request.param == "emulated":
        request.getfixturevalue("emulate")()
        return open_gpu()
    try:
        return open_gpu()
    except ClusterError:
        pytest.skip("no GPU")


@pytest.fixture(params=["resident", "streamed"])
def residence(request, monkeypatch):
    """Streamed: the device claims to be full, and so small that a chunk has about 4 kB."""
    if request.param == "streamed":
        monkeypatch.setattr(Gpu, "memory", lambda self: (0, 128_000))
    return request.param
