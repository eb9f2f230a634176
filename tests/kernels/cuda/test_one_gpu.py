"""A machine with one GPU needs no Ray, and says what to do when that GPU fails."""

import sys

import pytest

import distcat
from distcat.errors import ClusterError
from distcat.runtime.request import ClusterRequest, settled
from tests.kernels.cuda.problems import dataset
from tests.kernels.cuda.test_kernels import LOGISTIC

DEFAULTS = ClusterRequest(None, "ray", None, "cuda", None, 1.0, None, None, 300.0)


@pytest.fixture(autouse=True)
def no_ray_to_join(monkeypatch):
    """Other tests leave one running."""
    monkeypatch.delenv("RAY_ADDRESS", raising=False)
    monkeypatch.setattr("ray.is_initialized", lambda: False)


def runtime_for(**changes):
    return settled(ClusterRequest(**vars(DEFAULTS) | changes)).runtime


@pytest.mark.parametrize(
    ("gpus", "changes", "expected"),
    [
        (1, {}, "local"),
        (1, {"device": "auto"}, "local"),
        (2, {"workers": 1}, "local"),
        (2, {}, "ray"),
        (0, {"device": "auto"}, "ray"),
        (1, {"device": "cpu"}, "ray"),
        (1, {"address": "local"}, "ray"),
        (1, {"workers": 2, "gpus_per_worker": 0.5}, "ray"),
        (1, {"gpus_per_worker": 0.5}, "ray"),
        (1, {"resources": {"memory": 1e9}}, "ray"),
    ],
)
def test_only_a_lone_worker_with_a_gpu_runs_in_this_process(emulate, gpus, changes, expected):
    emulate().cuda.runtime.getDeviceCount = lambda: gpus
    assert runtime_for(**changes) == expected


def test_a_ray_that_is_there_to_join_is_joined(emulate, monkeypatch):
    emulate()
    with monkeypatch.context() as patch:
        patch.setenv("RAY_ADDRESS", "127.0.0.1:6379")
        assert runtime_for() == "ray"
    monkeypatch.setattr("ray.is_initialized", lambda: True)
    assert runtime_for() == "ray"


def test_a_missing_gpu_is_named_at_once(emulate):
    emulate().cuda.runtime.getDeviceCount = lambda: 0
    with pytest.raises(ClusterError, match="CuPy finds no GPU"):
        distcat.Cluster(device="cuda")


def test_without_ray_the_first_gpu_fits_and_other_workers_are_refused(emulate, monkeypatch, caplog):
    emulate().cuda.runtime.getDeviceCount = lambda: 2
    monkeypatch.setitem(sys.modules, "ray", None)
    with distcat.Cluster(device="cuda") as cluster:
        assert (cluster.runtime, cluster.device, cluster.workers) == ("local", "cuda", 1)
        assert distcat.fit(cluster.load(dataset(LOGISTIC, sparse=False)), "logistic", l2=0.1).converged
    assert "Only the first of 2 GPUs" in caplog.text
    with pytest.raises(ClusterError, match=r"need Ray.*runtime='local'"):
        distcat.Cluster(2)


@pytest.mark.parametrize("solver", ["lbfgs", "svrg"])
def test_a_broken_gpu_asks_for_a_restart_and_any_other_error_stays_itself(emulate, solver):
    cupy, data = emulate(), dataset(LOGISTIC, sparse=False)

    def break_gpu(record):
        cupy.fault = cupy.cuda.runtime.CUDARuntimeError("cudaErrorIllegalAddress")

    with distcat.Cluster(device="cuda") as cluster:
        shards = cluster.load(data)
        with pytest.raises(ZeroDivisionError):
            distcat.fit(shards, "logistic", l2=0.1, solver=solver, callback=lambda record: 1 / 0)
        with pytest.raises(ClusterError, match=r"cudaErrorIllegalAddress.*Restart the process"):
            distcat.fit(shards, "logistic", l2=0.1, solver=solver, callback=break_gpu)
        with pytest.raises(ClusterError, match="Restart the process"):
            distcat.fit(cluster.load(data), "logistic", l2=0.1)
