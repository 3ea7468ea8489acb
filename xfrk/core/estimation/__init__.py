"""Estimating the covariance parameters: one module a method."""
