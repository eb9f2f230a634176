"""Small data sets and models that the tests of models and of the command line share."""

import numpy as np
import pyarrow as pa

import distcat

LABELS = np.array(["ant", "bee", "cat"])


def problem(loss, rows=120):
    """X, and a target that suits the loss."""
    random = np.random.default_rng(0)
    X = random.normal(size=(rows, 4)) * (random.random((rows, 4)) < 0.7)
    z = X @ [1.0, -0.5, 0.25, 0.0] + random.normal(size=rows) / 2
    if loss == "multinomial":
        return X, LABELS[np.digitize(z, [-0.5, 0.5])]
    if loss in ("logistic", "squared_hinge"):
        return X, np.where(z > 0, "yes", "no")
    if loss == "gamma":
        return X, np.exp(z / 2)
    return X, random.poisson(np.exp(z / 2)) if loss in ("poisson", "tweedie", "negative_binomial") else z


def fitted(loss):
    X, y = problem(loss)
    return X, distcat.fit(distcat.Dataset(X, y), loss, l2=0.01)


def customers(rows=200):
    """A table with an identifier, a number with gaps, text with gaps, and a text target."""
    random = np.random.default_rng(1)
    age, town = random.integers(18, 80, rows), random.choice(["Bern", "Oslo", "Riga"], rows)
    z = (age - 50) / 15 + (town == "Oslo") + random.logistic(size=rows)
    return pa.table(
        {
            "id": [f"c{row:04}" for row in range(rows)],
            "age": pa.array(age, mask=np.arange(rows) % 17 == 3),
            "town": pa.array(town, mask=np.arange(rows) % 23 == 5),
            "bought": np.where(z > 0, "yes", "no"),
        }
    )


def customer_model(**options):
    return distcat.fit(distcat.read(customers(), ids="id", **options), "logistic", l2=0.01)


def write_libsvm(path, X, y, base=1):
    pairs = (" ".join(f"{j + base}:{value!r}" for j, value in enumerate(row) if value) for row in X.tolist())
    path.write_text("".join(f"{label} {row}\n" for label, row in zip(y.tolist(), pairs, strict=True)))
    return path
