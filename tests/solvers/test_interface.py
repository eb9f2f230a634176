"""What a method of one's own is offered, how its cost is counted, and what it is told when it errs."""

from itertools import count
from typing import NamedTuple

import numpy as np
import pytest

import distcat
from distcat.runtime.task import Reduction
from distcat.solvers import RWAPG, Evaluation, Iterate, TopK, Workers, monitor, open_problem, published
from tests.solvers.problems import assert_same, table

pytestmark = pytest.mark.filterwarnings("ignore::distcat.ConvergenceWarning")

X, y = table(rows=60)
WEIGHTS = np.arange(60) % 4 * (np.arange(60) >= 20)  # the first shard has none


@pytest.fixture(scope="module")
def shards(cluster):
    return cluster.load(distcat.Dataset(X, y, WEIGHTS), shards=3, shuffle=False)


@pytest.fixture
def problem(shards):
    with open_problem(shards, "squared", l2=0.1) as problem:
        yield problem


def test_shards_means_add_up_to_the_problem_and_batches_are_unbiased(problem):
    x, workers = np.linspace(-1, 1, 9), Workers(problem)
    at, start = problem.evaluate(x, problem.start)
    loss, gradient = workers.run(lambda shard, x: shard.evaluate(x), x)
    assert_same([loss, *gradient], [at.loss, *at.gradient])
    halves = [range(0, 20, 2), range(1, 20, 2)]
    assert_same(workers.run(lambda shard: sum(shard.gradient(x, rows) for rows in halves) / 2), at.gradient)
    change = workers.run(lambda shard: sum(shard.difference(x, start.x, rows) for rows in halves) / 2)
    assert_same(change, at.gradient - start.gradient)
    rows = np.c_[X, np.ones(60)][40:]
    largest = np.linalg.norm(rows.T * WEIGHTS[40:] @ rows / WEIGHTS[40:].sum(), 2)
    assert 1 <= workers.run(lambda shard: shard.smoothness(x), combine="stack")[2] / largest <= 1.11


def test_every_way_to_combine(problem):
    ways = "mean", "sum", "max", "min", "stack", lambda a, b: f"{a}{b}"
    found = Workers(problem).run(lambda shard: (shard.index,) * 6, combine=ways)
    assert [np.asarray(one).tolist() for one in found] == [1.5, 3, 2, 0, [0, 1, 2], "012"]


def test_draws_follow_the_documented_rule(problem):
    problem.seed = 7
    drawn = Workers(problem).run(lambda shard: shard.draw(5), step=4, combine="stack")
    assert drawn.tolist() == [
        np.random.default_rng([7, 4, s]).choice(20, 5, False).tolist() for s in range(3)
    ]


def add_up(shard, x):
    shard.state.setdefault("total", np.zeros_like(x))[:] += x
    x[:] = np.nan
    return shard.state["total"]


def lose_a_shard(shards, index=1):
    """What a lost worker leaves: a shard without any fit's state."""
    shards.reduce(
        Reduction(lambda shard: shard.memory.clear() if shard.index == index else None, lambda *_: None)
    )


def test_state_counts_a_repeated_round_once_and_is_empty_after_a_loss(problem, shards):
    workers, other, x = Workers(problem), Workers(problem), np.ones(9)
    for k in (1, 2):
        assert (workers.run(add_up, x) == k).all() and (other.run(add_up, 5 * x) == 5 * k).all()
    lose_a_shard(shards)
    problem.evaluate(x)  # which sets the shard up again, so that only `workers` has to notice
    assert workers.run(add_up, x, combine="stack").tolist() == [[3] * 9, [1] * 9, [3] * 9]
    assert (x == 1).all()
    del other
    workers.run(add_up, x)
    assert problem.gather(lambda part: (len(part.memory["workers"]),), max) == (1,)


@pytest.mark.parametrize("feedback", [True, False])
def test_error_feedback_sends_everything_in_the_end(problem, feedback):
    workers, x, compress = Workers(problem), np.arange(1.0, 10), TopK(2, feedback)
    sent = [workers.run(lambda _, x: x, x * (k == 0), compress=compress) for k in range(5)]
    assert sent[0].tolist() == [0] * 7 + [8, 9]
    assert_same(sum(sent), x if feedback else sent[0])


def test_the_bytes_are_those_of_the_messages(problem, shards):
    workers, x, spent = Workers(problem), np.arange(9.0), []
    for change, compress in (0, None), (0, None), (1, TopK(0.2)):
        before, x[4] = shards.bytes, x[4] + change
        workers.run(lambda _, x: x, x, compress=compress)
        spent.append(shards.bytes - before)
    assert spent[1:] == [72, 12 + 3 * 24]  # no x is sent again; then one entry of it, and two from each shard


class Descent:
    """An iteration is one round and one pass of its own."""

    def start(self, problem, x):
        return Iterate(monitor(problem, x))

    def steps(self, problem, state):
        workers = Workers(problem)
        for k in count(state.k + 1):
            gradient = workers.run(lambda shard, x: shard.gradient(x), state.point.x)
            x = problem.penalty.prox(state.point.x - 0.2 * gradient, 0.2)
            yield (state := Iterate(monitor(problem, x), k))


@pytest.mark.parametrize(
    ("solver", "rounds", "passes"),
    [
        (Descent(), 1, 1),
        (published(RWAPG(L=9.0)), 1, 1),
        ("published-agm", 1, 1),
        ("published-saga", 60, 1),
        ("published-catalyst-miso", 60, 1),
        ("sgd", 4, 1),
        ("scaffold", 1, 1),
    ],
    ids=lambda value: None if isinstance(value, str | int) else type(value).__name__,
)
def test_monitoring_is_counted_apart_and_nothing_is_left_out(shards, tmp_path, solver, rounds, passes):
    before = shards.rounds, shards.bytes
    result = distcat.fit(shards, "squared", l2=0.1, solver=solver, max_iter=4, checkpoint=tmp_path)
    assert (result.rounds, result.bytes) == (shards.rounds - before[0], shards.bytes - before[1])
    own, apart = (np.array([getattr(r, name) for r in result.history]) for name in ("own", "monitoring"))
    assert_same(np.diff(own[1:, 1:3], axis=0), [[rounds, passes]] * 3)
    assert (np.diff(apart[:, :4], axis=0) > 0).all() and (np.diff(own[:, :5], axis=0) > 0).all()
    assert_same((own + apart)[:, :4], [[r.seconds, r.rounds, r.passes, r.bytes] for r in result.history])
    assert result.own.rounds == result.history[-1].own.rounds


def test_the_certificates_rounds_are_monitoring_for_each_fit_of_a_path():
    path = distcat.fit_path(
        distcat.Dataset(X, y), "logistic", l1_ratio=0, penalties=[1, 0.1, 0.01], solver="napg"
    )
    results = [path[k] for k in range(3)]
    assert 0 < sum(result.monitoring.rounds for result in results) < path.rounds / 2
    assert all(result.history[0].monitoring.rounds == 0 < result.own.rounds for result in results[1:])


def test_a_callback_with_two_parameters_sees_the_iterate_in_the_users_units(shards):
    seen = []
    result = distcat.fit(
        shards, "squared", l2=0.1, solver="sgd", max_iter=9, callback=lambda r, m: seen.append(m)
    )
    found = [np.average((m.predict(X) - y) ** 2, weights=WEIGHTS) / 2 + 0.05 * m.coef @ m.coef for m in seen]
    assert_same(found, [record.objective for record in result.history])
    assert max(np.diff(found)) > 0  # so it is the iterate, and not the best point
    distcat.fit(shards, "squared", max_iter=1, callback=lambda record, extra=None: seen.append(extra))
    assert seen[-1] is None


class Bare(NamedTuple):
    point: Evaluation


class Solver(Descent):
    def __init__(self, **methods):
        vars(self).update(methods)


class Loose:
    def __init__(self, point):
        self.point, self.figures = point, {}


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"start": lambda problem, x: Bare(monitor(problem, x))}, "needs `figures`"),
        ({"start": lambda problem, x: x}, "needs `point`"),
        ({"start": lambda problem, x: Iterate(problem.evaluate(x))}, "needs `point`"),
        ({"start": lambda problem, x: Loose(monitor(problem, x))}, "NamedTuple"),
        ({"steps": lambda problem, state: iter([Bare(state.point)])}, "needs `figures`"),
        ({"steps": lambda problem, state: state}, "without end"),
        ({"steps": lambda problem, state: iter([state])}, "without end"),
        ({"steps": lambda problem, state: iter([Iterate(monitor(problem, state.point.x[1:]))])}, "9 numbers"),
    ],
)
def test_a_faulty_solver_is_told_what_it_lacks(shards, tmp_path, methods, message):
    with pytest.raises(distcat.InputError, match=message):
        distcat.fit(shards, "squared", l2=0.1, solver=Solver(**methods), checkpoint=tmp_path)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (lambda shard, x: shard.gradient(x, [-1]), {}, "row -1.*from 0 to 19"),
        (lambda shard, x: shard.difference(x, x, [20]), {}, "row 20"),
        (lambda shard, x: shard.gradient(x, []), {}, "empty"),
        (lambda shard, x: shard.gradient(x[1:]), {}, "9 numbers"),
        (lambda shard, x: shard.draw(0), {}, "size"),
        (lambda shard, x: None, {}, "returned None"),
        (lambda shard, x: (1,) * (shard.index + 1), {}, "as many values"),
        (lambda shard, x: x, {"combine": "median"}, "mean, sum"),
        (lambda shard, x: x, {"combine": ("sum", "max")}, "2 entries"),
        (lambda shard, x: x, {"compress": 0.1}, "`compress` and `expand`"),
    ],
)
def test_a_faulty_round_is_explained(problem, function, options, message):
    with pytest.raises(distcat.InputError, match=message):
        Workers(problem).run(function, problem.start, **options)


def test_a_part_keeps_its_own_copy_of_the_snapshot(problem):
    def move(part):
        part.snapshot(x := np.zeros(9))
        x += 1
        part.snapshot(x)
        return (part.difference(x, np.arange(20)),)

    assert not problem.gather(move)[0].any()
    with pytest.raises(distcat.InputError, match="row -1"):
        problem.gather(lambda part: (part.difference(problem.start, np.array([-1])),))
