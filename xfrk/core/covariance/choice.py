"""From the user's `covariance` option to a model for K on a basis."""

import numpy as np

from xfrk._runtime.limits import check_dense
from xfrk.core.arrays import Floats
from xfrk.core.basis.functions import Functions
from xfrk.core.covariance.exponential import ExponentialPrior
from xfrk.core.covariance.full import FullPrior
from xfrk.core.covariance.identity import IdentityPrior
from xfrk.core.covariance.matern import MaternPrior, anchor_count
from xfrk.core.covariance.prior import Prior
from xfrk.core.covariance.sar import SARPrior, normalised
from xfrk.core.covariance.sources import SourcePrior
from xfrk.core.data.observations import thin
from xfrk.settings import SAR, CovarianceChoice, Matern


def make_prior(covariance: CovarianceChoice, basis: Functions, xy: Floats) -> Prior:
    """Return the model for K, for observations at `xy`."""
    if isinstance(covariance, SAR):
        current = basis.unit_variance and basis.unit_variance.a_wght
        if covariance.normalize and covariance.a_wght and current != covariance.a_wght:
            basis = normalised(basis, covariance.a_wght)
        return (SourcePrior if basis.sensors else SARPrior)(basis, covariance)
    if covariance == "identity":
        return IdentityPrior(basis)
    check_dense(basis.size)
    if isinstance(covariance, Matern):
        check_dense(anchor_count(basis.size))
        distinct = np.unique(xy, axis=0)
        return MaternPrior(basis, covariance.nu, distinct[thin(distinct, anchor_count(basis.size))])
    return ExponentialPrior(basis) if covariance == "exponential" else FullPrior(basis)
