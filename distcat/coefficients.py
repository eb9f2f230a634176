"""A model's coefficients beside the names and origins of their features."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distcat.arrays import Array
from distcat.data.tables import Encoding
from distcat.data.tables.features import MISSING_LEVEL, Feature, Numeric, OneHot

_ORIGINS = pa.schema(
    [*((name, pa.string()) for name in ("feature", "kind", "column", "level")), ("mean", pa.float64())]
)


def coefficient_table(
    matrix: Array, classes: Array | None, names: Sequence[str] | None, encoding: dict[str, Any]
) -> pa.Table:
    """A row for the intercept, then one for each feature. `matrix` has the intercept last."""
    if encoding.get("format") == "table":
        parts = [_of_column(feature) for feature in Encoding.from_json(encoding).features]
    else:
        numbers = _numbered(name_prefix(encoding), encoding.get("base", 0), len(matrix) - 1)
        parts = [_rows(numbers if names is None else pa.array(list(names), pa.string()), kind="numeric")]
    origins = pa.concat_tables([_rows(pa.array(["(intercept)"]), kind="intercept"), *parts])
    titles = ["coefficient"]
    if classes is not None and matrix.shape[1] > 1:
        titles = [f"coefficient_{label}" for label in classes.tolist()]
    values = np.roll(matrix, 1, axis=0).T
    return pa.table([*origins.combine_chunks().columns, *values], [*origins.column_names, *titles])


def feature_name(index: int, names: Sequence[str] | None, encoding: dict[str, Any]) -> str:
    return f"{name_prefix(encoding)}{index + encoding.get('base', 0)}" if names is None else names[index]


def name_prefix(encoding: dict[str, Any]) -> str:
    """Features without names are x0, x1 and so on, but LIBSVM's go by their indices in the file."""
    return "" if encoding.get("format") == "libsvm" else "x"


def _of_column(feature: Feature) -> pa.Table:
    column = feature.column
    if isinstance(feature, Numeric):
        return _rows(pa.array([column]), kind="numeric", column=column, mean=feature.mean)
    if isinstance(feature, OneHot):
        shown = pc.if_else(pc.equal(feature.levels, ""), MISSING_LEVEL, feature.levels)
        return _rows(_prefixed(f"{column}=", shown), kind="one-hot", column=column, level=feature.levels)
    buckets = _numbered("", 0, feature.width)
    return _rows(_prefixed(f"{column}#", buckets), kind="hashed", column=column, level=buckets)


def _rows(names: pa.Array, **given: Any) -> pa.Table:
    columns = [names]
    for field in list(_ORIGINS)[1:]:
        value = given.get(field.name)
        whole = isinstance(value, pa.Array)
        columns.append(value if whole else pa.repeat(pa.scalar(value, field.type), len(names)))
    return pa.table(columns, schema=_ORIGINS)


def _numbered(prefix: str, first: int, count: int) -> pa.Array:
    return _prefixed(prefix, pa.array(np.arange(first, first + count)).cast(pa.string()))


def _prefixed(prefix: str, texts: pa.Array) -> pa.Array:
    return pc.binary_join_element_wise(prefix, texts, "")
