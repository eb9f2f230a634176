"""Workers that die or freeze, at each stage of a job."""

import os
import signal

import numpy as np
import pytest

from distcat.errors import ClusterError
from distcat.runtime import ray_crew
from distcat.runtime.cluster import Cluster
from distcat.runtime.traffic import WIDE
from tests.runtime.toys import Fault, Gather, NoisySum, Numbers, count_visit, pids, positions


@pytest.fixture(scope="module")
def cluster(ray_cluster):
    with Cluster(2, device="cpu", threads=1) as cluster:
        yield cluster


def test_a_worker_killed_while_surveying(cluster, tmp_path):
    fault = Fault(tmp_path / "flag", 2)
    assert list(cluster.scatter([lambda n=n: fault(n) or n for n in range(5)])) == list(range(5))
    assert fault.flag.exists()


def test_only_the_lost_shards_run_again(cluster, tmp_path):
    fault = Fault(tmp_path / "flag", 3)
    with cluster.load(Numbers((1, 2, 3, 4))) as shards:
        shards.reduce(Gather(count_visit))
        assert shards.reduce(Gather(lambda shard: fault(shard.index) or count_visit(shard))) == [2, 2, 1, 1]
        assert shards.rounds == 3
        assert positions(shards) == list(range(10))


def test_a_worker_killed_while_merging_a_wide_reply(cluster, tmp_path):
    data = Numbers((1, 1))
    with cluster.load(data) as shards, Cluster(1, "local") as local:
        total = shards.reduce(NoisySum(WIDE // 8, before_merge=Fault(tmp_path / "flag")))
        np.testing.assert_array_equal(total, local.load(data).reduce(NoisySum(WIDE // 8)))
        assert shards.rounds == 2


def test_retries_are_bounded_and_progress_refills_them(cluster, tmp_path, monkeypatch):
    monkeypatch.setattr(ray_crew, "RETRIES", 1)
    with cluster.load(Numbers((1,))) as shards:
        assert len(shards.reduce(Gather(lambda shard: Fault(tmp_path / "flag")()))) == 1
        deaths = tmp_path / "deaths"

        def die(shard):
            with deaths.open("a") as file:
                file.write("x")
            os.kill(os.getpid(), signal.SIGKILL)

        with pytest.raises(ClusterError, match="lost 2 times without progress"):
            shards.reduce(Gather(die))
        assert deaths.read_text() == "xx"
        assert len(pids(shards)) == 1
