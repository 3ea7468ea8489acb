"""Trend formulas. Their text is interpreted here and never handed to Python's `eval`."""
