"""Basis functions, the layouts of their knots, and the automatic choice among them."""
