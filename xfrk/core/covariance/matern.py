"""A Matérn covariance projected onto the basis: equation 10 of Pazdernik et al."""

import numpy as np
from scipy import linalg, special
from scipy.spatial.distance import pdist, squareform

from xfrk._runtime.caching import cached_property
from xfrk.core.arrays import Floats
from xfrk.core.basis.functions import Functions
from xfrk.core.covariance.prior import (
    Covariance,
    DenseCovariance,
    Parameter,
    Prior,
    range_parameter,
    variance_parameter,
)
from xfrk.core.places import Places


def anchor_count(knots: int) -> int:
    """Return the most locations at which the Matérn covariance is formed."""
    return max(1000, 3 * knots)


def matern(lag: Floats, nu: float) -> tuple[Floats, Floats]:
    """Return the correlation at distances over the range, and its derivative by the log range."""
    lag = np.maximum(lag, 1e-12)
    power = lag**nu / (2 ** (nu - 1) * special.gamma(nu))
    if nu == 1:  # The usual order has routines of its own that are far faster.
        return power * special.k1(lag), power * lag * special.k0(lag)
    return power * special.kv(nu, lag), power * lag * special.kv(nu - 1, lag)


class MaternPrior(Prior):
    """K = S⁺ Σₘ S⁺', where Σₘ keeps the m leading eigenvectors of the Matérn covariance.

    S and Σ are taken at the `anchors`: the observed locations, or some of them if there are many.
    Distances on the sphere are chords, for which every smoothness is valid.
    """

    name = "matern"

    def __init__(self, basis: Functions, nu: float, anchors: Floats) -> None:
        super().__init__(basis)
        self.nu = nu
        self.anchors = anchors

    def on(self, basis: Functions) -> Prior:
        return MaternPrior(basis, self.nu, self.anchors)

    @cached_property
    def parameters(self) -> list[Parameter]:
        extent = self.basis.extent
        spacing = self.basis.levels[-1].spacing
        return [
            variance_parameter(None, 0.8),
            range_parameter(None, extent / 10, spacing / 10, 3 * extent),
        ]

    @cached_property
    def _geometry(self) -> tuple[Floats, Floats]:
        projector = linalg.pinv(self.basis.matrix(Places(self.anchors)).toarray(), rtol=1e-7)
        return projector, pdist(self.basis.surface.embed(self.anchors))

    def at(self, theta: Floats) -> Covariance:
        projector, distances = self._geometry
        variance, length = np.exp(theta)
        correlation, change = (squareform(part) for part in matern(distances / length, self.nu))
        np.fill_diagonal(correlation, 1)
        values, vectors = linalg.eigh(correlation, driver="evd")
        cut = max(len(values) - self.basis.size, 0)
        projected = projector @ vectors
        leading = projected[:, cut:]
        k = variance * (leading * np.maximum(values[cut:], 0)) @ leading.T

        def derivatives() -> list[Floats]:
            # Eigenvalue perturbation: kept and dropped eigenvectors mix as the range moves.
            turned = vectors.T @ (change @ vectors[:, cut:])
            turned[:cut] *= values[cut:] / np.maximum(values[cut:] - values[:cut, None], 1e-14)
            turned[cut:] /= 2
            half = variance * projected @ turned @ leading.T
            return [k, half + half.T]

        return DenseCovariance(self, k, derivatives)
