"""Exit statuses."""

DONE = 0
FAILED = 1
BAD_INPUT = 2
STOPPED_EARLY = 3  # the fit did not converge, and its best model was written
