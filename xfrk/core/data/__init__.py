"""Observations as plain arrays, and the sums that a fit needs of them."""
