"""Where each feature comes from, and the features that a name means."""

import difflib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distcat.arrays import Array
from distcat.data.source import Schema, is_table, numbering
from distcat.data.tables import Encoding
from distcat.errors import InputError
from distcat.text import quote_all

_TEXTS = [(name, pa.string()) for name in ("feature", "kind", "column", "level")]
_ORIGINS = pa.schema([*_TEXTS, ("mean", pa.float64()), ("term", pa.string())])


def features_called(names: Iterable[str], table: pa.Table) -> list[tuple[str, Array]]:
    """Each name with its features in a table of `origins`: columns first, then terms, then features."""
    titles = {"column": table["column"], "term": _squeezed(table["term"]), "feature": table["feature"]}
    found = []
    for name in names:
        for rank, (title, values) in reversed(list(enumerate(titles.items()))):
            chosen = pc.equal(values, _squeezed(str(name)) if title == "term" else str(name))
            if len(features := np.flatnonzero(chosen.fill_null(False).to_numpy())):
                found.append((rank, name, features))
                break
        else:
            known = pc.unique(pc.coalesce(table["term"], table["feature"]))[:1000].to_pylist()
            hints = quote_all(difflib.get_close_matches(str(name), known, 3) or known[:3])
            raise InputError(f"No feature or column is called {name!r}. Name one, such as {hints}.")
    return [(name, features) for _, name, features in sorted(found, key=lambda item: item[0])]


def by_name(factors: Mapping[str, float], schema: Schema) -> Array:
    """A factor for each feature: that of its own name, else of its term, else of its column, else 1."""
    values, table = (
        np.ones(schema.width, object),
        origins(schema.width, schema.feature_names, schema.encoding),
    )
    for name, features in features_called(factors, table):
        values[features] = factors[name]
    try:
        return values.astype(np.float64)
    except (TypeError, ValueError):
        raise InputError(f"penalty_factor must give each name a number, not {dict(factors)!r}.") from None


def _squeezed(names: Any) -> Any:
    """A term's name without the spaces and the kind of quotes, which a formula is free to choose."""
    return pc.replace_substring(pc.replace_substring_regex(names, r" *([^\pL\pN_ ]) *", r"\1"), '"', "'")


def origins(width: int, names: Sequence[str] | None, encoding: dict[str, Any]) -> pa.Table:
    if is_table(encoding):
        terms = Encoding.from_json(encoding).terms
        usual = (
            {"kind": t.kind, "column": ":".join(t.columns), "term": t.label} | t.origins() for t in terms
        )
        return pa.concat_tables(origin_rows(**given) for given in usual)
    if names is not None:
        return origin_rows(pa.array(list(names), pa.string()), kind="numeric")
    prefix, first = numbering(encoding)
    numbers = pa.array(np.arange(first, first + width)).cast(pa.string())
    return origin_rows(pc.binary_join_element_wise(prefix, numbers, ""), kind="numeric")


def origin_rows(feature: pa.Array, **given: Any) -> pa.Table:
    columns = [feature]
    for field in list(_ORIGINS)[1:]:
        value = given.get(field.name)
        whole = isinstance(value, pa.Array)
        columns.append(value if whole else pa.repeat(pa.scalar(value, field.type), len(feature)))
    return pa.table(columns, schema=_ORIGINS)
