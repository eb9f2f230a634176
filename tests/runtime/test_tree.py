from hypothesis import given
from hypothesis import strategies as st

from distcat.runtime import tree


def bracket(first, second):
    return f"({first} {second})"


def merged(span):
    return tree.fold(span, (), map(str, range(*span)), bracket)


holders = st.lists(st.integers(0, 4), min_size=1, max_size=40)


def spans_of(holder_of):
    root = (0, len(holder_of))
    held = [[i for i, holder in enumerate(holder_of) if holder == h] for h in set(holder_of)]
    return root, sorted(span for indices in held for span in tree.subtrees(root, indices))


def test_the_order_is_a_balanced_tree():
    assert merged((0, 5)) == "((0 1) (2 (3 4)))"


@given(holders)
def test_any_placement_merges_in_the_same_order(holder_of):
    root, spans = spans_of(holder_of)
    assert tree.fold(root, spans, map(merged, spans), bracket) == merged(root)


@given(holders)
def test_merging_level_by_level_gives_that_order_too(holder_of):
    root, spans = spans_of(holder_of)
    parts = {span: merged(span) for span in spans}
    for _ in range((len(holder_of) - 1).bit_length()):
        for span in tree.joinable(root, parts):
            parts[span] = bracket(*map(parts.pop, tree.halves(span)))
    assert parts == {root: merged(root)}


@given(st.integers(1, 70), st.integers(1, 70))
def test_dealing_is_even_and_complete(shards, workers):
    runs = tree.deal(shards, workers)
    assert [slot for run in runs for slot in run] == list(range(shards))
    assert max(map(len, runs)) - min(map(len, runs)) <= 1


def test_a_broadcast_reaches_a_thousand_nodes_in_seven_waves():
    waves = list(tree.waves(range(1000)))
    assert [len(wave) for wave in waves] == [2, 6, 18, 54, 162, 486, 272]
    assert [node for wave in waves for node in wave] == list(range(1000))
