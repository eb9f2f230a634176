"""A scaling for methods that draw rows uniformly, and so step by the longest row.

Giving each column unit variance makes the rows that hold a rare column long. On public data that took MISO
and SAG two to nine times the epochs that this scaling takes.
"""

import math

import numpy as np

from distcat.arrays import Array
from distcat.problems.linear.design import Design

SHORTEST, LONGEST = 0.9, 10  # a row's norm, beside the intercept's 1
FULL = 0.99  # of the rows: a column that so many have gets unit variance, which lengthens no row unduly


def entry_scale(design: Design) -> Array:
    """What to divide each of the user's columns by, so that their stored entries are alike. 1 if they are.

    `design` has the usual scaling, by variance.
    """
    squares, is_full = design.shifted_squares, design.statistics.frequency > FULL
    units = (
        np.where(is_full & (not design.statistics.is_wide), design.frame.scale, design.entry_units)
        * design.usual_entry
    )
    units = np.where((units == 0) | np.isclose(units, 1), 1.0, units)
    norm = math.sqrt(squares @ units**2)
    scale = np.full(design.statistics.schema.width, 1.0 if SHORTEST <= norm <= LONGEST else norm or 1.0)
    scale[slice(None) if (columns := design.statistics.view.columns) is None else columns] /= units
    return scale.clip(1e-150, 1e150)
