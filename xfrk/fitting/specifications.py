"""Which engine a field calls for, and which family goes around it."""

from xfrk.cf.field import Field
from xfrk.core.covariance.prior import Prior
from xfrk.core.estimation.engine import Engine
from xfrk.core.estimation.families import LikelihoodFamily, StudentFamily
from xfrk.core.estimation.specification import Specification
from xfrk.core.options import FitOptions
from xfrk.core.series.tracks.engine import TrackEngine
from xfrk.core.trend.formula import Trend

_FAMILIES = {"gaussian": Specification, "student": StudentFamily}


def specification_for(
    field: Field, prior: Prior, trend: Trend, options: FitOptions
) -> Specification:
    """Return the specification of a field's slices."""
    engine = TrackEngine if field.has_own_times else Engine
    return _FAMILIES.get(options.family, LikelihoodFamily)(engine(prior, trend, options))
