"""A model's coefficients beside the names and origins of their features."""

import difflib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distcat.arrays import Array
from distcat.data.source import Schema, is_table
from distcat.data.tables import Encoding
from distcat.errors import InputError
from distcat.model.fitted import numbering
from distcat.text import quote_all

_ORIGINS = pa.schema(
    [*((name, pa.string()) for name in ("feature", "kind", "column", "level")), ("mean", pa.float64())]
).append(pa.field("term", pa.string()))


def coefficient_table(
    matrix: Array, classes: Array | None, names: Sequence[str] | None, encoding: dict[str, Any]
) -> pa.Table:
    """A row for the intercept, then one for each feature. `matrix` has the intercept last."""
    intercept = _rows(pa.array(["(intercept)"]), kind="intercept", term="(intercept)")
    origins = pa.concat_tables([intercept, _origins(len(matrix) - 1, names, encoding)])
    if encoding.get("formula") is None:  # whose terms are their columns
        origins = origins.drop_columns("term")
    titles = ["coefficient"]
    if classes is not None and matrix.shape[1] > 1:
        titles = [f"coefficient_{label}" for label in classes.tolist()]
    values = np.roll(matrix, 1, axis=0).T
    return pa.table([*origins.combine_chunks().columns, *values], [*origins.column_names, *titles])


def by_name(factors: Mapping[str, float], schema: Schema) -> Array:
    """A factor for each feature: that of its own name, else of its term, else of its column, else 1."""
    table = _origins(schema.width, schema.feature_names, schema.encoding)
    values, unused = np.ones(schema.width), dict(factors)
    for title in ("column", "term", "feature"):
        titles = _squeezed(table[title]) if title == "term" else table[title]
        for name, factor in factors.items():
            wanted = _squeezed(name) if title == "term" else name
            if (chosen := pc.equal(titles, wanted).fill_null(False).to_numpy()).any():
                values[chosen] = factor
                unused.pop(name, None)
    if unused:
        known = pc.unique(pc.coalesce(table["term"], table["feature"]))[:1000].to_pylist()
        name = next(iter(unused))
        hints = difflib.get_close_matches(name, known, 3) or known[:3]
        raise InputError(f"No feature or column is called {name!r}. Name one, such as {quote_all(hints)}.")
    return values


def _squeezed(names: Any) -> Any:
    """A term's name without the spaces and the kind of quotes, which a formula is free to choose."""
    return pc.replace_substring(pc.replace_substring_regex(names, r" *([^\pL\pN_ ]) *", r"\1"), '"', "'")


def _origins(width: int, names: Sequence[str] | None, encoding: dict[str, Any]) -> pa.Table:
    if is_table(encoding):
        terms = Encoding.from_json(encoding).terms
        usual = (
            {"kind": t.kind, "column": ":".join(t.columns), "term": t.label} | t.origins() for t in terms
        )
        return pa.concat_tables(_rows(**given) for given in usual)
    if names is not None:
        return _rows(pa.array(list(names), pa.string()), kind="numeric")
    prefix, first = numbering(encoding)
    numbers = pa.array(np.arange(first, first + width)).cast(pa.string())
    return _rows(pc.binary_join_element_wise(prefix, numbers, ""), kind="numeric")


def _rows(feature: pa.Array, **given: Any) -> pa.Table:
    columns = [feature]
    for field in list(_ORIGINS)[1:]:
        value = given.get(field.name)
        whole = isinstance(value, pa.Array)
        columns.append(value if whole else pa.repeat(pa.scalar(value, field.type), len(feature)))
    return pa.table(columns, schema=_ORIGINS)
