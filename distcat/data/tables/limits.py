"""Sizes beyond which a table is refused, before it can exhaust memory."""

MAX_COLUMNS = 20_000
MAX_LEVELS = 250_000  # of one one-hot column
MAX_CLASSES = 1_000  # of a text target
MAX_BUCKETS = 2**24  # of one hashed column
MAX_WIDTH = 2**27  # features in all: a vector of coefficients then takes 1 GiB
MAX_LINE = 4 * 2**20  # bytes

# Distinct numbers remembered for each column, in case it turns out to be mostly words.
MAX_FIGURES = 1_000
