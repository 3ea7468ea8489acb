"""Slices that learn from one another along time."""
