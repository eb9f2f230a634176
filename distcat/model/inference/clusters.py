"""Which cluster each row is in, and the sum of the rows' gradients in each."""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

from distcat.arrays import Array
from distcat.data.block import Block, Csr
from distcat.errors import InputError
from distcat.text import quote

MAX_ENTRIES = 50_000_000  # of all clusters' sums, which the driver holds


class Clusters(NamedTuple):
    """By a categorical term's span of features, by a column of ids, or by a number for each position."""

    key: range | str | Array

    @staticmethod
    def of(given: Any, rows: int, categorical: dict[str, range]) -> "Clusters":
        if isinstance(given, str):
            return Clusters(categorical.get(given, given))
        try:
            labels = pa.array(given, from_pandas=True)
        except (pa.ArrowException, TypeError, ValueError):
            raise InputError("clusters must be a column's name, or a label for each row.") from None
        if len(labels) != rows or labels.null_count:
            known = len(labels) - labels.null_count
            raise InputError(f"clusters has {known:,} labels for {rows:,} rows. Give one for each.")
        return Clusters(np.unique(labels.to_numpy(zero_copy_only=False), return_inverse=True)[1])

    def labels(self, block: Block) -> Array:
        if isinstance(key := self.key, range):
            X = block.features
            X = sp.csr_array(X[:3], (block.rows, X.width)) if isinstance(X, Csr) else X
            return X[:, key.start : key.stop] @ np.arange(1.0, len(key) + 1)
        if not isinstance(key, str):
            return key[block.position]
        if block.ids is None or key not in block.ids.column_names:
            raise InputError(
                f"The clusters' column {quote(key)} is not a categorical feature, and was not read. "
                "Name it in the ids option."
            )
        labels = block.ids[key].cast(pa.string()).fill_null("").to_numpy(zero_copy_only=False)
        if (labels == "").any():
            raise InputError(f"Some rows have no cluster in {quote(key)}. Fill them in, or filter them out.")
        return labels


class Totals(NamedTuple):
    labels: Array
    sums: sp.csr_array  # a row for each label

    @staticmethod
    def of(labels: Array, rows: Any) -> "Totals":
        distinct, owner = np.unique(labels, return_inverse=True)
        members = sp.csr_array((np.ones(len(owner)), (owner, np.arange(len(owner)))))
        if (sums := sp.csr_array(members @ rows)).nnz > MAX_ENTRIES:
            raise InputError(
                f"The clusters' sums pass the limit of {MAX_ENTRIES:,} numbers. Use fewer and larger "
                "clusters, or robust errors."
            )
        return Totals(distinct, sums)

    def __add__(self, other: Any) -> Any:
        return Totals.of(np.concatenate([self.labels, other.labels]), sp.vstack([self.sums, other.sums]))
