"""The cost model recovers costs that were planted in made-up runs."""

import pytest

from distcat.experiments.projection import CostModel, Measurement, Probe


def made_up(rows, workers, shards):
    rounds, passes = 10 * shards**0.5, 20 * shards**0.5
    compute = (1e-7 * passes * rows + 1e-3 * rounds * shards) / workers
    return Measurement(rows, workers, shards, rounds, passes, 2000 * rounds * workers, 0, compute, 0, 0)


def test_planted_costs_are_recovered_and_the_bottleneck_named():
    runs = [made_up(10**5, 1, 1), made_up(10**5, 2, 2), made_up(10**5, 2, 16), made_up(10**6, 2, 2)]
    probes = [Probe(w, b, 1e-3 + 4e-4 * w + 1e-9 * b * w, 4e-4 * w) for w in (1, 2) for b in (8, 10**5)]
    model = CostModel.fit(runs, probes)
    found = model.per_row, model.per_shard, model.per_round, model.per_call, model.per_byte, *model.rounds
    assert found == pytest.approx((1e-7, 1e-3, 1e-3, 4e-4, 1e-9, 10, 0.5))
    # A round's 2 passes over a million rows take 0.2 s / workers. From 17 to 32 workers it has 6 hops
    # of 1 ms, and from 33 on it has 7.
    assert model.bottleneck(10**6, 1000) == ("latency", 33)
    assert model.bottleneck(10**9, 1000) == ("latency", None)
    assert model.size == pytest.approx(1000)


def test_a_message_is_as_large_whatever_the_fewest_workers_measured():
    probes = [Probe(2, size, 1e-3 + 1e-9 * size, 1e-3) for size in (8, 10**5)]
    assert CostModel.fit([made_up(10**5, 2, 2), made_up(10**6, 2, 4)], probes).size == pytest.approx(1000)
