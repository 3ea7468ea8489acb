"""K = ρI, with one ρ a level."""

from collections.abc import Callable

import numpy as np

from xfrk._runtime.caching import cached_property
from xfrk.core.arrays import Floats
from xfrk.core.covariance.prior import Covariance, Parameter, Prior, Slope, variance_parameter
from xfrk.core.covariance.systems import SparseSystem, System


class IdentityPrior(Prior):
    """Independent weights. θ is log ρ, a level at a time."""

    name = "identity"

    @cached_property
    def parameters(self) -> list[Parameter]:
        count = len(self.basis.levels)
        return [variance_parameter(level, 0.6 / count) for level in range(count)]

    def at(self, theta: Floats) -> Covariance:
        return _Diagonal(self, np.exp(theta))


class _Diagonal(Covariance):
    def __init__(self, prior: Prior, rho: Floats) -> None:
        self._prior = prior
        self._rho = rho
        self._diagonal = prior.basis.per_knot(rho)

    def _by_level(self, values: Floats) -> Floats:
        """Spread a vector over one column a level."""
        return self._prior.basis.per_knot(np.eye(len(self._rho))) * values[:, None]

    def precision_plus(self, square: Floats, times: float = 1.0) -> Floats:
        values = times * square
        values[self._prior.pattern.diagonal] += 1 / self._diagonal
        return values

    def system(self, square: Floats, times: float = 1.0) -> System:
        values = self.precision_plus(square, times)
        return SparseSystem(
            self._prior.analysis, values, lambda: -float(np.log(self._diagonal).sum())
        )

    def matrix(self) -> Floats:
        return np.diag(self._diagonal)

    def times(self, x: Floats) -> Floats:
        return self._diagonal[:, None] * x

    def derivatives(self) -> list[Floats]:
        return [np.diag(column) for column in self._by_level(self._diagonal).T]

    def slope(self, system: System, fields: Floats, pulls: Callable[[], Floats]) -> Slope:
        moments = system.inverse[self._prior.pattern.diagonal] + np.sum(fields**2, axis=1)
        gradient = self._by_level(0.5 * (moments / self._diagonal - 1)).sum(axis=0)
        return Slope(gradient, self._by_level(fields[:, 0]))

    def greatest_variances(self) -> Floats:
        return self._rho
