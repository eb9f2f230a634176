"""Public tables, read with no preparation and compared with pandas."""

import gzip

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from distcat.errors import InputError
from tests.data.tables.reading import load


def content(path):
    return gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()


@pytest.mark.parametrize(
    ("name", "target", "options", "pandas_options"),
    [
        ("tabular/adult.data.gz", 14, {}, {"header": None, "skipinitialspace": True}),
        ("tabular/california_housing.csv.gz", 8, {"target": "median_house_value"}, {}),
        ("tabular/covtype_15120.csv.gz", 55, {}, {}),
        ("tabular/spam.data.gz", 57, {}, {"header": None, "sep": " "}),
        ("reference/prostate.data", 9, {"target": "lpsa"}, {"sep": r"\s+"}),
        ("reference/glmnet/enet_poisson.csv", 0, {"target": 0}, {"header": None}),
        *(
            (
                f"reference/nist/{name}.dat",
                0,
                {"target": 0, "skip_rows": 60},
                {"header": None, "sep": r"\s+", "skiprows": 60},
            )
            for name in ("Longley", "NoInt1", "Norris")
        ),
    ],
)
def test_table_equals_pandas(shared_data, name, target, options, pandas_options):
    loaded = load(content(shared_data / name), **options)
    frame = pd.read_csv(shared_data / name, **pandas_options)
    assert loaded.y.tolist() == frame.pop(frame.columns[target]).tolist()
    columns = [c.fillna(c.mean()) if c.dtype.kind in "if" else pd.get_dummies(c) for _, c in frame.items()]
    np.testing.assert_allclose(loaded.X, np.column_stack(columns), rtol=1e-14)


def test_adult_test_labels_keep_their_dot(shared_data):
    model = load(content(shared_data / "tabular/adult.data.gz")).schema
    schema = load(content(shared_data / "tabular/adult.test.gz"), like=model.encoding).schema
    assert (schema.rows, schema.width, schema.labels.tolist()) == (16_281, 108, ["<=50K.", ">50K."])


def test_flights(shared_data):
    loaded = load(content(shared_data / "tabular/flights.csv.gz"), target="arr_delay")
    assert loaded.schema.rows == 336_776 - 9_430
    assert "9,430 rows without a target" in loaded.notes
    assert "dates or times: 'time_hour'" in loaded.notes


def test_claims(shared_data):
    path = shared_data / "tabular/beMTPL97.csv.gz"
    loaded = load(content(path), target="nclaims", exposure="expo", keep="ageph", categorical="postcode")
    frame = pd.read_csv(path, usecols=["nclaims", "expo", "postcode"])
    assert loaded.schema.width == 1 + frame["postcode"].nunique()
    np.testing.assert_array_equal(loaded.y, frame["nclaims"] / frame["expo"])
    np.testing.assert_array_equal(loaded.joined("weight"), frame["expo"])


@pytest.mark.parametrize(
    ("name", "options"),
    [("delta_binary_packed", {}), ("delta_encoding_optional_column", {"categorical": -1})],
)
def test_parquet_equals_its_expected_csv(shared_data, name, options):
    folder = shared_data / "formats/parquet"
    binary = load(pq.read_table(folder / f"{name}.parquet"), target=0, **options)
    written = load(content(folder / f"{name}_expect.csv"), target=0, **options)
    np.testing.assert_array_equal(binary.X, written.X)
    np.testing.assert_array_equal(binary.y, written.y)


def test_every_parquet_column_is_read_rightly_or_refused(shared_data):
    paths = sorted((shared_data / "formats/parquet").glob("*.parquet"))
    assert paths
    for path in paths:
        table = pq.read_table(path)[:400]
        for column in table.columns:
            alone = pa.table({"x": column, "y": np.zeros(len(column))})
            if pa.types.is_nested(column.type):
                with pytest.raises(InputError, match="neither numbers nor text"):
                    load(alone)
                continue
            values = column.to_pylist()
            if isinstance(next(v for v in values if v is not None), str | bytes) or pa.types.is_temporal(
                column.type
            ):
                assert load(alone, categorical="x").X.argmax(axis=1).max() + 1 == len(set(values))
            else:
                expected = np.array([np.nan if v is None else float(v) for v in values])
                known = ~np.isnan(expected)
                np.testing.assert_array_equal(load(alone).X[known, 0], expected[known])
