"""The posterior precision P = K⁻¹ + S'D⁻¹S, factored: sparse for a sparse K⁻¹, dense otherwise."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from scipy import linalg

from xfrk._runtime.caching import cached_property
from xfrk.core.arrays import Floats
from xfrk.core.linalg.analysis import Analysis
from xfrk.core.linalg.cholesky import Cholesky
from xfrk.core.linalg.pattern import Pattern


class System(Protocol):
    """A factored P."""

    @property
    def log_ratio(self) -> float:
        """log |P| + log |K|, which stays finite when K is singular."""

    def half_solve(self, b: Floats) -> Floats:
        """Return h such that h'h = b'P⁻¹b."""

    def colour(self, z: Floats) -> Floats:
        """Return draws of covariance P⁻¹ from white noise, or P⁻¹b from `half_solve(b)`."""

    @property
    def inverse(self) -> Floats:
        """P⁻¹ on the basis's pattern."""


class SparseSystem(Cholesky):
    """P by sparse Cholesky, from its values and a function that gives log |K⁻¹|."""

    def __init__(
        self, analysis: Analysis, values: Floats, log_precision: Callable[[], float]
    ) -> None:
        super().__init__(analysis, values)
        self._log_precision = log_precision

    @cached_property
    def log_ratio(self) -> float:
        """log |P| + log |K|."""
        return self.log_determinant - self._log_precision()

    @cached_property
    def inverse(self) -> Floats:
        """P⁻¹ on the basis's pattern."""
        return self.selected_inverse()


class ScaledSystem(NamedTuple):
    """The P of a field whose K and D are both some `factor` times those of another `system`."""

    system: System
    factor: float

    @property
    def log_ratio(self) -> float:
        """log |P| + log |K|."""
        return self.system.log_ratio

    def half_solve(self, b: Floats) -> Floats:
        """Return h such that h'h = b'P⁻¹b."""
        return self.system.half_solve(b) * self.factor**0.5

    def colour(self, z: Floats) -> Floats:
        """Return draws of covariance P⁻¹ from white noise, or P⁻¹b from `half_solve(b)`."""
        return self.system.colour(z) * self.factor**0.5

    @property
    def inverse(self) -> Floats:
        """P⁻¹ on the basis's pattern."""
        return self.factor * self.system.inverse


def square_root(matrix: Floats) -> Floats:
    """Return L with LL' = `matrix`, which may be singular."""
    try:
        return linalg.cholesky(matrix, lower=True, check_finite=False)
    except np.linalg.LinAlgError:
        values, vectors = linalg.eigh(matrix, check_finite=False, driver="evd")
        return vectors * np.sqrt(np.maximum(values, 0))


class DenseSystem:
    """P for K = LL', through the basis SL, so that K is never inverted."""

    def __init__(self, pattern: Pattern, root: Floats, square: Floats) -> None:
        self._pattern = pattern
        self.square = pattern.to_dense(square)
        # scipy's BLAS throughout: alternating with NumPy's would set two thread pools spinning.
        inner = linalg.blas.dgemm(1.0, root, linalg.blas.dgemm(1.0, self.square.T, root), trans_a=1)
        inner[np.diag_indices_from(inner)] += 1
        factor = linalg.cholesky(inner, lower=True, overwrite_a=True, check_finite=False)
        self.log_ratio = float(2 * np.log(np.diag(factor)).sum())
        self._half = linalg.solve_triangular(factor, root.T, lower=True, check_finite=False)

    def half_solve(self, b: Floats) -> Floats:
        """Return h such that h'h = b'P⁻¹b."""
        return linalg.blas.dgemm(1.0, self._half, b)

    def colour(self, z: Floats) -> Floats:
        """Return draws of covariance P⁻¹ from white noise, or P⁻¹b from `half_solve(b)`."""
        return linalg.blas.dgemm(1.0, self._half, z, trans_a=1)

    @cached_property
    def covariance(self) -> Floats:
        """All of P⁻¹."""
        return self.colour(self._half)

    @cached_property
    def inverse(self) -> Floats:
        """P⁻¹ on the basis's pattern."""
        return self._pattern.pick(self.covariance)
