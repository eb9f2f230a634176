"""Readers, and the blocks of rows that they produce."""
