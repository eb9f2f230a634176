"""The loss and gradient of some rows alone, for methods that search along a sample."""

from __future__ import annotations

import numpy as np

from distcat.arrays import Array
from distcat.kernels.cpu.passes import Labelled
from distcat.kernels.cpu.primitives import Matrix, add_row, at, differentiate, kernel, outputs, predict


@kernel
def batch_sums(
    X: Matrix,
    labelled: Labelled,
    loss: tuple[int, float],
    classes: int | None,
    model: Array,
    batch: Array,
    gradient: Array,
) -> float:
    """The weighted sum of the loss. That of its gradient is added to `gradient`."""
    y, weight, offset = labelled
    z, total = np.empty(outputs(classes)), 0.0
    for i in batch:
        s = at(weight, i, 1.0)
        if s == 0:
            continue
        predict(X, i, model, at(offset, i, 0.0), classes, z)
        value, _ = differentiate(loss, z, y[i], classes)
        total += s * value
        add_row(X, i, s, z, classes, gradient)
    return total
