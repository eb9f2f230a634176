"""Scaling experiments: fits over a grid of settings, their table, and their figures."""
