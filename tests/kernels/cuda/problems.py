"""Tiny problems, and fits of them on the GPU."""

import numpy as np
from scipy.sparse import csr_array

import distcat


def arrays(loss, sparse, rows=80, width=6, seed=0):
    """X, y and weights. X is float64, with values that float32 holds exactly."""
    rng = np.random.default_rng(seed)
    X = rng.normal(0.5, 1, (rows, width)) * (rng.random((rows, width)) < (0.4 if sparse else 2))
    X = X.astype(np.float32).astype(float)
    z = X @ rng.normal(0, width**-0.5, width) + rng.normal(0, 0.7, rows)
    if loss.classifies:
        y = np.digitize(z, np.quantile(z, [0.3, 0.7] if loss.multiclass else [0.4]))
    else:
        y = rng.poisson(np.exp(z - z.mean())) + 0.5 * (not loss.accepts(0.0)) if not loss.accepts(-1.0) else z
    weights = rng.uniform(0.5, 2, rows) * (np.arange(rows) % 9 > 0)
    return csr_array(X) if sparse else X, y, weights


def dataset(loss, sparse, dtype=np.float64, **sizes):
    X, y, weights = arrays(loss, sparse, **sizes)
    return distcat.Dataset(X.astype(dtype), y, weights)


def fit_on_gpu(data, *arguments, shards=1, **options):
    with distcat.Cluster(shards, "local", device="cuda", threads=1) as cluster:
        return distcat.fit(cluster.load(data), *arguments, **options)
