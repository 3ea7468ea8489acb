"""K = variance · exp(-distance / range) between the knots of a level; levels are independent."""

import numpy as np
from scipy.linalg import block_diag

from xfrk._runtime.caching import cached_property
from xfrk.core.arrays import Floats
from xfrk.core.covariance.prior import (
    Covariance,
    DenseCovariance,
    Parameter,
    Prior,
    range_parameter,
    variance_parameter,
)


class ExponentialPrior(Prior):
    """θ is the log variance and the log range, a level at a time."""

    name = "exponential"

    @cached_property
    def parameters(self) -> list[Parameter]:
        levels = self.basis.levels
        extent = self.basis.extent
        return [
            parameter
            for number, level in enumerate(levels)
            for parameter in (
                variance_parameter(number, 0.3 / len(levels)),
                range_parameter(number, level.spacing, level.spacing / 10, 5 * extent),
            )
        ]

    @cached_property
    def _distances(self) -> list[Floats]:
        return [self.basis.surface.distances(level.positions()) for level in self.basis.levels]

    def at(self, theta: Floats) -> Covariance:
        variances, ranges = np.exp(theta).reshape(-1, 2).T
        lags = [d / length for d, length in zip(self._distances, ranges, strict=True)]
        blocks = [variance * np.exp(-lag) for variance, lag in zip(variances, lags, strict=True)]

        def derivatives() -> list[Floats]:
            matrices: list[Floats] = []
            for span, block, lag in zip(self.basis.spans, blocks, lags, strict=True):
                for part in (block, block * lag):
                    matrices.append(np.zeros((self.basis.size, self.basis.size)))
                    matrices[-1][span, span] = part
            return matrices

        return DenseCovariance(self, block_diag(*blocks), derivatives)
