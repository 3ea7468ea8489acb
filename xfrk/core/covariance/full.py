"""An unrestricted K, as EM and the method of moments estimate it."""

from collections.abc import Mapping

import numpy as np

from xfrk.core.arrays import Floats
from xfrk.core.covariance.prior import Covariance, DenseCovariance, Parameter, Prior
from xfrk.errors import InputError, listing


class FullPrior(Prior):
    """θ is K itself, flattened."""

    name = "full"

    @property
    def parameters(self) -> list[Parameter]:
        return []

    @property
    def size(self) -> int:
        return self.basis.size**2

    def at(self, theta: Floats) -> Covariance:
        return DenseCovariance(self, theta.reshape(self.basis.size, -1), list)

    def times(self, theta: Floats, factor: float) -> Floats:
        return theta * factor

    def report(self, theta: Floats) -> dict[str, Floats]:
        diagonal = theta[:: self.basis.size + 1]
        return {"variance": np.array([diagonal[span].mean() for span in self.basis.spans])}

    def hold(self, fixed: Mapping[str, Floats]) -> Floats:
        if fixed:
            raise InputError(
                f"a full K has no {listing(fixed)} to fix. Fix fine_scale_variance or "
                'noise_variance, or use covariance="identity".'
            )
        return np.empty(0)
