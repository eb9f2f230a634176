"""A fit on two Ray actors, each with a GPU of its own: logical ones over the emulator, or real ones."""

import json
import os
import sys
from pathlib import Path

import pytest

import distcat
from distcat.cli import doctor
from distcat.errors import ClusterError
from distcat.kernels.cuda.gpu import open_gpu
from distcat.runtime.ray import placement
from tests.kernels.cuda.problems import dataset
from tests.kernels.cuda.test_kernels import LOGISTIC
from tests.runtime.programs import report_of, simulated_nodes
from tests.runtime.toys import Gather

pytestmark = pytest.mark.ray

# Workers find this in place of CuPy.
STAND_IN = """import sys
from tests.kernels.cuda.emulator.standin import Cupy
sys.modules.update(Cupy({folder!r}).modules())
"""


def device(shard):
    return os.environ["CUDA_VISIBLE_DEVICES"], os.getpid(), type(shard.backend).__name__


def break_second_gpu(shard):
    """Silently, as a kernel's stray access does. A real one is not provoked."""
    if shard.index == 1 and (cupy := open_gpu().cupy).__version__ == "emulated":
        cupy.fault = cupy.cuda.runtime.CUDARuntimeError("cudaErrorIllegalAddress")
    return os.getpid()


def fit_on_two_gpus(site):
    if site:
        sys.path.insert(0, site)
    placement.REPLACEMENT_SECONDS = 120  # so that no survivor steps in
    with simulated_nodes(num_cpus=2, num_gpus=2), distcat.Cluster() as cluster:
        shards = cluster.load(dataset(LOGISTIC, sparse=False))
        first = []

        def strike(record):
            if record.iteration == 2:
                first.extend(shards.reduce(Gather(break_second_gpu)))

        result = distcat.fit(shards, "logistic", l2=0.1, solver="catalyst-svrg", callback=strike)
        report = {"devices": shards.reduce(Gather(device)), "nodes": list(doctor._cluster("auto", "cpu"))}
        report["kept"] = [pid == now for pid, (_, now, _) in zip(first, report["devices"], strict=True)]
    print(json.dumps(report | {"device": cluster.device, "objective": result.objective, "gap": result.gap}))


@pytest.fixture(params=["emulated", pytest.param("hardware", marks=pytest.mark.gpu)])
def site(request, tmp_path):
    if request.param == "emulated":
        Path(tmp_path, "cupy.py").write_text(STAND_IN.format(folder=str(request.getfixturevalue("builds"))))
        return str(tmp_path)
    try:
        if len(open_gpu().visible) < 2:
            pytest.skip("only one GPU")
    except ClusterError:
        pytest.skip("no GPU")


def test_each_actor_has_its_own_device_and_one_that_breaks_is_replaced(site):
    expected = distcat.fit(dataset(LOGISTIC, sparse=False), "logistic", l2=0.1, tol=1e-12)
    report = report_of(fit_on_two_gpus, site)
    visible, processes, backends = map(set, zip(*report["devices"], strict=True))
    assert (report["device"], len(visible), len(processes), backends) == ("cuda", 2, 2, {"CheckedBackend"})
    assert -1e-12 <= report["objective"] - expected.objective <= report["gap"] <= 1e-6 * report["objective"]
    assert report["nodes"][0].endswith("2 GPUs")
    assert report["kept"] == [True, not site]
