"""Outer loops and their momentum."""
