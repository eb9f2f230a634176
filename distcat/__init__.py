"""Certified minimisation of large finite sums."""
