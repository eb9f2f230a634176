"""What only the Ray runtime does."""

import os
import threading
import traceback

import pytest

from distcat.errors import ClusterError, InputError
from distcat.runtime.cluster import Cluster
from tests.runtime.toys import Gather, Numbers, pids


@pytest.fixture(scope="module")
def shards(ray_cluster):
    with ray_cluster.load(Numbers((1, 1, 1, 1))) as shards:
        yield shards


def test_neighbouring_shards_share_a_process(shards):
    a, b, c, d = pids(shards)
    assert a == b != c == d
    assert os.getpid() not in (a, c)


def test_workers_have_the_users_home_and_a_serial_blas(shards):
    look = Gather(lambda shard: (os.environ["HOME"], os.environ["OPENBLAS_NUM_THREADS"]))
    assert set(shards.reduce(look)) == {(os.path.expanduser("~"), "1")}


def test_an_error_brings_its_traceback(shards):
    def faulty_formula(shard):
        return {}["missing"]

    with pytest.raises(KeyError) as caught:
        shards.reduce(Gather(faulty_formula))
    assert "in faulty_formula" in "".join(traceback.format_exception(caught.value))


def test_an_error_that_does_not_pickle_still_arrives(shards):
    def fail(shard):
        raise ValueError("odd", threading.Lock())

    with pytest.raises(RuntimeError, match=r"(?s)ValueError.*odd.*shard 0"):
        shards.reduce(Gather(fail))


def test_a_task_that_does_not_pickle_is_bad_input(shards):
    with pytest.raises(InputError, match="Cannot send Gather"):
        shards.reduce(Gather(threading.Lock()))


def test_a_job_that_workers_cannot_import_is_an_error_and_no_fault(ray_cluster, shards):
    class Foreign:
        def __reduce__(self):
            return __import__, ("only_on_the_driver",)

    before = pids(shards)
    with pytest.raises(Exception, match="only_on_the_driver"):
        list(ray_cluster.scatter([Foreign()]))
    assert pids(shards) == before


def test_a_refused_cluster_leaves_the_shared_ray_alone(shards):
    with pytest.raises(ClusterError, match="room for 0"):
        Cluster(1, device="cpu", resources={"licence": 1})
    with pytest.raises(InputError, match="already connected"):
        Cluster(1, address="127.0.0.1:1")
    assert len(pids(shards)) == 4
