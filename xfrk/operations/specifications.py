"""Which kind of specification a fit's options call for."""

from xfrk.cf.field import Field
from xfrk.core.estimation.families import LikelihoodSpecification, RobustSpecification
from xfrk.core.estimation.specification import Specification
from xfrk.core.noise.families import Likelihood
from xfrk.core.options import FitOptions
from xfrk.core.series.tracks import RobustTrackSpecification, TrackSpecification


def specification_for(options: FitOptions, field: Field) -> type[Specification]:
    """Return the class of the specification."""
    if field.time_name is not None and field.time_axis is None:
        return RobustTrackSpecification if options.transform.family else TrackSpecification
    if isinstance(options.transform, Likelihood):
        return LikelihoodSpecification
    return RobustSpecification if options.transform.family else Specification
