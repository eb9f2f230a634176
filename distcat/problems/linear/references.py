"""What a formula asks of a fit: its reference levels stay at 0."""

import numpy as np

from distcat.arrays import Array
from distcat.problems.linear.statistics import Statistics


def held_at_zero(statistics: Statistics, has_intercept: bool, free: Array) -> Array:
    """A mask of the view's columns. `free` marks those that have no penalty."""
    schema = statistics.schema
    if schema.encoding.get("formula") is None:
        return np.zeros(len(free), bool)
    from distcat.data.tables import Encoding  # slow to import

    columns = slice(None) if statistics.view.columns is None else statistics.view.columns
    is_free, present = np.zeros((2, schema.width), bool)
    is_free[columns], present[columns] = free, statistics.frequency > 0
    return Encoding.from_json(schema.encoding).references(has_intercept, is_free, present)[columns]
