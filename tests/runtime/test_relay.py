"""Rounds through a tree of four actors: 0 calls 1 and 2, and 2 calls 3."""

import os
import signal
import time
import traceback
from collections import Counter

import numpy as np
import pytest
from ray.actor import ActorMethod

from distcat.runtime import pool
from distcat.runtime.cluster import Cluster
from distcat.runtime.pool import WIDE
from distcat.runtime.ray import liveness
from distcat.runtime.ray.parcel import INLINE, pack, unpack
from distcat.runtime.ray.relay import Order, Post, Relay
from distcat.runtime.task import Reduction
from distcat.runtime.worker import Worker, recipes_for, work_for
from tests.runtime.toys import Fault, Gather, NoisySum, Numbers, count_visit, pids

FOUR = Numbers((1, 1, 1, 1))


@pytest.fixture(scope="module")
def cluster(ray_cluster):
    with Cluster(4, device="cpu", threads=1) as cluster:
        yield cluster


@pytest.fixture
def shards(cluster, monkeypatch):
    """A shard on each worker, visited once."""
    monkeypatch.setattr(pool, "FEW", 1)
    cluster._pool.crew.muster(4)
    with cluster.load(FOUR) as shards:
        shards.reduce(Gather(count_visit))
        yield shards


def undisturbed(data, task):
    with Cluster(1, "local", threads=1) as alone:
        return alone.load(data).reduce(task)


@pytest.mark.parametrize("few", [1, 4])
@pytest.mark.parametrize("count", [3, 4, 11])
def test_either_route_gives_the_same_bits_and_the_local_runtimes_bytes(cluster, monkeypatch, few, count):
    monkeypatch.setattr(pool, "FEW", few)
    data, wordy = Numbers((1,) * count), NoisySum(50)
    wordy.text = "x" * WIDE  # no array, but it decides the route
    with cluster.load(data) as shards, Cluster(4, "local") as threads, threads.load(data) as local:
        for task in (NoisySum(50), NoisySum(INLINE // 8), NoisySum(WIDE // 8, 50), wordy):
            np.testing.assert_array_equal(shards.reduce(task), undisturbed(data, task))
            local.reduce(task)
            assert shards.bytes == local.bytes


def test_wide_replies_to_a_small_task_reach_the_driver_as_one(cluster):
    task = Reduction(lambda shard: np.full(WIDE // 8 if shard.index else 1, count_visit(shard) * 1.0), np.add)
    with cluster.load(FOUR) as shards, Cluster(4, "local") as threads, threads.load(FOUR) as local:
        np.testing.assert_array_equal(shards.reduce(task), local.reduce(task))
        assert (shards.rounds, shards.bytes, local.bytes) == (1, 8 + WIDE, 8 + WIDE)


@pytest.mark.parametrize("width", [10, WIDE // 8])
def test_the_driver_makes_one_call_a_round(shards, monkeypatch, width):
    calls, remote, before = Counter(), ActorMethod.remote, shards.bytes
    monkeypatch.setattr(liveness, "HEARTBEAT_SECONDS", 60)  # so that a round is short on any machine
    monkeypatch.setattr(ActorMethod, "remote", lambda m, *a: calls.update([m._method_name]) or remote(m, *a))
    for _ in range(3):
        shards.reduce(NoisySum(width))
    assert calls == {"run": 3}
    assert shards.bytes - before == 3 * 2 * 8 * width


def test_a_slow_leaf_counts_as_waiting_and_its_idle_parents_are_not_blamed(cluster, shards, monkeypatch):
    def work(shard):
        end = time.monotonic() + 2 * (shard.index == 3)
        while time.monotonic() < end:
            pass
        return os.getpid()

    before = pids(shards)
    monkeypatch.setattr(liveness, "HEARTBEAT_SECONDS", 0.2)
    monkeypatch.setattr(cluster._pool.crew._deadlines, "idle", 1.0)
    assert shards.reduce(Gather(work)) == before
    assert 0.5 <= shards.compute_seconds < 1  # a parent's wait is not its own work
    assert shards.waiting_seconds > 1.2


def test_the_first_error_comes_up_with_its_shard_and_traceback(shards):
    def faulty_formula(shard):
        return count_visit(shard) / (shard.index < 2)

    with pytest.raises(ZeroDivisionError, match="on shard 2") as caught:
        shards.reduce(Gather(faulty_formula))
    assert "in faulty_formula" in "".join(traceback.format_exception(caught.value))
    with pytest.raises(ZeroDivisionError):
        shards.reduce(NoisySum(5, before_merge=lambda: 1 / 0))
    assert shards.reduce(Gather(count_visit)) == [3] * 4


def test_no_round_overtakes_a_release(shards):
    for _ in range(10):
        shards.release("visits")
        assert shards.reduce(Gather(count_visit)) == [1] * 4


def test_ctrl_c_leaves_the_tree_usable(shards):
    driver = os.getpid()

    def interrupt(shard):
        if shard.index == 3:
            os.kill(driver, signal.SIGINT)
            time.sleep(0.3)

    with pytest.raises(KeyboardInterrupt):
        shards.reduce(Gather(interrupt))
    assert shards.reduce(Gather(count_visit)) == [2] * 4


@pytest.mark.parametrize(
    ("index", "number", "reason"),
    [(0, signal.SIGKILL, "died"), (3, signal.SIGKILL, "died"), (2, signal.SIGSTOP, "no heartbeat")],
    ids=["root killed", "leaf killed", "inner node frozen"],
)
def test_only_the_lost_shard_runs_again(
    cluster, shards, monkeypatch, caplog, tmp_path, index, number, reason
):
    fault = Fault(tmp_path / "flag", index, number)
    if number == signal.SIGSTOP:
        monkeypatch.setattr(cluster._pool.crew._deadlines, "silent", 2.5)
    visits = shards.reduce(Gather(lambda shard: fault(shard.index) or count_visit(shard)))
    assert visits == [1 if shard == index else 2 for shard in range(4)]
    assert shards.rounds == 3
    [warning] = caplog.messages
    assert f"Worker {index} " in warning
    assert reason in warning


def test_an_inner_node_killed_while_merging_changes_no_bit(shards, tmp_path):
    inner, fault = pids(shards)[2], Fault(tmp_path / "flag")
    total = shards.reduce(NoisySum(WIDE // 8, before_merge=lambda: os.getpid() == inner and fault()))
    np.testing.assert_array_equal(total, undisturbed(FOUR, NoisySum(WIDE // 8)))
    assert shards.rounds == 4


def test_a_retry_follows_the_shards_that_came_and_went():
    worker = Worker("cpu", 1)
    loaders = FOUR.plan(4, False, lambda jobs: [job() for job in jobs]).loaders
    list(worker.load(0, recipes_for(loaders, 1, 1, 1)))
    relay = Relay(worker, liveness.Activity())

    def visits(attempt, held):
        relay.posts[0] = Post(0, work_for(held, {slot: slot for slot in range(4)}), (0, 4), {})
        report = relay.run(Order(attempt, 0, pack(Gather(count_visit)), forward=True))
        return {span: unpack(parcel) for span, parcel in report.replies.items()}

    assert visits((0, 0), [0, 1]) == {(0, 2): [1, 1]}
    assert visits((0, 1), [0, 1, 2]) == {(0, 2): [1, 1], (2, 3): [1]}
    assert visits((0, 2), [1, 2]) == {(1, 2): [2], (2, 3): [1]}
    relay.cancelled = (1, 0)
    assert visits((1, 0), [2]) == {}
    assert visits((1, 1), [2]) == {(2, 3): [2]}
