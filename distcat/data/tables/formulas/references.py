"""Which features a fit holds at 0, so that the others are identified: treatment coding, column for column.

A term's features also span its margins: those of a:b add up to those of a, of b and of the intercept.
Where an earlier term spans a margin already, one feature is fixed for each dimension that they share.
With a and b in the model, those are the features of a:b in which either has its reference level.
"""

from collections.abc import Iterable, Iterator
from itertools import combinations
from typing import Any

import numpy as np

from distcat.arrays import Array
from distcat.data.tables.formulas.products import Product
from distcat.data.tables.terms import Term

Margin = tuple[int, ...]  # some of a term's categorical factors, by their place in it
Spans = dict[frozenset[str], list[frozenset[str]]]  # by the other factors, each term's categorical ones


def references(terms: Iterable[Term], intercept: bool, free: Array, present: Array) -> Array:
    """A mask of the features to fix. `free` marks those without a penalty, and `present` those with rows.

    A penalty identifies its features, so of those only the references that the formula names are fixed.
    """
    fixed, start = np.zeros(len(free), bool), 0
    spanned: Spans = {frozenset(): [frozenset()]} if intercept else {}
    freely = {others: list(found) for others, found in spanned.items()}
    for term in terms:
        span = slice(start, start := start + term.width)
        if isinstance(term, Product):
            levelled = frozenset(factor.identity for factor in term.factors if factor.is_categorical)
            others = frozenset(factor.identity for factor in term.factors) - levelled
        else:
            levelled, others = frozenset(), frozenset(term.columns)
        is_free = bool(free[span][present[span]].all())
        if isinstance(term, Product) and levelled:
            earlier = spanned.get(others, []), freely.get(others, []) if is_free else []
            fixed[span] = _of_term(term, *earlier, present[span])
        spanned.setdefault(others, []).append(levelled)
        if is_free:
            freely.setdefault(others, []).append(levelled)
    return fixed


def _of_term(term: Product, spanned: list[Any], freely: list[Any], present: Array) -> Array:
    own = {k: factor for k, factor in enumerate(term.factors) if factor.is_categorical}

    def margins(earlier: list[frozenset[str]]) -> set[Margin]:
        return {tuple(k for k in own if own[k].identity in factors) for factors in earlier}

    named = {k: slot for k in own if (slot := own[k].reference_slot) is not None}
    asked = [k for k in named if any(set(own) - {k} <= set(margin) for margin in margins(spanned))]
    shared = list(_largest(margins(freely) | {tuple(j for j in own if j != k) for k in asked}))
    fixed = np.zeros(term.width, bool)
    if not shared:
        return fixed
    slots = term.coordinates(np.arange(term.width))
    is_base = {k: slots[k] == named.get(k, 0) for k in own}
    for margin in shared:
        fixed |= np.all([is_base[k] for k in own if k not in margin], axis=0)
    if len(shared) <= 2 and freely:
        # Where a reference has no rows, the next feature that has some stands in for it.
        candidates = np.flatnonzero(present)[np.argsort(~fixed[present], kind="stable")]
        numeric = [k for k in range(len(slots)) if k not in own]
        groups = [_groups([slots[k][candidates] for k in (*m, *numeric)], len(candidates)) for m in shared]
        fixed[candidates[_independent(*groups)]] = True
    return fixed


def _largest(margins: set[Margin]) -> Iterator[Margin]:
    """Those that no other includes."""
    included = {min(a, b, key=len) for a, b in combinations(margins, 2) if set(a) < set(b) or set(b) < set(a)}
    return iter(sorted(margins - included))


def _groups(slots: list[Array], size: int) -> Array:
    """A number from 0 for each distinct combination."""
    groups = np.zeros(size, np.int64)
    for own in slots:
        groups = np.unique(groups * (own.max(initial=0) + 1) + own, return_inverse=True)[1]
    return groups


def _independent(first: Array, second: Array | None = None) -> Array:
    """The earliest features whose values determine a sum of one effect for each group of either margin.

    With two margins each feature is an edge between two groups, and they are a spanning forest.
    """
    from scipy.sparse import csgraph, csr_array

    if second is None or not len(first):
        return np.unique(first, return_index=True)[1]
    edges = np.unique(_groups([first, second], len(first)), return_index=True)[1]
    ends = first[edges].astype(np.int32), (first.max() + 1 + second[edges]).astype(np.int32)
    graph = csr_array((edges + 1.0, ends), shape=(int(ends[1].max()) + 1,) * 2)
    return np.asarray(csgraph.minimum_spanning_tree(graph).data.astype(np.int64) - 1)
