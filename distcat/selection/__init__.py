"""Choosing a model: held-out scores, penalty paths and cross-validation."""
