"""Sparse symmetric algebra: patterns, nested dissection, Cholesky factor, selected inverse."""
