"""The convex losses in NumPy, sharing no code with distcat."""

import numpy as np
from scipy.special import expit, logsumexp, softmax, xlogy


def pointwise(loss, z, y):
    """Each row's loss, and its derivative, for z of shape (rows, outputs). Classes count from 0."""
    if loss == "multinomial":
        hot = np.eye(z.shape[1])[y]
        return logsumexp(z, axis=1) - (z * hot).sum(axis=1), softmax(z, axis=1) - hot
    z, sign, r = z[:, 0], 2.0 * y - 1, z[:, 0] - y
    value, slope = {
        "squared": lambda: (r**2 / 2, r),
        "huber": lambda: (np.where(abs(r) < 1.35, r**2 / 2, 1.35 * (abs(r) - 0.675)), r.clip(-1.35, 1.35)),
        "logistic": lambda: (np.logaddexp(0, -sign * z), -sign * expit(-sign * z)),
        "squared_hinge": lambda: ((1 - sign * z).clip(0) ** 2, -2 * sign * (1 - sign * z).clip(0)),
        "poisson": lambda: (np.exp(z) - y * z - y + xlogy(y, y), np.exp(z) - y),
        "gamma": lambda: (y / np.exp(z) + z - np.log(y) - 1, 1 - y / np.exp(z)),
        "tweedie": lambda: (
            2 * y * np.exp(-z / 2) + 2 * np.exp(z / 2) - 4 * np.sqrt(y),
            np.exp(z / 2) - y * np.exp(-z / 2),
        ),
        "negative_binomial": lambda: (
            xlogy(y, y) - y * z + (y + 1) * (np.logaddexp(0, z) - np.log1p(y)),
            (y + 1) * expit(z) - y,
        ),
    }[loss]()
    return value, slope[:, None]
