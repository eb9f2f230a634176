"""Applying a linear model to data: in memory, or on the workers and into files."""
