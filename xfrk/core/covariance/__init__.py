"""Models for K, the covariance of the basis functions' weights."""
