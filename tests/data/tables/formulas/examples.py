"""A table with columns of every kind that a formula reads."""

import numpy as np
import pandas as pd
import pyarrow as pa

from tests.data.tables import reading

EVERYTHING = """log(y) ~ bs(age, df=5) + poly(power, 2) + scale(power):fuel + qcut(age, 3):sex
    + C(zone, min_count=25) * C(sex, reference="m") + C(weekday(day)) + I(fuel == "gas")
    + hashed(zone, fuel, buckets=16) + tags(extras, 8):sex + words(note, 16, ngrams=2, norm="l2")
    + age + offset(log(years))"""


def policies(rows=240, seed=0):
    rng = np.random.default_rng(seed)

    def phrases(words, mark):
        return [mark.join(rng.choice(words, rng.integers(0, 4))) for _ in range(rows)]

    table = pd.DataFrame(
        {
            "age": rng.integers(18, 80, rows),
            "power": rng.uniform(30, 200, rows).round(3),
            "sex": rng.choice(["f", "m"], rows),
            "fuel": rng.choice(["diesel", "gas", "hybrid"], rows),
            "zone": rng.choice([1, 2, 10, 11, 30], rows, p=[0.3, 0.3, 0.26, 0.07, 0.07]),
            "day": pd.Timestamp("2023-12-25") + pd.to_timedelta(rng.integers(0, 10**7, rows), "s"),
            "extras": phrases(["roof", "tow bar", "gps"], "|"),
            "note": phrases(["Old", "car,", "new", "Tyres!", "café"], " "),
            "years": rng.uniform(0.2, 1, rows).round(2),
        }
    )
    effect = np.sin(table["age"] / 15) + (table["fuel"] == "gas") * table["power"] / 200
    return table.assign(y=np.exp(effect + rng.normal(0, 0.2, rows)).round(4))


def load(table, formula=None, **options):
    """A frame goes through Arrow, and text as it is. A formula's count of entries is only a bound."""
    content = pa.Table.from_pandas(table, preserve_index=False) if isinstance(table, pd.DataFrame) else table
    return reading.load(content, formula=formula, exact=False, **options)
