"""A hundred sparse rows and a very wide model: the driver's load does not grow with the workers."""

import tracemalloc

import numpy as np
import scipy.sparse

import distcat

ROWS = 100


def wide_rows(top):
    random = np.random.default_rng(0)
    indices = np.sort(random.choice(top, (ROWS, 5), replace=False))
    indices[-1, -1] = top
    parts = random.random(indices.size), indices.ravel(), np.arange(ROWS + 1) * 5
    return scipy.sparse.csr_array(parts, shape=(ROWS, top + 1)), np.arange(ROWS) % 2


class ColumnSums:
    """Sends a model's worth of numbers, and gets as many back, like a gradient."""

    def __init__(self, width):
        self.factors = np.ones(width)

    def run(self, shard):
        total = np.zeros(len(self.factors))
        for block in shard.blocks:
            np.add.at(total, block.features.indices, block.values * self.factors[block.features.indices])
        return total

    def merge(self, first, second):
        return first + second


def with_peak(function, *arguments, **options):
    tracemalloc.start()
    try:
        return function(*arguments, **options), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def measure(cluster):
    x, y = wide_rows(20_000_000)
    with cluster.load(distcat.Dataset(x, y)) as shards:
        assert shards.count == cluster.workers
        total, round_peak = with_peak(shards.reduce, ColumnSums(x.shape[1]))
        np.testing.assert_array_equal(total[x.indices], x.data)
        round_bytes = shards.bytes
        result, fit_peak = with_peak(distcat.fit, shards, "logistic", l2=0.01)
    assert result.converged
    assert result.coef.shape == (x.shape[1],)
    assert np.array_equal(result.predict(x), y)
    assert fit_peak < 1.25 * result.coef.nbytes  # the empty columns are left out
    return np.array([round_peak, round_bytes, fit_peak])


def test_the_drivers_memory_and_traffic_do_not_grow_from_2_to_8_workers(ray_cluster):
    two = measure(ray_cluster)
    with distcat.Cluster(8, device="cpu", threads=1) as cluster:
        eight = measure(cluster)
    assert two[1] == 2 * 8 * 20_000_001
    assert (eight <= 1.25 * two).all()  # growth would be fourfold
