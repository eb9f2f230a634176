"""Centring and scaling, as a change of variables: they change the speed, never the answer.

A solver's x holds (theta, beta), for which the model is w = scale * theta, b = beta - centre . w.
It has no entries for empty columns that the survey left out.
"""

from typing import Any

import numpy as np

from distcat.arrays import Array, is_on_device
from distcat.errors import InputError
from distcat.kernels.backend import Frame
from distcat.kernels.vectors import subtract_outer
from distcat.problems.linear.statistics import Statistics

# Empirical: no experiment that set these is on record.
OUTSIZED = 3000  # in wide data, a column is scaled only once its square is this many times a usual one
RAREST = 1e-3  # a rare column at unit size would be mostly noise, so it counts as in this share of the rows


def per_column(name: str, values: Any, width: int, columns: Array | None, lowest: float = -np.inf) -> Array:
    """A checked argument that has one number for each column, cut down to `columns`."""
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold {width} numbers, one for each feature.") from None
    if array.shape != (width,):
        raise InputError(
            f"{name} has shape {array.shape}, but there are {width} features. Give one for each."
        )
    if (bad := np.flatnonzero(~np.isfinite(array) | (array < lowest))).size:
        bound = f" and at least {lowest:g}" if lowest > -np.inf else ""
        raise InputError(f"{name}[{bad[0]}] is {array[bad[0]]}. It must be finite{bound}.")
    return array if columns is None else array[columns]


def choose_frame(
    statistics: Statistics, ridge: Array, rank: int | None, fit_intercept: bool, centre: Any, scale: Any
) -> Frame:
    """`centre` and `scale` are True to follow the data, False for none, or a number for each column.

    `ridge` is each column's L2 penalty. `rank` is the number of rows, if that penalty alone decides the
    coefficients in all other directions.
    """
    width, given = len(ridge), (statistics.schema.width, statistics.view.columns)
    if not isinstance(centre, bool):
        if not fit_intercept:
            raise InputError("Centring needs an intercept to absorb it. Fit one, or leave `centre` unset.")
        centre = per_column("centre", centre, *given)
    else:
        centre = statistics.mean if centre and fit_intercept else np.zeros(width)
    if not isinstance(scale, bool):
        scale = 1 / per_column("scale", scale, *given, lowest=1e-150)
    else:
        scale = _inverse_spread(statistics, centre, ridge, rank) if scale else np.ones(width)
    return Frame(centre, scale, float(fit_intercept))


def _inverse_spread(statistics: Statistics, centre: Array, ridge: Array, rank: int | None) -> Array:
    """About 1 over each column's root mean square; 0, which fixes its coefficient, if that is 0."""
    square = statistics.variance + (statistics.mean - centre) ** 2
    if rank is not None:
        # Unscaled, iterates stay in the rows' span and never meet the flat directions outside it.
        # So only columns that are far larger than most are scaled.
        size = np.maximum(square, OUTSIZED * np.partition(square, -rank)[-rank])
    else:
        moments = statistics.moments
        magnitude = moments.mean**2 + moments.spread / np.maximum(moments.mass, 1e-300)
        size = square + RAREST * (1 - statistics.frequency) * magnitude
        size += ridge / (statistics.view.loss.smoothness or 1.0)
    return np.divide(1, np.sqrt(size), out=np.zeros_like(square), where=square > 0)


def to_model(frame: Frame, x: Array) -> Array:
    """Shape (features + 1, outputs), with the intercept last."""
    x = x.reshape(len(frame.scale) + 1, -1)
    model = np.empty_like(x)
    np.multiply(x[:-1], frame.scale[:, None], out=model[:-1])
    model[-1] = x[-1] - frame.centre @ model[:-1] if frame.intercept else 0
    return model


def from_model(frame: Frame, model: Array) -> Array:
    x = np.zeros_like(model)
    np.divide(model[:-1], frame.scale[:, None], out=x[:-1], where=frame.scale[:, None] > 0)
    x[-1] = frame.intercept * (model[-1] + frame.centre @ model[:-1])
    return x.ravel()


def from_gradient(frame: Frame, gradient: Array, factor: float) -> Array:
    """`factor` times the gradient in x, from the model's gradient, which is overwritten."""
    if is_on_device(gradient) or frame.centre.any():  # to ask a GPU would take longer
        subtract_outer(gradient[:-1], frame.centre, gradient[-1])
    gradient[:-1] *= frame.scale[:, None] * factor
    gradient[-1] *= frame.intercept * factor
    return gradient.ravel()
